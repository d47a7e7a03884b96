"""Sweeps, start-up, interruptions, and machines that are not the user's alone."""

import os
import shutil
import signal
import subprocess
import sys

import pytest
import torch
import yaml
from commands import SMALL, call, result, spawn

from ouu_torch.app import pictures, ranks
from ouu_torch.drawing import figures


def finished(process):
    output, errors = process.communicate(timeout=200)
    return process.returncode, output, errors


@pytest.mark.parametrize(
    ("swept", "status"), [("problem.alpha=-1,1e-3", 2), ("optimizer.max_evaluations=1,50", 3), ("seed=1,2", 0)]
)
@pytest.mark.parametrize("launcher", ["basic", pytest.param("joblib", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_sweep_exits_with_its_worst_status(launcher, swept, status, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = ["-m", *SMALL, swept, f"hydra/launcher={launcher}", "hydra.sweep.dir=sweep"]
    if launcher == "basic":
        assert call("train", *arguments) == status
    else:
        assert finished(spawn("train", *arguments, "hydra.launcher.n_jobs=2", cwd=tmp_path))[0] == status
    assert result(tmp_path / "sweep" / "1")["converged"]


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "joblib"])
def test_optuna_minimizes_j_past_a_job_that_fails(launcher, tmp_path):
    optuna = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=8", "hydra.sweeper.sampler.seed=1"]
    arguments = [*SMALL, "problem.alpha=choice(-1,1e-4,1e-2)", f"hydra/launcher={launcher}", "hydra.sweep.dir=sweep"]
    status, _, errors = finished(spawn("train", "-m", *arguments, *optuna, cwd=tmp_path))
    assert status == 2, errors
    best = yaml.safe_load((tmp_path / "sweep" / "optimization_results.yaml").read_text())
    assert best["best_params"] == {"problem.alpha": 1e-4}
    assert best["best_value"] == min(result(path.parent)["objective"] for path in tmp_path.glob("sweep/*/result.json"))


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], ["torch"]),
        (["problem.alpah=1"], ["torch"]),
        (["+problem.sigma=1"], ["torch"]),
        (["problem.alpha=-1"], ["matplotlib", "tensorboard"]),
        (SMALL, ["torch._dynamo", "sympy", "scipy.optimize", "matplotlib.pyplot"]),
    ],
)
@pytest.mark.slow
def test_commands_import_only_what_they_need(arguments, unwanted, tmp_path):
    errors = finished(spawn("train", *arguments, cwd=tmp_path, launcher=["-X", "importtime"]))[2]
    imported = {line.rpartition("|")[2].strip() for line in errors.splitlines()}
    assert "hydra" in imported
    assert not imported & set(unwanted)


@pytest.mark.parametrize("module", ["omegaconf", "torch.nn", "numba"])
def test_ctrl_c_during_imports_leaves_no_traceback(module, tmp_path):
    process = spawn("train", cwd=tmp_path, launcher=["-X", "importtime"])
    next(line for line in process.stderr if f" {module}." in line)
    process.send_signal(signal.SIGINT)
    errors = process.stderr.read()
    assert finished(process)[0] == 130
    assert "Interrupted." in errors
    assert "Traceback" not in errors
    assert not list(tmp_path.glob("outputs/*/*"))


@pytest.mark.parametrize("key", ["optimizer.initial={}", "problem.target={}/result.npz:mean_state"])
def test_overwriting_spares_the_runs_own_input(key, tmp_path, capsys):
    here = [*SMALL, f"hydra.run.dir={tmp_path}"]
    assert call("train", *here) == 0
    before = (tmp_path / "result.npz").read_bytes()
    assert call("train", *here, "overwrite=true", key.format(tmp_path)) == 2
    assert "would replace it" in capsys.readouterr().err
    assert (tmp_path / "result.npz").read_bytes() == before


def test_overwriting_spares_the_users_config_and_other_files(tmp_path, capsys):
    here = [f"hydra.run.dir={tmp_path}", "overwrite=true"]
    (tmp_path / "result.csv").write_text("x,y,value\n0,0,1\n0,1,1\n1,0,1\n1,1,1\n")
    assert call("train", *SMALL, *here, f"problem.target={tmp_path / 'result.csv'}") == 0
    assert (tmp_path / "result.csv").exists()
    assert call("train", *here, "--config-path", tmp_path) == 2
    assert "config.yaml, and would replace it" in capsys.readouterr().err


def test_a_figure_that_fails_does_not_fail_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(figures, "fields", lambda *_: 1 / 0)
    assert call("train", *SMALL, f"hydra.run.dir={tmp_path}") == 0
    assert "warning: data.png was not drawn: ZeroDivisionError" in capsys.readouterr().err
    assert (tmp_path / "variances.png").exists()


def test_the_data_figure_takes_the_runs_sampler(tmp_path, monkeypatch):
    seen, make = [], pictures.Sampler
    monkeypatch.setattr(pictures, "Sampler", lambda task, own: seen.append(own.sampler) or make(task, own))
    assert call("train", *SMALL, "estimator.sampler=dense", f"hydra.run.dir={tmp_path}") == 0
    assert seen == ["dense"]
    assert (tmp_path / "data.png").exists()


@pytest.mark.slow
def test_a_resumed_run_joins_its_ranks_by_the_restored_device(tmp_path, monkeypatch):
    assert call("train", *SMALL, f"hydra.run.dir={tmp_path}") == 0
    seen = []
    monkeypatch.setattr("ouu_torch.devices.automatic_device", lambda: torch.device("cuda"))
    monkeypatch.setattr(ranks, "group_for", lambda device, timeout: seen.append(device.type))
    assert call("train", f"resume={tmp_path}") == 0
    assert seen == ["cpu"]


KERNEL = """
import resource, signal, sys
from ouu_torch.native.kernel import Kernel

@Kernel
def twice(x):
    return 2 * x

if "full" in sys.argv:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
print(twice(21))
"""


@pytest.mark.slow
def test_a_cached_kernel_follows_a_helper_in_another_file(tmp_path):
    header = "from ouu_torch.native.kernel import Kernel, helper\n"
    (tmp_path / "program.py").write_text(f"{header}from parts import f\n@Kernel\ndef g(): return f()\nprint(g())")
    command, environment = [sys.executable, "-B", "program.py"], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for value in (1, 2):
        (tmp_path / "parts.py").write_text(f"{header}@helper\ndef f(): return {value}")
        assert int(subprocess.check_output(command, cwd=tmp_path, env=environment, stderr=subprocess.DEVNULL)) == value


@pytest.mark.parametrize("fault", ["full", "damaged"])
@pytest.mark.slow
def test_a_kernel_cache_that_fails_does_not_end_a_run(fault, tmp_path):
    (tmp_path / "program.py").write_text(KERNEL)
    command, environment = [sys.executable, "program.py", fault], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output(command, cwd=tmp_path, env=environment, stderr=subprocess.DEVNULL) == b"42\n"
    if fault == "damaged":
        (index,) = tmp_path.rglob("*.nbi")
        index.write_bytes(b"no pickle")
        assert subprocess.check_output(command, cwd=tmp_path, env=environment, stderr=subprocess.DEVNULL) == b"42\n"


def test_overwriting_spares_what_a_program_reads(tmp_path, capsys):
    folder, program = tmp_path / "run", tmp_path / "program.py"
    assert call("train", *SMALL, f"hydra.run.dir={folder}") == 0
    program.write_text(
        "import ouu_torch as ouu\n"
        f"problem = ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), ouu.load_result({str(folder)!r}))"
    )
    assert call("train", f"problem={program}", f"hydra.run.dir={folder}", "overwrite=true") == 2
    assert "would replace it" in capsys.readouterr().err


def test_a_users_own_control_table_stays(tmp_path):
    table = tmp_path / "control.csv"
    table.write_text("x,y,value\n0,0,1\n0,1,1\n1,0,1\n1,1,1\n")
    here = [*SMALL, f"hydra.run.dir={tmp_path}", f"problem.control={table}"]
    assert call("gradient", *here) == 0
    assert call("gradient", *here, "overwrite=true") == 0
    assert table.exists()


@pytest.mark.slow
def test_resuming_needs_no_first_control(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert call("train", *SMALL, "hydra.run.dir=first") == 0
    assert call("train", *SMALL, "optimizer.initial=first", "hydra.run.dir=second") == 0
    assert yaml.safe_load((tmp_path / "second/config.yaml").read_text())["optimizer"]["initial"] == f"{tmp_path}/first"
    shutil.rmtree(tmp_path / "first")
    assert call("train", "resume=second") == 0


@pytest.mark.slow
def test_a_broken_matplotlib_does_not_fail_the_run(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "nonsense")
    status, output, errors = finished(spawn("train", *SMALL, cwd=tmp_path))
    assert status == 0
    assert "Converged" in output
    assert "warning: Figures are missing" in errors


def test_more_ranks_than_cards_take_the_cpu(monkeypatch):
    monkeypatch.setattr(ranks, "LOCAL_COUNT", 2)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.warns(UserWarning, match="more ranks than GPUs"):
        assert ranks.own_device("auto", "auto").type == "cpu"
