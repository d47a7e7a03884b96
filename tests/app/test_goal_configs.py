"""Actuators, goals and constraints in configs, and the examples that use them."""

import json
import runpy

import numpy as np
import pytest
import torch
from commands import ROOT, SMALL, call, result
from common import square

import ouu_torch as ouu

DEWATERING = ["problem=dewatering", "problem.levels=1", "optimizer.tolerance=0.1"]


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_formulas_give_the_numbers_of_functions():
    def loss(u, mesh, wind, control):
        """As a term is taken: u at the corners of each cell, and all else at its centre."""
        x, squares, control = (values[..., mesh.cells].mean(-1) for values in (mesh.points[:, 0], u**2, control))
        return mesh.integrate(wind * x * squares + wind * control)

    overrides = [
        "problem.loss='wind * x * u**2 + wind * control'",
        "problem.cost='y * control**2'",
        "problem.sparsity=0.01",
        "+problem.constraints.peak={function:'u*wind',points:[[0.5,0.5],[0.2,0.3]],at_most:[1,2],probability:0.8}",
        "+problem.constraints.heat={function:u,risk:{name:mean_variance,weight:2}}",
    ]
    assert call("gradient", "problem=wind", *SMALL, "estimator.tolerance=0.1", *overrides, "hydra.run.dir=run") == 0
    task = ouu.Problem(
        ouu.unit_box(2, 2),
        random={"k": ouu.Matern(1.5, 0.1, 0.5), "wind": ouu.Uniform(5, 10)},
        equation=ouu.Equation(
            lambda k: k.exp(), lambda x, wind: (wind - x[..., 0], x[..., 1]), flux={"right": lambda u: 3 * (0.5 - u)}
        ),
        target=square,
        loss=loss,
        cost=lambda control, x, weights: weights @ (x[:, 1] * control**2),
        sparsity=0.01,
        constraints=[
            ouu.Constraint(
                lambda u, mesh, wind: wind * mesh.probe(u, [(0.5, 0.5), (0.2, 0.3)]), [1, 2], probability=0.8
            ),
            ouu.Constraint(lambda u, mesh: mesh.integrate(u), risk=ouu.MeanVariance(2)),
        ],
    )
    expected = ouu.estimate(task, np.load("run/result.npz")["control"], 0.1)
    assert result("run")["objective"] == pytest.approx(expected.objective, rel=1e-9)
    assert [own["name"] for own in result("run")["constraints"]] == ["peak", "heat"]
    for ours, theirs in zip(result("run")["constraints"], expected.constraints, strict=True):
        assert ours["value"] == pytest.approx(theirs.value.tolist(), rel=1e-9)


ACTUATORS = {
    "per_cell": [],
    "boundary": ["problem.actuator.part=left", "problem.equation.flux={left:control}"],
    "basis": ["problem.actuator.functions=[1,x]", "problem.cost=[1e-3,0]", "problem.bounds=[[0,0],9]"],
    "wells": ["problem.actuator.points=[[0.4,0.5],[0.6,0.5]]", "problem.actuator.radius=0.1"],
}


@pytest.mark.parametrize("name", ACTUATORS)
@pytest.mark.slow
def test_a_run_folder_gives_its_control_back(name, tmp_path):
    arguments = [*SMALL, f"problem.actuator.name={name}", *ACTUATORS[name]]
    assert call("train", *arguments, "hydra.run.dir=first") == 0
    assert call("gradient", *arguments, "problem.control=first", "hydra.run.dir=second") == 0
    first, second = (np.load(f"{folder}/result.npz")["control"] for folder in ("first", "second"))
    assert np.allclose(first, second, rtol=1e-12)
    if name != "per_cell":
        assert np.array_equal(np.genfromtxt("first/control.csv", delimiter=",", names=True)["control"], first)
    assert (tmp_path / "second" / "solution.png").exists()


@pytest.mark.slow
def test_dewatering_without_uncertainty_meets_the_benchmark():
    assert call("train", "problem=dewatering", "problem.random.k.variance=0", "hydra.run.dir=run") == 0
    assert result("run")["objective"] == pytest.approx(2865.65, rel=0.05)
    assert np.flatnonzero(np.load("run/result.npz")["control"]).tolist() == [0, 1, 3, 6]


@pytest.mark.slow
def test_the_summary_has_tables_of_wells_and_constraints_and_the_run_resumes(capsys):
    assert call("train", *DEWATERING, "compare=200", "hydra.run.dir=run") == 0
    summary = capsys.readouterr().out
    assert "(1300, 600)" in summary
    assert summary.count("holds") == 10
    assert min(result("run")["comparison"]["deterministic"]["constraints"][0]["value"]) < 0.6
    first = result("run")["objective"]
    assert call("train", "resume=run") == 0
    assert result("run")["objective"] == pytest.approx(first, rel=1e-9)


def test_constraints_that_cannot_be_met_end_with_status_3(capsys):
    assert call("train", *DEWATERING, "problem.bounds=[0,100]", "hydra.run.dir=run") == 3
    assert "The worst: head[" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("problem.actuator.name=pumps", "problem.actuator.name must be one of nodal"),
        ("+problem.constraints.head.chance=1", "There is no key problem.constraints.head.chance"),
        ("problem.constraints.head.function=h", "uses 'h', which is not known"),
        ("problem.constraints.head.points=[[1,2],[3]]", "must be a table, or a list"),
        ("problem.cost=[1,2]", "one price for each of the 7"),
        ("optimizer.initial=x", "a list of the actuator's coefficients"),
    ],
)
def test_mistakes_get_one_line(capsys, override, message):
    assert call("train", *DEWATERING, override) == 2
    assert message in capsys.readouterr().err


def program(file, name="problem"):
    return runpy.run_path(str(ROOT / "conf" / "programs" / file))[name]


@pytest.mark.parametrize(
    ("file", "name", "arguments", "best"),
    [
        ("semilinear.py", "problem", {"spread": 0}, 0.4962059),
        ("bang_bang.py", "bang_bang", {"std": 0}, 0.0429252),
        ("bang_bang.py", "bilinear", {"std": 0}, 0.0430214),
    ],
)
@pytest.mark.slow
def test_the_examples_without_variance_meet_their_authors_values(file, name, arguments, best):
    result = ouu.minimize(program(file, name)(**arguments), cautious=False, shifts=4)
    assert result.objective == pytest.approx(best, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "best", "gain", "first_norm"),
    [
        ("semilinear", 0.478937, None, 2.149),
        ("bang_bang", 0.046187, 8.3e-4, 0.2621),
        ("bilinear", 0.046297, 6.96e-4, 0.3101),  # The gain by plain SciPy on 3,072 Sobol' points, ± 1.3e-5.
    ],
)
def test_the_examples_meet_their_authors_values(name, best, gain, first_norm):
    assert call("train", f"problem={name}", "hydra.run.dir=best") == 0
    assert result("best")["objective"] == pytest.approx(best, rel=2e-3)
    assert np.abs(np.load("best/result.npz")["control"]).mean() == pytest.approx(first_norm, rel=0.05)
    assert result("best")["evaluations"] <= 40
    if gain:
        assert call("gradient", f"problem={name}", "estimator.tolerance=2e-5", "hydra.run.dir=idle") == 0
        assert result("idle")["objective"] - result("best")["objective"] == pytest.approx(gain, rel=0.05)


@pytest.mark.slow
def test_the_contaminants_worst_cases_are_worth_more_pumping():
    mean, cvar = (ouu.minimize(program("contaminant.py")(2, risk), 2e-2) for risk in (None, ouu.CVaR(0.9)))
    assert torch.all(cvar.control >= mean.control)
    assert cvar.control.sum() > mean.control.sum() > 1


@pytest.mark.slow
def test_dewatering_keeps_its_probabilities_under_plain_monte_carlo(tmp_path):
    arguments = ["study.parts=[chances]", "study.seeds=4", "study.samples=20000"]
    assert call("study", *DEWATERING, *arguments, "hydra.run.dir=run") == 0
    (file,) = tmp_path.glob("run/*/study.json")
    chances = json.loads(file.read_text())["chances"]
    assert chances["seeds_within_two_error_bars"] == 4
    assert max(chances["ignoring_the_uncertainty"]) > 0.45


@pytest.mark.slow
def test_the_valley_keeps_its_wetlands_wet_under_plain_monte_carlo(tmp_path):
    arguments = ["problem=valley", "study.parts=[chances]", "study.seeds=1", "study.samples=10000"]
    assert call("study", *arguments, "hydra.run.dir=run") == 0
    (file,) = tmp_path.glob("run/*/study.json")
    assert json.loads(file.read_text())["chances"]["seeds_within_two_error_bars"] == 1


def test_neumann_meets_its_closed_form():
    result = ouu.minimize(program("neumann.py")(levels=3, field=ouu.Normal(0.0, 0.5)), 1e-4)
    assert result.objective == pytest.approx(2.403408e-3, rel=0.003)
    assert result.control_norm == pytest.approx(0.2210560, rel=0.003)
    assert result.evaluations < 20


def test_the_wells_field_and_first_loss_have_their_values():
    task = program("wells.py")()
    variance = task.random["m"].modes(torch.tensor([[0.5, 0.5]], dtype=torch.float64)).square().sum()
    assert variance.item() == pytest.approx(0.16, abs=0.005)
    assert ouu.estimate(task, 0.0, 1.0).objective == pytest.approx(0.2468129, rel=1e-6)


@pytest.mark.slow
def test_neumann_and_wells_meet_their_values():
    assert call("train", "problem=neumann", "hydra.run.dir=neumann") == 0
    assert result("neumann")["objective"] == pytest.approx(4.01e-4, abs=3 * result("neumann")["objective_rmse"])
    assert call("train", "problem=wells", "optimizer.tolerance=1e-2", "compare=2000", "hydra.run.dir=wells") == 0
    spreads = result("wells")["comparison"]
    assert 0.0271 < result("wells")["objective"] < 0.071  # The least mean, and the CVaR of its control.
    assert spreads["deterministic"]["mean"] == pytest.approx(0.0317, rel=0.05)


def test_a_formula_limits_a_sum_of_rates():
    pipe = "+problem.constraints.pipe={function:'coefficients[0] + 2*coefficients[1]',at_most:1}"
    assert (
        call("gradient", *DEWATERING[:2], pipe, "problem.control=0.5", "estimator.tolerance=1", "hydra.run.dir=run")
        == 0
    )
    assert result("run")["constraints"][-1]["value"] == pytest.approx(1.5)


@pytest.mark.parametrize(("start", "content"), [(0.2, 0.0), (0.9, 1.0)])
def test_a_config_chooses_the_initial_state(start, content, tmp_path):
    (tmp_path / "mine/problem").mkdir(parents=True)
    (tmp_path / "mine/problem/allee.yaml").write_text(
        "defaults: [base, _self_]\nlevels: 1\nrandom: {rate: 'Uniform(1, 2)'}\n"
        "target: null\nloss: u\nalpha: 0\ncontrol: 0.0\nequation:\n"
        f"  reaction: rate * u * (u - 0.3) * (u - 1)\n  flux: {{x > -1: 0}}\n  initial_state: {start}\n"
    )
    assert call("gradient", "--config-dir", "mine", "problem=allee", "estimator.tolerance=1", "hydra.run.dir=run") == 0
    assert result("run")["objective"] == pytest.approx(content, abs=1e-8)
