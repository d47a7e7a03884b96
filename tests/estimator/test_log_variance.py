"""The variance of log a, for diffusions in which it is known."""

import inspect
import math

import pytest
import torch
from common import program

import ouu_torch as ouu

RANDOM = {
    "k": ouu.Matern(variance=0.5, mean=-9.0),
    "m": ouu.Matern(variance=0.2),
    "n": ouu.Normal(1.0, 0.5),
    "v": ouu.Normal(0.0, [0.3, 0.4]),
    "w": ouu.Uniform(-1, 1),
    "s": ouu.Series(lambda x: torch.ones(len(x), 4), ouu.Normal(0.0, 0.5)),
}


def task(diffusion, distributions=RANDOM):
    random = {name: distributions[name] for name in inspect.signature(diffusion).parameters}
    return ouu.Problem(ouu.unit_box(2, 2), random=random, equation=ouu.Equation(diffusion=diffusion), target=1.0)


@pytest.mark.parametrize(
    ("diffusion", "variance"),
    [
        (lambda k: k.exp(), 0.5),
        (lambda k: (2 * k).exp(), 2.0),
        (lambda m: (-m).exp(), 0.2),
        (lambda m: 10**m, 0.2 * math.log(10) ** 2),
        (lambda k, m, n: (k + m + n).exp(), 0.95),
        (lambda k, m: (k.exp(), m.exp()), 0.5),
        (lambda v: v.sum(-1).exp(), 0.25),
        (lambda s: s.exp(), 1.0),
        (lambda k: k.exp().clamp(min=1e-4), 0.0),
        (lambda m: torch.where(m > 0, 100.0, 1.0), 0.0),
        (lambda w: w.exp(), 0.0),
    ],
)
def test_the_variance_of_the_logarithm(diffusion, variance):
    assert program(task(diffusion)).model.log_variance() == pytest.approx(variance, abs=1e-4)


@pytest.mark.parametrize(("variance", "heavy"), [(0.01, False), (0.2, True)])
def test_a_decimal_logarithm_can_have_a_heavy_tail(variance, heavy):
    problem = task(lambda k: 10**k, {"k": ouu.Matern(variance=variance)})
    assert ouu.estimate(problem, 1.0, 1e9).heavy_tail == heavy


@pytest.mark.parametrize(("lower", "variance"), [(1e-9, 4.0), (0.1, 0.0)])
def test_a_bound_counts_only_where_samples_meet_it(lower, variance):
    problem = ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(variance=4.0), 1.0, coefficient_bounds=(lower, None))
    assert program(problem).model.log_variance() == variance
