"""The distributions of the random inputs, seen through the state: −u″ = 0 with u = ξ on the boundary gives u = ξ."""

import math

import pytest
import scipy.stats
import torch

import ouu_torch as ouu
from ouu_torch.sampling.random_inputs import _shared_out


def mean_of(function, inputs, levels=2, samples=512, **options):
    """E function(inputs) at the left end."""
    equation = ouu.Equation(source=0.0, dirichlet={"left": function})
    layer = ouu.ExpectedState(
        ouu.Problem(ouu.unit_box(1, levels), random=inputs, equation=equation), samples=samples, **options
    )
    return layer(0 * layer.problem.points[:, 0])[0].item()


@pytest.mark.parametrize(
    ("distribution", "truth"),
    [
        (ouu.Normal(1, 2), scipy.stats.norm(1, 2)),
        (ouu.Normal(1, 2, cut=1.5), scipy.stats.truncnorm(-1.5, 1.5, 1, 2)),
        (ouu.Uniform(-1, 3), scipy.stats.uniform(-1, 4)),
    ],
)
def test_moments(distribution, truth):
    assert mean_of(lambda c: c, {"c": distribution}) == pytest.approx(truth.moment(1), rel=3e-3)
    assert mean_of(lambda c: c**2, {"c": distribution}) == pytest.approx(truth.moment(2), rel=5e-3)


def test_components_and_inputs_are_independent():
    inputs = {
        "v": ouu.Uniform([0, 1], [2, 5]),
        "a": ouu.Matern(1.5, 0.3, 0.5, mean=1.0),
        "b": ouu.Matern(0.5, 0.2, 0.5, mean=lambda x: 2 + x[:, 0]),
    }
    assert mean_of(lambda v, a, b: v[..., 0] * v[..., 1] * a * b, inputs) == pytest.approx(6, rel=5e-3)
    assert mean_of(lambda v, a, b: (a - b) ** 2 + 0 * v[..., 0], inputs) == pytest.approx(1.5, rel=5e-3)


def test_a_series_has_the_variance_of_its_modes():
    series = ouu.Series(lambda x: torch.cos(x * torch.arange(1, 4)) * torch.tensor([0.1, 1, 0.5]), ouu.Uniform(-1, 1))
    assert mean_of(lambda s: s**2, {"s": series}) == pytest.approx(1.26 / 3, rel=2e-3)


def test_each_inputs_leading_normals_come_first():
    columns = _shared_out(torch.arange(703.0)[None], {"field": 400, "vector": 3, "other": 300})
    assert [x[0, :4].tolist() for x in columns.values()] == [[0, 3, 6, 9], [1, 4, 7], [2, 5, 8, 10]]
    assert sorted(torch.cat(list(columns.values()), 1)[0].tolist()) == list(range(703))


def test_all_inputs_are_coupled_across_levels():
    modes = lambda x: torch.sin(math.pi * x[:, :1] * torch.arange(1, 6)) / torch.arange(1, 6) ** 2  # noqa: E731
    inputs = {
        "k": ouu.Matern(2.5, 0.2),
        "f": ouu.Matern(2.5, 1.0),
        "s": ouu.Series(modes, ouu.Normal()),
        "c": ouu.Normal(),
    }
    equation = ouu.Equation(lambda k, s: (k + s / 3).exp(), (lambda c: c,), source=lambda f: f)
    task = ouu.Problem(ouu.unit_box(1, 5), random=inputs, equation=equation)
    layer = ouu.ExpectedState(task, samples=8, estimator="mlmc")
    layer(0 * task.points[:, 0])
    variances = [level.variance for level in layer.levels]
    assert variances[4] < variances[1] / 500 < variances[0] / 5000


def test_an_input_that_no_term_takes_is_left_out_with_a_warning():
    with pytest.warns(ouu.InputWarning, match="No term takes the random input 'd'"):
        assert mean_of(lambda c: c, {"c": ouu.Normal(2, 0), "d": ouu.Matern()}, samples=1) == pytest.approx(2)
