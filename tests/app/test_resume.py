"""Checkpoints: interruptions, kills, full disks, damage and changed problems."""

import io
import resource
import shutil
import signal
import time
from pathlib import Path

import filelock
import numpy as np
import pytest
import torch
from commands import SMALL, call, result, spawn
from common import bump, problem
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader

import ouu_torch as ouu
from ouu_torch.app import checkpoint, recorder

RUN = ["problem.levels=3", "problem.bounds=[0,20]", "checkpoint_seconds=0", "device=cpu"]


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert call("train", *RUN, f"hydra.run.dir={folder}") == 0
    return folder


def steps(folder):
    events = (event for path in sorted(Path(folder).glob("events.*")) for event in EventFileLoader(str(path)).Load())
    return [event.step for event in events for value in event.summary.value if value.tag == "progress/objective"]


def assert_same(folder, whole):
    ours, theirs = (np.load(Path(x) / "result.npz")["control"] for x in (folder, whole))
    assert np.allclose(ours, theirs, rtol=0, atol=1e-8)
    assert result(folder)["evaluations"] == result(whole)["evaluations"]
    assert steps(folder)[: len(steps(whole))] == steps(whole)
    assert steps(folder) == list(range(len(steps(folder))))


def interrupted_at(step, monkeypatch, *arguments, command="train"):
    record = recorder.Recorder.__call__

    def interrupt(self, progress):
        record(self, progress)
        if progress.step == step:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(recorder.Recorder, "__call__", interrupt)
        assert call(command, *arguments, "hydra.run.dir=run") == 130


@pytest.mark.parametrize("extras", [{}, {"bounds": (0, 20)}, {"risk": ouu.MeanVariance(5)}], ids=str)
def test_resuming_from_any_step_gives_the_same_result(extras):
    task, progress = problem(2, **extras), []
    expected = ouu.minimize(task, 1e-4, callback=progress.append)
    for step in progress:
        torch.save(step.state, buffer := io.BytesIO())
        resumed = ouu.minimize(task, 1e-4, resume=torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
        assert torch.allclose(resumed.control, expected.control, rtol=0, atol=1e-8)
        assert (resumed.iterations, resumed.evaluations) == (expected.iterations, expected.evaluations)


def test_a_finished_run_continues_to_a_tighter_tolerance_at_no_extra_samples():
    progress = []
    ouu.minimize(problem(3), 1e-4, callback=progress.append)
    resumed, direct = ouu.minimize(problem(3), 2e-5, resume=progress[-1].state), ouu.minimize(problem(3), 2e-5)
    assert resumed.gradient_norm <= 2e-5
    assert resumed.rmse == pytest.approx(direct.rmse, rel=0.4)


def test_ctrl_c_saves_at_once_and_says_how_to_continue(whole, monkeypatch, capsys):
    interrupted_at(4, monkeypatch, *RUN, "checkpoint_seconds=1000")
    assert "Interrupted. Continue with resume=run" in capsys.readouterr().err
    assert torch.load("run/checkpoint.pt", weights_only=True)["state"]["step"] == 4
    assert call("train", "resume=run") == 0
    assert_same("run", whole)


def wait_for_step(process):
    for line in process.stdout:
        if line.startswith("step"):
            return
    pytest.fail(process.stderr.read())


@pytest.mark.slow
def test_sigkill_at_many_moments_and_then_sigterm(whole, tmp_path):
    arguments = [*RUN, "hydra.run.dir=run"]
    for delay in (0.0, 0.013, 0.041, 0.097, None):
        process = spawn("train", *arguments, cwd=tmp_path)
        wait_for_step(process)
        time.sleep(delay or 0)
        process.terminate() if delay is None else process.kill()
        errors = process.communicate()[1]
        assert checkpoint.load(tmp_path / "run") is not None
        arguments = ["resume=run"]
    assert (process.returncode, "Traceback" in errors) == (143, False)
    assert call("train", "resume=run") == 0
    assert_same("run", whole)


def test_a_kill_between_any_two_file_operations_leaves_a_checkpoint(tmp_path, monkeypatch):
    folder, snapshots, replace = tmp_path / "run", [], Path.replace
    folder.mkdir()
    checkpoint.save(folder, {"n": 1})
    checkpoint.save(folder, {"n": 2})

    def snapshot_and_replace(self, target):
        snapshots.append(shutil.copytree(folder, tmp_path / f"snapshot{len(snapshots)}"))
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", snapshot_and_replace)
    checkpoint.save(folder, {"n": 3})
    assert [checkpoint.load(x)["n"] for x in (*snapshots, folder)] == [2, 2, 3]


@pytest.mark.slow
def test_a_full_disk_keeps_the_last_good_state(whole, monkeypatch, tmp_path):
    interrupted_at(3, monkeypatch, *RUN)
    before = Path("run/checkpoint.pt").read_bytes()
    process = spawn(
        "train", "resume=run", cwd=tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1500, 1500))
    )
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == 1
    assert "no checkpoint was written" in errors
    assert "Continue with resume=run" in errors
    assert "Traceback" not in errors
    assert Path("run/checkpoint.pt").read_bytes() == before
    assert call("train", "resume=run") == 0
    assert_same("run", whole)


@pytest.mark.parametrize("damage", [lambda x: x[: len(x) // 2], lambda x: x[:900] + bytes(3000) + x[3900:]])
@pytest.mark.slow
def test_a_damaged_checkpoint_falls_back_on_the_previous(whole, monkeypatch, capsys, damage):
    interrupted_at(5, monkeypatch, *RUN)
    latest = Path("run/checkpoint.pt")
    latest.write_bytes(damage(latest.read_bytes()))
    shutil.copytree("run", "both")
    shutil.copy(latest, "both/checkpoint.previous.pt")
    assert call("train", "resume=both") == 2
    assert "No checkpoint in both is whole" in capsys.readouterr().err
    assert call("train", "resume=run") == 0
    assert "truncated or damaged" in capsys.readouterr().err
    assert_same("run", whole)


@pytest.mark.parametrize(
    ("command", "override", "message"),
    [
        ("train", "problem.alpha=0.01", "problem.alpha was 0.0001, and is now 0.01"),
        ("train", "problem.target=x", "the data of problem.target has changed"),
        ("train", "problem.field.nu=2.5", "problem.field.nu was 0.5"),
        ("train", "estimator=mlmc", "estimator was mlqmc"),
        ("train", "seed=1", "seed was 0"),
        ("gradient", "seed=0", "command was train"),
        ("train", "resume=nowhere", "no readable config.yaml"),
    ],
)
def test_a_mismatch_is_named_and_changes_nothing(whole, capsys, command, override, message):
    before = {path: path.read_bytes() for path in whole.glob("*.*")}
    assert call(command, f"resume={whole}", override) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in whole.glob("*.*")} == before


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    checkpoint.save(tmp_path, {"format_version": 99})
    with pytest.raises(ouu.InputError, match=r"format 99.*Upgrade"):
        checkpoint.load(tmp_path)


def test_an_estimate_continues_to_a_tighter_tolerance():
    assert call("gradient", *SMALL, "hydra.run.dir=run") == 0
    assert call("gradient", "resume=run", "estimator.tolerance=2e-5") == 0
    assert result("run")["objective"] == pytest.approx(ouu.estimate(problem(2), bump, 2e-5).objective, rel=1e-12)


def test_no_run_overwrites_another_unasked(whole, capsys):
    shutil.copytree(whole, "run")
    assert call("gradient", *SMALL, "hydra.run.dir=run") == 2
    assert "holds another run" in capsys.readouterr().err
    assert result("run") == result(whole)
    with filelock.FileLock("run/.lock"):
        assert call("train", "resume=run") == 2
    assert "Another run is writing" in capsys.readouterr().err
    assert call("gradient", *SMALL, "hydra.run.dir=run", "overwrite=true") == 0
    assert "cost" in result("run")
    assert len(set(steps("run"))) == len(steps("run"))


def test_runs_in_the_same_second_get_their_own_folders(monkeypatch, tmp_path):
    import hydra.core.utils

    class Frozen(hydra.core.utils.datetime):
        now = classmethod(lambda cls: cls(2030, 1, 1))

    monkeypatch.setattr(hydra.core.utils, "datetime", Frozen)
    assert call("gradient", *SMALL) == call("gradient", *SMALL) == 0
    assert len(list(tmp_path.glob("outputs/2030-01-01/00-00-00*/result.json"))) == 2
