import subprocess
import sys

import numpy as np
import pytest
from commands import SMALL, call, result, spawn
from common import bump, problem
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ouu_torch as ouu

SHARED_KEYS = {"objective", "tracking", "gradient_norm", "rmse", "converged", "seconds", "levels"}


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_training_writes_results_figures_and_events(tmp_path):
    process = spawn("train", "problem=matern05", *SMALL, cwd=tmp_path)
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    (folder,) = tmp_path.glob("outputs/*/*")
    assert f"tensorboard --logdir {folder.relative_to(tmp_path)}" in output
    assert "\r" not in output + errors

    written, expected = result(folder), ouu.minimize(problem(2), 1e-4, device="cpu")
    assert written.keys() >= SHARED_KEYS | {"iterations", "evaluations", "control_norm"}
    assert written["levels"][1].keys() >= {"nodes", "stochastic_dimension", "samples", "shifts", "variance"}
    assert written["objective"] == pytest.approx(expected.objective)
    arrays = np.load(folder / "result.npz")
    for name in ("points", "cells", "control", "gradient", "mean_adjoint", "mean_state", "std_state"):
        assert np.allclose(arrays[name], getattr(expected, name).numpy())

    root, level = (EventAccumulator(str(path)).Reload() for path in (folder, folder / "level_1"))
    assert set(root.Tags()["images"]) == {"figures/solution", "figures/data", "figures/variances"}
    assert root.Scalars("progress/objective")[-1].value == pytest.approx(written["objective"])
    assert level.Scalars("levels/variance")[-1].value == pytest.approx(written["levels"][1]["variance"])


@pytest.mark.slow
def test_a_sweep_runs_the_papers_control():
    assert call("gradient", "--multirun", *SMALL, "problem=matern05,matern25", "hydra.sweep.dir=sweep") == 0
    for job, nu in enumerate((0.5, 2.5)):
        written = result(f"sweep/{job}")
        assert written.keys() >= SHARED_KEYS | {"cost"}
        assert written["tracking"] == pytest.approx(ouu.estimate(problem(2, field={"nu": nu}), bump, 1e-4).tracking)


def test_help_shows_examples_and_comments(capsys):
    assert call("train", "--help") == 0
    output = capsys.readouterr().out
    assert "+experiment=paper" in output
    assert "nu: 0.5 # Matern smoothness" in output


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("problem.alpah=1", "no key problem.alpah. Did you mean problem.alpha?"),
        ("+problem.field.sigma=1", "The keys of problem.field are: nu, variance"),
        ("problem.alpha=-1", "problem.alpha must be a finite number >= 0"),
        ("problem.levels=two", "problem.levels must be an integer"),
        ("problem.field.nu=0", "problem.field.nu must be a finite number > 0"),
        ("problem.field.cells=0", "problem.field.cells must be an integer >= 1"),
        ("problem.domain.cells=0", "problem.domain.cells must be an integer >= 1"),
        ("optimizer.tolerance=0", "optimizer.tolerance must be a finite number > 0"),
        ("problem=matern", "problem must be one of"),
        ("estimator=lhs", "estimator must be one of mc, mlmc, mlqmc, qmc"),
        ("solver=lu", "solver must be one of auto, cholesky, frontal, cg, klu"),
        ("dtype=half", "dtype must be one of float64, float32"),
        ("device=cuda:99", "Use device=cpu"),
        ("problem.bounds=[0,sin(x]", "close each bracket"),
        ("problem.target='open(x)'", "problem.target = 'open(x)' cannot use"),
        ("problem.target='1/(x-x)'", "problem.target is inf at"),
    ],
)
def test_invalid_input_gets_one_line(argument, message, capsys, tmp_path):
    assert call("train", *SMALL, argument) == 2
    errors = capsys.readouterr().err
    assert message in errors
    assert len(errors.splitlines()) == 1
    assert not list(tmp_path.glob("outputs/*/*"))


def test_importing_the_library_loads_no_app_dependency():
    heavy = {"hydra", "tensorboard", "matplotlib", "meshio", "h5py"}
    code = f"import sys; from ouu_torch import *; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
