"""The published method, against the paper's figures."""

import json

import pytest
from commands import call, result
from common import bump, problem

import ouu_torch as ouu
from ouu_torch.study import convergence


@pytest.mark.parametrize(
    ("nu", "dimensions"),
    [(0.5, [4, 16, 400, 2916, 17956, 101124, 541696]), (2.5, [4, 196, 2116, 14400, 86436, 487204, 2604996])],
)
def test_dimensions_and_warm_up_cost_are_the_papers(nu, dimensions):
    estimate = ouu.estimate(problem(7, field={"nu": nu}), bump, 1.0, **ouu.PAPER)
    assert [level.stochastic_dimension for level in estimate.levels] == dimensions
    assert estimate.cost == pytest.approx(15.27672650882991, rel=1e-14)


def test_the_experiment_is_the_librarys_paper_options(tmp_path):
    arguments = ["+experiment=paper", "estimator=mlmc", "problem.levels=3", "estimator.tolerance=3e-4"]
    assert call("gradient", *arguments, f"hydra.run.dir={tmp_path}") == 0
    expected = ouu.estimate(problem(3), bump, 3e-4, estimator="mlmc", **ouu.PAPER)
    assert result(tmp_path)["objective"] == pytest.approx(expected.objective, rel=1e-12)


def test_the_fit_recovers_the_papers_stated_rates():
    rates = convergence.variance_rates(convergence.published(0.5)["variances"])
    assert 1.5 <= rates["decay_in_points"] <= 1.65
    assert rates["factor_per_level"] == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize(("phi", "case"), [(4, "> kappa: cost ~ eps^-1.50"), (2, "< kappa: cost ~ eps^-2.00")])
def test_the_theorems_cases(phi, case):
    assert case in convergence.cost_theorem({"phi": phi, "lambda": 0.75}, [4, 2, 1], [1, 4, 16])["case"]


@pytest.mark.slow
def test_a_small_study_follows_the_paper(tmp_path):
    limits = ["study.finest_points=64", "study.max_cost=8000", "study.max_single_level_cost=2560"]
    assert call("study", "problem=matern05", "problem.levels=4", *limits, f"hydra.run.dir={tmp_path}") == 0
    (folder,) = tmp_path.glob("*matern05")
    assert {path.stem for path in folder.glob("*.png")} == {"fields", "levels", "variances", "costs"}
    study = json.loads((folder / "study.json").read_text())
    assert all(1 / 4 < study["variances"]["ratio_to_published"][level] < 4 for level in "123")
    costs = {name: curve["points"][6] for name, curve in study["costs"].items()}
    assert costs["mlqmc"]["cost"] < costs["mlmc"]["cost"]
    assert costs["qmc"]["cost"] < costs["mc"]["cost"]
    assert costs["mc"]["extrapolated"]
    assert not study["costs"]["mc"]["points"][0]["extrapolated"]
