"""Systems and structures from the command line."""

import os
import re
import subprocess
import sys

import pytest
from commands import ROOT, call, result

import ouu_torch as ouu


def test_a_config_is_the_same_system_as_in_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "problem").mkdir()
    text = re.search(r"```yaml\n(.*?)```", (ROOT / "docs" / "systems.md").read_text(), re.DOTALL)[1]
    (tmp_path / "problem" / "mine.yaml").write_text(
        f"defaults: [base, _self_]\nlevels: 2\nrandom: {{k: 'Normal(0, 0.1)'}}\n{text}"
    )
    arguments = (
        "--config-dir",
        tmp_path,
        "problem=mine",
        "problem.loss={function: 'c * grad_T[0]', points: [[0.3, 0.4]]}",
    )
    assert call("gradient", *arguments, "hydra.run.dir=run") == 0
    equation = {
        "T": ouu.Equation(diffusion=lambda k: k.exp(), source=lambda heaters: heaters),
        "c": ouu.Equation(diffusion=0.1, velocity=lambda grad_T: (-grad_T).unbind(-1), source=lambda feed: feed),
    }
    problem = ouu.Problem(
        ouu.unit_box(levels=2),
        random={"k": ouu.Normal(0, 0.1)},
        equation=equation,
        actuator={"heaters": ouu.Wells([[0.5, 0.5]], 0.1), "feed": None},
        alpha={"heaters": 1e-4, "feed": 1e-2},
        target={"c": 0.5},
        loss=lambda c, T, mesh: (mesh.probe(c, [[0.3, 0.4]]) * mesh.probe(mesh.gradient(T)[..., 0], [[0.3, 0.4]]))[
            :, 0
        ],
        cost=lambda heaters: 0.1 * heaters.sum(),
    )
    expected = ouu.estimate(problem, {"heaters": 0.5, "feed": 1.0}).objective
    assert result("run")["objective"] == pytest.approx(expected, rel=1e-9)
    assert (tmp_path / "run" / "result_controls" / "heaters.csv").read_text() == "x,y,control\n0.5,0.5,0.5\n"
    assert call("train", *arguments, "optimizer.initial=run", "optimizer.tolerance=1e-2", "hydra.run.dir=trained") == 0
    assert (tmp_path / "trained" / "solution.png").is_file()


def test_a_design_is_resumed_and_compared(tmp_path):
    arguments = "problem=topology", "problem.domain.cells=[6,2]", "problem.levels=2", "problem.actuator.radius=7"
    assert call("train", *arguments, "optimizer.max_evaluations=4", f"hydra.run.dir={tmp_path}") != 0
    assert (
        call("train", f"resume={tmp_path}", "optimizer.max_evaluations=200", "compare=100", f"hydra.run.dir={tmp_path}")
        == 0
    )
    comparison = result(tmp_path)["comparison"]
    assert comparison["given"]["mean"] < comparison["deterministic"]["mean"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value", "share"), [("remediation", 0.3451, 0.02), ("radiative", 4508, 0.03)])
def test_the_gallery_has_its_values(name, value, share, tmp_path):
    assert call("train", f"problem={name}", f"hydra.run.dir={tmp_path}") == 0
    assert result(tmp_path)["objective"] == pytest.approx(value, rel=share)


def test_batches_of_a_body_run_side_by_side(tmp_path):
    """One thread calls a term while the other, within the loss, asks for the same forces."""
    words = [
        sys.executable,
        ROOT / "scripts" / "train.py",
        "problem=topology",
        "device=cpu",
        f"hydra.run.dir={tmp_path}",
    ]
    subprocess.run(words, env=os.environ | {"OMP_NUM_THREADS": "2"}, capture_output=True, check=True, timeout=150)
    assert result(tmp_path)["objective"] == pytest.approx(31.03, rel=0.02)
