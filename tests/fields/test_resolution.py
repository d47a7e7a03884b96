"""Field grids resolve the correlation length, or say what is lost."""

import math
import warnings

import pytest
import torch
from common import problem, random

import ouu_torch as ouu
from ouu_torch.fields.dense import Dense
from ouu_torch.fields.resolution import lost_share
from ouu_torch.statement.covariance import distribution_of

pytestmark = pytest.mark.filterwarnings("error::ouu_torch.InputWarning")


def variance(domain, field):
    """Of log a at the nodes, exactly for a small variance, relative to the field's."""
    layer = ouu.RandomField(domain, field)
    return layer(torch.eye(layer.dimension, dtype=torch.float64)).log().square().sum(0).mean().item() / field.variance


def test_a_short_correlation_length_gets_a_finer_grid():
    assert variance(ouu.box([(0, 1000)], 125, 4), ouu.Matern(1.5, 1e-4, 4.0)) > 0.97


def test_a_length_inside_a_users_correlation_counts_too():
    field = ouu.Stationary(lambda lag: torch.exp(-(lag[..., 0] / 0.005).square()), 1e-4)
    assert variance(ouu.unit_box(1, 9), field) > 0.97


def test_flat_cells_get_the_grid_of_the_same_box():
    box = ouu.box([(0, 1000), (0, 10)], (8, 16), 1)
    domain = ouu.mesh_domain((box.points.numpy(), box.cells.numpy()), 3)
    layer = ouu.RandomField(domain, ouu.Matern(1.5, 1.0, (300, 0.5)))
    assert layer(random(400, layer.dimension)).log().square().mean().item() == pytest.approx(1, abs=0.08)


def test_the_lost_share_of_an_exponential_covariance():
    assert lost_share(distribution_of(ouu.Matern(0.5, 1.0, 2.0), 1), torch.tensor([1.0]).numpy()) == pytest.approx(
        -math.expm1(-0.5) / 3
    )


@pytest.mark.parametrize(
    ("levels", "cells", "remedy"), [(9, 64, r"set the field's `cells` to \[2048\]"), (4, None, "or raise `levels`")]
)
def test_a_grid_or_mesh_that_is_too_coarse_warns_and_its_remedy_works(levels, cells, remedy):
    with pytest.warns(ouu.InputWarning, match=rf"3\d% of the variance .* is lost.*{remedy}"):
        ouu.estimate(problem(levels, dim=1, field={"correlation_length": 0.004, "cells": cells}), 0.0, 1.0)
    ouu.estimate(problem(10, dim=1, field={"correlation_length": 0.004, "cells": cells and 2048}), 0.0, 1.0)


def test_the_size_limit_warns(monkeypatch):
    monkeypatch.setitem(ouu.fields.resolution._MAX_CELLS, 1, 128)
    with pytest.warns(ouu.InputWarning, match="size limit"):
        ouu.RandomField(ouu.unit_box(1, 10), ouu.Matern(correlation_length=0.004))


def test_a_nugget_in_float32_is_accepted_and_not_called_lost():
    field = ouu.Stationary(lambda lag: 0.7 * (-lag.norm(dim=-1)).exp() + 0.3 * (lag.norm(dim=-1) == 0), 1.0)
    assert variance(ouu.unit_box(2, 2), field) == pytest.approx(1, abs=1e-6)


def test_a_stored_layer_keeps_its_grid_while_the_length_is_learnt():
    def layer():
        length = torch.nn.Parameter(torch.tensor(0.02).double())
        return ouu.ExpectedLoss(problem(8, dim=1, field={"correlation_length": length}), samples=1)

    first, second, control = layer(), layer(), torch.ones(513).double()
    with torch.no_grad(), warnings.catch_warnings():
        first.problem.field.correlation_length *= 1.9
        value = first(control)
        second.load_state_dict(first.state_dict())
        assert second(control) == value


def test_a_mesh_of_63_cells_keeps_the_fields_roughness():
    """Neighbours have E (Z − Z′)² = 2 (1 − exp(−h/λ)), of which a grid of 64 cells keeps about two thirds."""
    sample = ouu.RandomField(ouu.box([(0, 1), (0, 1)], cells=63, levels=1), ouu.Matern(0.5, 1.0, 0.5))
    normals = torch.randn(16, sample.dimension, generator=torch.Generator().manual_seed(0))
    steps = sample(normals).log().view(16, 64, 64).diff()
    assert 0.55 < steps.square().mean() / (2 * -math.expm1(-2 / 63)) < 1


def test_reading_the_dimension_does_not_factor_the_field_again(monkeypatch):
    sample = ouu.RandomField(ouu.unit_box(2, 2), ouu.Matern())
    first = sample(torch.ones(sample.dimension))
    monkeypatch.delattr(Dense, "factor")
    assert torch.equal(sample(torch.ones(sample.dimension)), first)
