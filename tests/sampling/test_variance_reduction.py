"""No variance reduction changes the expectation: each is held against a closed form, or against a plain estimate."""

import math

import numpy as np
import pytest
import torch
from common import bump, l2, matern, problem, sample_objective

import ouu_torch as ouu
from ouu_torch.fields.choice import AdaptiveSampler
from ouu_torch.fields.grid import Grid
from ouu_torch.model.preintegration import scale_moment, scale_rule
from ouu_torch.sampling.batches import Batch
from ouu_torch.statement.covariance import distribution_of

pytestmark = pytest.mark.filterwarnings("ignore::ouu_torch.InputWarning")
PLAIN = {
    "estimator": "qmc",
    "sampler": "circulant",
    "integrate_constant": False,
    "variance_reduction": False,
    "seed": 1,
}
FLOW = {"dirichlet": {"left": 1.0, "right": 0.0}, "no_flux": ["top", "bottom"]}


def nodes(grid):
    axes = [np.linspace(*limits) for limits in zip(grid.low, grid.high, grid.shape, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(grid.size, -1)


@pytest.mark.parametrize("cells", [(12,), (5, 4), (2, 3, 2)])
def test_every_window_of_an_embedding_has_the_exact_covariance(cells):
    grid = Grid((0,) * len(cells), (1,) * len(cells), cells)
    distribution, holder = (
        distribution_of(ouu.Matern(0.5, 1.0, 0.4), len(cells)),
        AdaptiveSampler(grid, "guided", "smooth"),
    )
    factor, sampler = (
        holder.factor(distribution, torch.device("cpu"), torch.float64, False).values,
        holder.sampler(distribution),
    )
    leading, modes = torch.eye(sampler.dimension).double().split([sampler.leading, sampler._modes], dim=1)
    windows = sampler.windowed(factor, modes).unbind(1)
    assert len(windows) > 1
    for window in windows:
        b = sampler.guided(factor, window, leading).numpy()
        assert np.abs(b @ b.T - matern(nodes(grid), 0.5, 0.4)).max() < 1e-11


@pytest.mark.parametrize("dim", [1, 2])
def test_local_means_telescope_exactly(dim):
    """Each level's distribution is that of the means which the level above hands down. The finest is the user's."""
    task = problem(3, dim=dim, field={"variance": 0.3, "correlation_length": 0.5})
    objective = sample_objective(task, task.points[:, 0], {0: 1, 1: 1, 2: 1}, integrate_constant=False)
    ((name, source),), stream = objective.sampler.inputs.fields.items(), objective.stream

    def covariance(drawn_for, level):
        sampler, scale = stream.samplers[drawn_for][name], stream.tensors[drawn_for].fields[name]
        b = source.on_grid(sampler.sample(scale.factor, torch.eye(sampler.dimension).double()), drawn_for, level, False)
        return (b @ b.T).numpy()

    assert np.abs(covariance(2, 2) - matern(nodes(source.grids[2]), 0.5, 0.5)).max() < 1e-10
    for level in (1, 2):
        assert source.is_averaged(level - 1)
        assert np.abs(covariance(level, level - 1) - covariance(level - 1, level - 1)).max() < 1e-10


@pytest.mark.parametrize(("length", "has_spots"), [(1.0, False), (0.1, True)])
def test_importance_sampling_gives_the_lognormals_moments(length, has_spots):
    task = problem(2, field={"variance": 2.0, "correlation_length": length, "cells": 8})
    objective = sample_objective(task, task.points[:, 0], {0: 1, 1: 1})
    stream, batch = objective.stream, Batch(1, True, 10, 0, 81920)
    assert bool(stream.proposal(batch).spots) == has_spots
    inputs = objective.sampler.inputs
    drawn = inputs.draw(batch, stream, stream.tensors[1])
    ((name, field),), weights = drawn.values.items(), drawn.likelihood_ratios
    field = inputs.fields[name].on_grid(field, 1, 1, False)
    assert weights.std() > 0.3
    assert weights.mean().item() == pytest.approx(1, abs=0.01)
    for power, tolerance in [(1, 0.01), (2, 0.04)]:
        mean = (torch.exp(-power * field).mean(0) * weights).mean() * scale_moment(stream.constant_variances[1], power)
        assert mean.item() == pytest.approx(math.exp(power**2), rel=tolerance)


def test_the_rule_over_the_constant_gives_the_mean_of_a_kink():
    (scales, weights), strike = scale_rule(0.5, (torch.arange(2560).double() + 0.5) / 2560), 1.7
    std, normal = math.sqrt(0.5), torch.distributions.Normal(0.0, 1.0)
    low = torch.tensor(-math.log(strike) / std, dtype=torch.float64)
    exact = math.exp(0.25) * normal.cdf(low + std) - strike * normal.cdf(low)  # Of a call on a lognormal.
    assert (weights * (scales - strike).relu()).sum(0).mean().item() == pytest.approx(exact.item(), rel=1e-5)


CASES = {
    "mean": {"field": {"variance": 1.0, "correlation_length": 0.3}},
    "spots": {"field": {"variance": 2.0, "correlation_length": 0.1}},
    "cvar": {"field": {"variance": 0.3}, "risk": ouu.CVaR(0.9, 3e-3)},
    "mean and variance": {"field": {"variance": 0.1}, "risk": ouu.MeanVariance(5.0)},
    "dirichlet": {"field": {"variance": 0.5}, **FLOW},
    "cvar with dirichlet": {"field": {"variance": 0.2}, "risk": ouu.CVaR(0.8, 0.01), **FLOW},
}


@pytest.mark.parametrize("name", CASES)
def test_all_reductions_together_agree_with_a_plain_estimate(name):
    task = problem(2, **CASES[name])
    tolerance = 0.01 * ouu.estimate(task, bump, 1.0).gradient_norm
    ours, plain = ouu.estimate(task, bump, tolerance / 2), ouu.estimate(task, bump, tolerance, **PLAIN)
    assert l2(ours, ours.gradient - plain.gradient) < 3 * math.hypot(ours.rmse, plain.rmse)
    assert abs(ours.objective - plain.objective) < 3 * math.hypot(ours.objective_rmse, plain.objective_rmse)


@pytest.mark.parametrize(("name", "tolerance"), [("mean", 3e-4), ("cvar", 1e-3), ("dirichlet", 3e-4)])
def test_an_optimum_from_few_training_samples_holds_on_plain_samples(name, tolerance):
    task = problem(2 if name == "cvar" else 3, **CASES[name])
    optimum = ouu.minimize(task, tolerance)
    plain = ouu.estimate(task, optimum, tolerance / 4, **PLAIN)
    assert plain.gradient_norm < tolerance
    assert abs(optimum.objective - plain.objective) < 3 * math.hypot(optimum.objective_rmse, plain.objective_rmse)


@pytest.mark.slow
def test_the_mean_state_has_an_honest_error_bar():
    task, squares, bars = problem(2, field={"variance": 0.5}), [], []
    exact = ouu.ExpectedState(task, samples=4096, **PLAIN)
    for seed in range(20):
        optimum = ouu.minimize(task, 3e-4, seed=seed)
        squares.append(l2(optimum, optimum.mean_state - exact(optimum.control)) ** 2)
        bars.append(optimum.mean_state_rmse**2)
    assert 0.6 < math.sqrt(sum(squares) / sum(bars)) < 1.3


@pytest.mark.parametrize(
    ("variance", "options", "heavy"), [(0.1, {}, False), (4, {}, False), (9, {}, True), (4, PLAIN, True)]
)
def test_a_heavy_tail_is_reported(variance, options, heavy):
    assert ouu.estimate(problem(2, field={"variance": variance}), bump, 1e9, **options).heavy_tail == heavy


def test_training_resumes_from_every_step_with_its_gradient_correction():
    task, steps = problem(3, field={"variance": 1.0, "correlation_length": 0.3}), []
    whole = ouu.minimize(task, 2e-4, callback=steps.append)
    corrected = [step.state for step in steps[:-1] if step.state["training"]["correction"] is not None]
    assert corrected
    for state in corrected:
        assert torch.allclose(ouu.minimize(task, 2e-4, resume=state).control, whole.control, atol=1e-7)


def test_the_adjoint_outside_the_controls_region_is_that_of_the_validation_samples(monkeypatch):
    monkeypatch.setattr("ouu_torch.optimizer.training_samples._MAX_NODES", 100)
    task = problem(3, control_region=lambda x: x[:, 0] < 0.5)
    optimum = ouu.minimize(task, 3e-5)
    assert l2(optimum, optimum.mean_adjoint - ouu.estimate(task, optimum, 5e-6, seed=1).mean_adjoint) < 4e-5


def test_importance_sampling_serves_a_constant_that_is_kept():
    task = problem(2, field={"variance": 1.0})
    kept, split = (ouu.estimate(task, bump, 1e-3, integrate_constant=x) for x in (False, True))
    assert not kept.heavy_tail
    assert l2(kept, kept.gradient - split.gradient) < 3 * math.hypot(kept.rmse, split.rmse)
