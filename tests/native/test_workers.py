"""Batches that are solved side by side give what one thread gives."""

import contextlib
import contextvars
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from common import bump, problem, square

import ouu_torch as ouu
from ouu_torch.benchmark.timing import threads
from ouu_torch.native.buffers import Buffers
from ouu_torch.native.workers import count_workers, side_by_side

pytestmark = pytest.mark.own_device


@pytest.fixture(autouse=True)
def _two_threads():
    """Once set to more than one, the number of threads breaks MKL's batched LU for all later tests."""
    if torch.get_num_threads() > 2:
        pytest.skip("needs OMP_NUM_THREADS of 1 or 2")
    with threads(2) if torch.get_num_threads() == 1 else contextlib.nullcontext():
        yield


def test_outcomes_are_consumed_in_order_although_they_end_in_another():
    second_is_done, outcomes = threading.Event(), []

    def work(item):
        assert item > 0 or second_is_done.wait(20)
        second_is_done.set()
        return item

    side_by_side(work, range(9), outcomes.append, 2)
    assert outcomes == list(range(9))


def test_an_idle_worker_helps_with_an_inner_job():
    both, outcomes = threading.Barrier(2, timeout=20), []
    side_by_side(lambda _: side_by_side(lambda _: both.wait(), range(2), outcomes.append, 2), [0], lambda _: None, 2)
    assert sorted(outcomes) == [0, 1]


def test_the_first_items_failure_is_raised_and_later_work_is_spared():
    both, started = threading.Barrier(2, timeout=20), []

    def work(item):
        started.append(item)
        both.wait()
        time.sleep(0.05 * (item == 0))
        raise ValueError(item)

    with pytest.raises(ValueError, match="0"):
        side_by_side(work, range(50), print, 2)
    assert sorted(started) == [0, 1]


def test_an_interruption_ends_all_workers():
    started = []

    def work(item):
        started.append(item)
        if item == 3:
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        side_by_side(lambda _: side_by_side(work, range(500), lambda _: None, 2), range(2), print, 2)
    assert len(started) < 100


def test_workers_have_the_callers_context():
    name, both, seen = contextvars.ContextVar("name"), threading.Barrier(2, timeout=20), []
    name.set("caller")
    with torch.no_grad():
        side_by_side(lambda _: (both.wait(), name.get(), torch.is_grad_enabled())[1:], range(2), seen.append, 2)
    assert seen == [("caller", False)] * 2


def test_what_holds_for_one_thread_only_keeps_the_work_there():
    assert count_workers() == 2
    for context in (torch.device("cpu"), torch.autocast("cpu")):
        with context:
            assert count_workers() == 1


@pytest.mark.parametrize(
    ("terms", "options"),
    [({}, {}), ({}, {"solver": "cg"}), ({"reaction": lambda u: u**3, "velocity": (1.0, 0.0)}, {})],
    ids=["linear", "multigrid", "nonlinear"],
)
def test_training_does_not_depend_on_the_workers(terms, options, monkeypatch):
    equation = ouu.Equation(diffusion=lambda k: k.exp(), **terms)
    task = ouu.Problem(ouu.unit_box(2, 4), random={"k": ouu.Matern(0.5, 0.5, 0.3)}, equation=equation, target=square)
    first, second = (ouu.minimize(task, 2e-4, device="cpu", **options) for _ in range(2))
    monkeypatch.setattr("ouu_torch.runs.run.count_workers", lambda: 1)
    alone = ouu.minimize(task, 2e-4, device="cpu", **options)
    assert torch.equal(first.control, second.control)
    assert torch.allclose(first.control, alone.control, atol=1e-6)


def test_a_users_function_is_never_entered_twice_at_once():
    inside, callers = threading.Lock(), set()

    def loss(u, mesh):
        assert inside.acquire(blocking=False)
        callers.add(threading.get_ident())
        time.sleep(0.002)
        inside.release()
        return mesh.squared_norm(u)

    ouu.estimate(problem(4, target=None, loss=loss), bump, 1e-3, device="cpu")
    assert len(callers) == 2


def test_a_module_that_two_of_the_users_threads_share_keeps_its_parameters():
    class Diffusion(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.ones(()))

        def forward(self, k):
            time.sleep(1e-3)
            return (self.gain * k).exp()

    diffusion = Diffusion()
    gain, equation = diffusion.gain, ouu.Equation(diffusion=diffusion)
    task = ouu.Problem(ouu.unit_box(2, 2), random={"k": ouu.Matern()}, equation=equation, target=square)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: ouu.estimate(task, bump, 1e-4, device="cpu"), range(2))
    assert diffusion.gain is gain
    assert first.objective == pytest.approx(second.objective)


def test_a_buffer_serves_again_only_when_its_owner_is_gone():
    buffers, owner = Buffers(), threading.Event()
    first = buffers.take(100)
    buffers.return_after(owner, first)
    assert buffers.take(100) is not first
    del owner
    assert all(buffers.take(size) is not first for size in (10, 101))
    assert buffers.take(90) is first
