import numpy as np
import pytest
import torch
from common import matern, random
from hypothesis import given
from hypothesis import strategies as st

import ouu_torch as ouu
from ouu_torch.fields.choice import AdaptiveSampler
from ouu_torch.fields.grid import Grid
from ouu_torch.statement.covariance import distribution_of

CPU = torch.device("cpu")
SAMPLERS = [("circulant", "minimal"), ("circulant", "smooth"), ("guided", "smooth"), ("dense", "smooth")]


def nodes(grid):
    axes = [np.linspace(*limits) for limits in zip(grid.low, grid.high, grid.shape, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(grid.size, -1)


def matrix(field, grid, kind="auto", padding="smooth", split=False):
    """B, as the Jacobian of the sampler, and the factor."""
    holder, distribution = AdaptiveSampler(grid, kind, padding), distribution_of(field, len(grid.cells))
    factor, sampler = holder.factor(distribution, CPU, torch.float64, split), holder.sampler(distribution)
    normals = torch.zeros(grid.size, sampler.dimension, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(sampler.sample(factor.values, normals).trace(), normals)[0].numpy(), factor


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize(("kind", "padding"), SAMPLERS)
@pytest.mark.parametrize(("nu", "length"), [(0.02, 1), (0.5, 1), (1.3, 0.4), (2.5, 1), (30, 0.3), (np.inf, 0.5)])
def test_samplers_are_exact(nu, length, kind, padding, split):
    grid = Grid((0, 0), (1, 1), (4, 4))
    b, factor = matrix(ouu.Matern(nu, correlation_length=length), grid, kind, padding, split)
    assert np.abs(b @ b.T + factor.constant - matern(nodes(grid), nu, length)).max() < 1e-12
    assert (factor.constant > 0) == split


@given(
    axes=st.lists(st.tuples(st.integers(1, 3), st.floats(0.5, 3), st.floats(0.01, 0.6)), min_size=1, max_size=3),
    nu=st.floats(0.05, 3),
    sampler=st.sampled_from(SAMPLERS),
)
def test_samplers_are_exact_on_any_box_with_any_lengths(axes, nu, sampler):
    cells, high, lengths = zip(*axes, strict=True)
    grid = Grid((-0.5,) * len(cells), high, cells)
    b, _ = matrix(ouu.Matern(nu, correlation_length=lengths), grid, *sampler)
    assert np.abs(b @ b.T - matern(nodes(grid), nu, lengths)).max() < 1e-12


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_the_default_sampler_is_exact_at_full_size(nu):
    grid = Grid((0, 0), (1, 1), (64, 64))
    holder, distribution = AdaptiveSampler(grid, "auto", "smooth"), distribution_of(ouu.Matern(nu), 2)
    factor, picked = holder.factor(distribution, CPU, torch.float64, True), [0, 64, 2112, 3000, 4224]
    normals = torch.zeros(5, holder.sampler(distribution).dimension, dtype=torch.float64, requires_grad=True)
    (rows,) = torch.autograd.grad(holder.sampler(distribution).sample(factor.values, normals)[picked].trace(), normals)
    assert np.abs((rows @ rows.T).numpy() + factor.constant - matern(nodes(grid)[picked], nu)).max() < 1e-11


@pytest.mark.parametrize(("kind", "padding"), SAMPLERS)
def test_leading_normals_carry_the_most_variance(kind, padding):
    grid = Grid((0, 0), (1, 1), (8, 8))
    b, _ = matrix(ouu.Matern(1.5, correlation_length=0.5), grid, kind, padding)
    shares = (b**2).sum(0)
    blocks = [part.mean() for part in np.split(shares, [1, 4, 16, 64])]
    assert blocks == sorted(blocks, reverse=True)
    if kind == "dense":
        principal = np.linalg.eigvalsh(b @ b.T)[::-1]
        assert shares[:10].sum() > 0.99 * principal[:10].sum()


def test_interpolation_reproduces_multilinear_functions():
    grid, points = (
        Grid((0, -1, 2), (1, 1, 5), (2, 3, 4)),
        random(50, 3).sigmoid().numpy() * [1, 2, 3] + [0, -1, 2],
    )

    def function(x):
        return (1 + x[:, 0]) * (2 - x[:, 1]) * (3 + x[:, 2])

    assert np.allclose(grid.interpolation(points).matrix @ function(nodes(grid)), function(points))
