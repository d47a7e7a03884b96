"""What sampling asks of a run's budget."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Protocol, TypeVar

from ouu_torch.sampling.clock import OutOfTime

_Estimate = TypeVar("_Estimate")


class Budget(Protocol):
    """Says when sampling must stop short of its tolerance.

    `counts` and `work` are numbers of points by level. A `share` is one of the time allowed.
    """

    @property
    def spent(self) -> str:
        """The reason to give when time runs out."""

    def refusal(self, counts: Mapping[int, int], work: Mapping[int, int]) -> str | None:
        """Why it cannot afford `counts`, for which `work` is still to be solved; None if it can."""

    def allows(self, work: Mapping[int, int], share: float = 1.0) -> bool:
        """Whether `work` would end in time."""

    def until(self, share: float = 1.0) -> AbstractContextManager[None]:
        """Within this, sampling raises `OutOfTime` once the time has passed."""


def first_estimate(
    evaluate: Callable[[Mapping[int, int]], _Estimate], counts: Mapping[int, int], budget: Budget
) -> tuple[_Estimate, str | None]:
    """A run needs something to return. If time is too short for `counts`, it is one point a level, and a reason."""
    least = dict.fromkeys(counts, 1)
    if counts == least:
        return evaluate(counts), None
    try:
        with budget.until(0.9):
            return evaluate(counts), None
    except OutOfTime:
        return evaluate(least), budget.spent
