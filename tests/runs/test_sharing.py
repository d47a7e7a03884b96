"""Idle teams come with contention, go with it, and leave no thread behind."""

import contextlib
import threading

import pytest
import torch
from common import problem

import ouu_torch as ouu
from ouu_torch.benchmark.timing import threads
from ouu_torch.native import sharing


def test_teams_are_held_until_the_machine_has_been_calm_for_a_while(monkeypatch):
    windows, seen, held = [False, True, *[False] * 9, True, *[False] * 11, True], [], []

    @contextlib.contextmanager
    def teams(count):
        held.append(count)
        yield
        held.pop()

    monkeypatch.setattr(sharing, "_idle_teams", teams)
    monkeypatch.setattr(sharing, "_contention", lambda *_: (seen.append(len(held)) or x for x in windows))
    sharing._watch(None, 1, None)
    assert seen == [0, 0, *[1] * 20, 0, 0]
    assert not held


@pytest.mark.own_device
def test_a_contended_run_gives_the_same_result_and_leaves_no_thread(monkeypatch):
    with threads(2):
        before, alone = threading.active_count(), ouu.minimize(problem(3), 1e-4)
        monkeypatch.setattr(sharing, "_CONTENDED_SHARE", -1)
        monkeypatch.setattr(sharing, "_WINDOW_SECONDS", 1e-3)
        assert torch.equal(ouu.minimize(problem(3), 1e-4).control, alone.control)
        assert (threading.active_count(), torch.get_num_threads()) == (before, 2)
