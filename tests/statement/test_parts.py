"""Named parts and zones: as boundary conditions, as data, and in a run's summary."""

import math

import meshio
import numpy as np
import pytest
import skfem
import torch
from commands import call, result
from gmsh_models import plate

import ouu_torch as ouu

CERTAIN = ouu.Matern(variance=0)


def halves(levels=2):
    mesh = skfem.MeshTri().refined(2).with_subdomains({"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] > 0.5})
    return ouu.mesh_domain(mesh.with_boundaries({"river": lambda x: x[0] == 0.5}, boundaries_only=False), levels)


def walls(x):
    return (x[:, 0] > 0) & (x[:, 0] < 1)


def state(domain, source=0.0, **conditions):
    ones = torch.ones(len(domain.points), dtype=torch.float64)
    return ouu.Solve(domain, **conditions)(ones, source * ones)


def test_an_inner_line_holds_its_value_through_refinement():
    domain = halves(3)
    hat = 1 - (2 * domain.points[:, 0] - 1).abs()
    assert torch.allclose(state(domain, dirichlet={"river": 1.0}, no_flux=walls), hat)


def test_a_single_point_anchors_a_domain_without_flux():
    domain = ouu.mesh_domain(plate(0.1), 2)
    assert torch.allclose(
        state(domain, dirichlet={"well": 7.0}, no_flux=lambda x: x[:, 0] > -1), torch.tensor(7.0).double()
    )


def test_a_zone_gives_values_to_the_boundary_along_it():
    domain = halves()
    assert torch.allclose(
        state(domain, dirichlet={"west": 1.0, "east": 3.0}, no_flux=walls), 1 + 2 * domain.points[:, 0]
    )


def test_two_conductivities_in_series():
    field = ouu.Matern(variance=0, mean={"west": 0.0, "east": math.log(3)})
    task = ouu.Problem(halves(), field, 0.0, dirichlet=lambda x: x[:, 0], no_flux=walls)
    x = task.points[:, 0]
    assert torch.allclose(ouu.ExpectedState(task)(0 * x), torch.where(x < 0.5, 1.5 * x, 0.5 + x / 2))


def test_targets_sources_and_bounds_by_zone():
    task = ouu.Problem(halves(), CERTAIN, {"west": 2.0, "east": lambda x: x[:, 1]})
    assert ouu.estimate(task, 0.0).objective == pytest.approx((2 + 1 / 6) / 2)
    task = ouu.Problem(halves(4), CERTAIN, 0.0, source={"east": 8.0}, no_flux=walls)
    x = task.points[:, 0]
    assert torch.allclose(ouu.ExpectedState(task)(0 * x), x - 4 * (x - 0.5).clamp(min=0) ** 2, atol=2e-3)
    control = ouu.minimize(ouu.Problem(halves(4), CERTAIN, 1.0, bounds=(None, {"west": 1.0}))).control
    assert control[x <= 0.5].max() == 1 < control.max()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"target": {"west": 1.0}}, "`target` has no value at .* in 'east'"),
        ({"field": ouu.Matern(mean={"east": 1.0})}, "`mean` has no value at .* in 'west'"),
        ({"target": {"north": 1.0}}, "names are: west, east"),
        ({"observed_region": "river"}, "another dimension"),
        ({"no_flux": "river"}, "no facet on the boundary"),
    ],
)
def test_a_missing_or_unfit_name_is_refused(arguments, cause):
    with pytest.raises(ouu.InputError, match=cause):
        ouu.estimate(ouu.Problem(halves(), **({"field": CERTAIN, "target": 1.0} | arguments)), 0.0)


def test_refinement_follows_a_second_order_boundary():
    def circle(angles):
        return np.column_stack([np.cos(angles), np.sin(angles)])

    k, step = np.arange(12), math.pi / 6
    points = np.vstack([[0, 0], circle(k * step), circle(k * step) / 2, circle((k + 0.5) * step)])
    cells = np.column_stack([0 * k, 1 + k, 1 + (k + 1) % 12, 13 + k, 25 + k, 13 + (k + 1) % 12])
    domain = ouu.mesh_domain(meshio.Mesh(points, [("triangle6", cells)]), 7)
    assert torch.allclose(state(domain, 1.0), (1 - domain.points.square().sum(1)) / 4, atol=3e-4)


def test_a_run_lists_the_parts_that_it_uses(tmp_path, capsys):
    arguments = [f"problem.domain.mesh={plate(0.1)}", "problem.levels=1", "problem.dirichlet={river:1,well:2}"]
    arguments += ["problem.no_flux=left", "problem.field.mean={west:0,east:-1}", "estimator.tolerance=1e-2"]
    assert call("gradient", *arguments, f"hydra.run.dir={tmp_path}") == 0
    parts = {part.pop("name"): part for part in result(tmp_path)["parts"]}
    assert parts["left"] == {"use": "no_flux", "length": pytest.approx(1)}
    assert parts["river"] == {"use": "dirichlet", "length": pytest.approx(0.4**0.5)}
    assert parts["well"] == {"use": "dirichlet", "points": 1}
    assert parts["east"] == {"use": "mean", "area": pytest.approx(1)}
    assert parts["the rest of the boundary, at 0"]["length"] == pytest.approx(5 + 0.4 * math.pi, rel=0.01)
    assert "length 0.632456" in capsys.readouterr().out
