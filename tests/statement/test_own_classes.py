"""Users' own risks, covariances and point sets, written as the docs show them."""

import re

import pytest
import torch
from commands import ROOT
from common import bump, l2, matern, problem

import ouu_torch as ouu


@pytest.fixture(scope="module")
def written():
    text = "".join((ROOT / "docs" / page).read_text() for page in ("extending.md", "architecture.md"))
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    exec("\n".join(blocks), names := {})
    return names


@pytest.mark.parametrize("risk", [ouu.MeanVariance(20.0), ouu.CVaR(0.8, 0.005), ouu.Entropic(10.0)], ids=repr)
def test_a_regret_alone_gives_what_the_closed_forms_give(risk):
    class Own(ouu.Risk):
        def regret(self, excess):
            return risk.regret(excess)

    ours, theirs = (ouu.estimate(problem(2, risk=x, coefficient_bounds=(0.1, 9)), bump, 1e-3) for x in (Own(), risk))
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-10)
    assert torch.allclose(ours.gradient, theirs.gradient, rtol=0, atol=1e-10)


def test_the_documented_risk_trains_and_resumes(written):
    steps = []
    first = ouu.minimize(problem(2, risk=written["Overshoot"](50.0)), 1e-3, callback=steps.append)
    assert first.objective > ouu.minimize(problem(2), 1e-3).objective
    again = ouu.minimize(problem(2, risk=written["Overshoot"](50.0)), 1e-3, resume=steps[1].state)
    assert again.objective == pytest.approx(first.objective, rel=1e-9)
    with pytest.raises(ouu.InputError, match=r"was Overshoot\(weight=50.0\)"):
        ouu.minimize(problem(2, risk=written["Overshoot"](5.0)), 1e-3, resume=steps[1].state)


def test_a_regret_without_a_minimum_is_refused():
    class Steep(ouu.Risk):
        def regret(self, excess):
            return 2 * excess

    with pytest.raises(ouu.InputError, match="slope of its regret"):
        ouu.estimate(problem(1, risk=Steep()), bump)


def test_the_documented_covariance_is_sampled_exactly(written):
    domain = ouu.unit_box(2, 1)
    layer = ouu.RandomField(domain, written["Cauchy"](variance=0.3, correlation_length=0.5))
    factor = layer(torch.eye(layer.dimension, dtype=torch.float64)).log()
    assert torch.allclose(factor.T @ factor, 0.3 / (1 + (torch.cdist(domain.points, domain.points) / 0.5) ** 2))


def test_materns_own_correlation_is_the_bessel_function():
    points = ouu.unit_box(2, 1).points
    assert ouu.Matern(1.3).correlation(points[:, None] - points).numpy() == pytest.approx(matern(points.numpy(), 1.3))


@pytest.mark.usefixtures("written")
def test_the_documented_point_set_is_unbiased():
    ours, reference = ouu.estimate(problem(2), bump, 3e-5, points="kronecker"), ouu.estimate(problem(2), bump, 5e-6)
    assert l2(ours, ours.gradient - reference.gradient) < 3 * ours.rmse
