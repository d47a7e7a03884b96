"""Run whole tasks side by side on torch's threads, instead of splitting each operation among them.

A batch's operations are too short to split well, and their data would travel between the cores' caches. Within a task,
torch and the kernels find themselves in a parallel region, and so keep to their thread.
"""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import torch

from ouu_torch.native.kernel import parallel_for, threads_at_hand

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")
_MAX_WORKERS = 4  # More would queue for Python's lock. They do better splitting each operation.

_own_team = contextvars.ContextVar["_Team | None"]("team", default=None)


def count_workers() -> int:
    """How many tasks should run at once. Modes and autocast hold for one thread only, so under them it is 1."""
    threads = threads_at_hand()
    has_mode = torch.overrides.has_torch_function((torch.empty(0, device="cpu"),)) or torch.is_autocast_enabled("cpu")
    return threads if threads <= _MAX_WORKERS and not has_mode else 1


def side_by_side(
    work: Callable[[_Item], _Outcome], items: Iterable[_Item], consume: Callable[[_Outcome], object], workers: int
) -> None:
    """`consume(work(item))` for all items. Outcomes are consumed one at a time and in order, so sums repeat exactly.

    If any work raises, that of the first such item does so here. It may call this again, and idle workers then help.
    """
    if workers == 1:
        for item in items:
            consume(work(item))
        return
    mode = torch.enable_grad() if torch.is_grad_enabled() else torch.no_grad()
    job = _Job(mode(work), list(items), mode(consume))
    if (team := _own_team.get()) is None:
        _Team(job).run(workers)
    else:
        team.complete(job)
    if job.failures:
        raise job.failures[min(job.failures)]


def one_at_a_time() -> contextlib.AbstractContextManager[object]:
    """For code that may not be safe under threads, as a user's function."""
    team = _own_team.get()
    return contextlib.nullcontext() if team is None else team.turn


class _Job:
    """One call of `side_by_side`."""

    def __init__(self, work: Callable[[Any], Any], items: list[Any], consume: Callable[[Any], object]) -> None:
        self._work, self._items, self._consume = work, items, consume
        self.started = self.ended = self._consumed = 0
        self.failures: dict[int, BaseException] = {}
        self._outcomes: dict[int, Any] = {}
        self._consuming = threading.Lock()

    @property
    def has_more(self) -> bool:
        return self.started < len(self._items) and not self.failures

    @property
    def is_complete(self) -> bool:
        return self.ended == self.started and not self.has_more

    def do(self, index: int) -> None:
        try:
            self._outcomes[index] = self._work(self._items[index])
            with self._consuming:
                while self._consumed in self._outcomes:
                    self._consume(self._outcomes.pop(self._consumed))
                    self._consumed += 1
        except Exception as failure:
            self.failures[index] = failure


class _Team:
    """The workers of one job, and of the jobs that it starts."""

    def __init__(self, job: _Job) -> None:
        self.turn = threading.RLock()
        self._jobs, self._changed = [job], threading.Condition()
        self._interruption: BaseException | None = None

    def run(self, workers: int) -> None:
        context = contextvars.copy_context()
        context.run(_own_team.set, self)
        parallel_for(workers, 1, lambda *_: context.copy().run(self._work_until, self._jobs[0]))

    def complete(self, job: _Job) -> None:
        with self._changed:
            self._jobs.append(job)
            self._changed.notify_all()
        self._work_until(job)
        with self._changed:
            self._jobs.remove(job)

    def _work_until(self, awaited: _Job) -> None:
        """A signal reaches only the first worker, wherever that is. It then ends the others."""
        try:
            while task := self._next_task(awaited):
                task()
        except BaseException as interruption:
            with self._changed:
                self._interruption = self._interruption or interruption
                self._changed.notify_all()
            raise

    def _next_task(self, awaited: _Job) -> Callable[[], None] | None:
        """Of the `awaited` job if it has one left, or else of a later one."""
        with self._changed:
            while True:
                if self._interruption is not None:
                    raise self._interruption
                if awaited.is_complete:
                    return None
                if job := next((own for own in self._jobs[self._jobs.index(awaited) :] if own.has_more), None):
                    job.started += 1
                    return partial(self._do, job, job.started - 1)
                self._changed.wait()

    def _do(self, job: _Job, index: int) -> None:
        job.do(index)
        with self._changed:
            job.ended += 1
            self._changed.notify_all()
