"""Time-dependent problems from the command line."""

import re

import numpy as np
import pytest
import torch
from commands import ROOT, call, result

import ouu_torch as ouu


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """The arguments that choose the config in docs/time.md."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "problem").mkdir()
    text = re.search(r"```yaml\n(.*?)```", (ROOT / "docs" / "time.md").read_text(), re.DOTALL)[1]
    (tmp_path / "problem" / "mine.yaml").write_text(text)
    return "--config-dir", tmp_path, "problem=mine", "problem.levels=2", "problem.time.steps=8"


def test_a_config_is_the_same_problem_as_in_python(mine, tmp_path):
    (tmp_path / "stage.csv").write_text("date,stage\n2025-01-01,0\n2025-01-01 03:00,6\n")
    dated = "+problem.data.stage=stage.csv", "problem.time.unit=hours", "problem.equation.dirichlet.left=stage*y"
    goals = "problem.loss={function: t*u, points: [[0.25, 0.5]]}", "problem.final_loss=u", "problem.cost=t*control"
    assert call("gradient", *mine, *dated, *goals, "problem.control=1+t", "hydra.run.dir=run") == 0
    problem = ouu.Problem(
        ouu.unit_box(levels=2),
        time=ouu.Time(2.0, 8),
        equation=ouu.Equation(storage=1.0, dirichlet={"left": lambda x, t: 2 * t * x[..., 1]}),
        actuator=ouu.Schedule(8, ouu.Wells([[0.5, 0.5]], 0.2)),
        target=lambda x, t: t * x.prod(-1),
        loss=lambda u, mesh, t: (t * mesh.probe(u, [[0.25, 0.5]])).sum(-1),
        final_loss=lambda u, mesh: mesh.integrate(u),
        cost=lambda control, weights, t: (weights * t * control).sum(),
    )
    assert result("run")["objective"] == pytest.approx(ouu.estimate(problem, lambda t: 1 + t).objective, rel=1e-12)


def test_a_run_leaves_a_series_and_a_schedule_that_serves_again(mine, tmp_path):
    assert call("train", *mine, "hydra.run.dir=run", "probes=[[0.2,0.5]]") == 0
    assert {"solution.png", "data.png", "result_series.pvd"} <= {path.name for path in (tmp_path / "run").iterdir()}
    assert len(list(tmp_path.glob("run/result_series/*.vtu"))) == 9
    for name, given in {"folder": "run", "table": "run/control.csv"}.items():
        assert call("gradient", *mine, f"problem.control={given}", f"hydra.run.dir={name}") == 0
        assert np.allclose(np.load(f"{name}/result.npz")["control"], np.load("run/result.npz")["control"])
    assert call("train", "resume=run") == 0
    assert torch.equal(ouu.load_result("run").periods, torch.linspace(0, 2, 9, dtype=torch.float64))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("problem.time.end=null", "set problem.time.end"),
        ("problem.equation.storage=-1", "problem.equation.storage is -1"),
        ("problem.constraints.peak.times=[1,3]", "time ends at 2"),
        ("probes=[[3,3]]", "does not cover the point"),
    ],
)
def test_errors_name_the_keys(mine, capsys, override, message):
    assert call("train", *mine, override, "hydra.run.dir=run") == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_transient_burgers_meets_its_reference(tmp_path):
    assert (
        call(
            "train",
            "problem=transient_burgers",
            "problem.levels=3",
            "problem.time.steps=16",
            f"hydra.run.dir={tmp_path}",
        )
        == 0
    )
    assert (result(tmp_path)["objective"], result(tmp_path)["control_norm"]) == pytest.approx(
        (7.0392e-4, 0.4232), rel=0.02
    )


@pytest.mark.slow
def test_the_pumping_schedule_holds_on_fresh_samples(tmp_path):
    arguments = "problem=pumping", "problem.levels=2", "problem.time.steps=24", "compare=4000"
    assert call("train", *arguments, f"hydra.run.dir={tmp_path}") == 0
    given, ignoring = (np.array(own["constraints"][0]["value"]) for own in result(tmp_path)["comparison"].values())
    assert 0.94 < given.min() < 0.965
    assert ignoring.min() < 0.6
