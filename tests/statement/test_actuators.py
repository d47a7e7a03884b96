"""What each kind of control means, and what its results look like."""

import meshio
import numpy as np
import pytest
import torch
from common import problem, random

import ouu_torch as ouu

BY_FLUX = ouu.Equation(flux={"left": lambda control: control})


def heat(task, control):
    """∫ u where u = ∫ z / 5 if the boundary is insulated."""
    return ouu.Expectation(task, lambda u, mesh: mesh.integrate(u))(torch.as_tensor(control).double())


@pytest.mark.parametrize("source", [lambda control: control, lambda control: control * control.sign()])
@pytest.mark.parametrize(("dim", "radius"), [(1, 0.3), (2, 1e-3), (2, 0.3), (3, 0.1)])
@pytest.mark.parametrize("levels", [1, 3])
def test_a_well_has_the_integral_one_even_if_small_or_cut_by_the_boundary(levels, dim, radius, source):
    equation = ouu.Equation(reaction=lambda u: 5 * u, source=source, flux={lambda x: x[:, 0] > -1: 0.0})
    wells = ouu.Wells([[0.37] * dim, [1.0] * dim], radius)
    task = ouu.Problem(ouu.unit_box(dim, levels), equation=equation, actuator=wells)
    assert heat(task, [[1, 0], [0, 3]]).tolist() == pytest.approx([1 / 5, 3 / 5], rel=1e-9)


def test_a_small_well_gives_greens_function():
    task = ouu.Problem(ouu.unit_box(1, 3), actuator=ouu.Wells([0.3], 1e-4))
    x = task.domain.points[:, 0]
    state = ouu.ExpectedState(task)(torch.ones(1).double())
    assert torch.allclose(state, torch.minimum(0.7 * x, 0.3 * (1 - x)), atol=1e-10)


def test_a_term_gets_each_cells_own_value():
    equation = ouu.Equation(lambda control: control, source=0.0, dirichlet={"right": 1.0})
    task = ouu.Problem(ouu.unit_box(1, 2), equation=equation, actuator=ouu.PerCell())
    conductivity = 1 + random(8).abs()
    resistance = (1 / conductivity[task.points[:, 0].argsort()]).cumsum(0)
    assert torch.allclose(ouu.ExpectedState(task)(conductivity)[1:], resistance / resistance[-1])


@pytest.mark.parametrize("term", ["source", "dirichlet"])
def test_a_basis_is_the_field_that_it_adds_up_to(term):
    functions = [1.0, lambda x: x[:, 0], lambda x: x[:, 1]]
    equation, domain = ouu.Equation(**{"source": 0.0, term: lambda control: control}), ouu.unit_box(2, 3)
    coefficients = torch.tensor([1.0, -2.0, 0.5]).double()
    ours = ouu.ExpectedState(ouu.Problem(domain, equation=equation, actuator=ouu.Basis(functions)))(coefficients)
    nodal = ouu.ExpectedState(ouu.Problem(domain, equation=equation))(1 + domain.points @ coefficients[1:])
    assert torch.allclose(ours, nodal, atol=1e-12)


@pytest.mark.parametrize(("dim", "accuracy"), [(1, 1e-4), (2, 1e-3)])
def test_a_flux_control_has_its_closed_form(dim, accuracy):
    """u = z (1 − x) / a, so z = E[1/a] / 2 / (E[1/a²] / 3 + α), and on a square up to O(h²)."""
    flux = {"left": lambda control: control} | ({"top": 0.0, "bottom": 0.0} if dim == 2 else {})
    equation, inputs = ouu.Equation(lambda a: a, flux=flux), {"a": ouu.Uniform(1, 2)}
    task = ouu.Problem(
        ouu.unit_box(dim, 3), random=inputs, equation=equation, actuator=ouu.OnBoundary("left"), target=1.0, alpha=0.1
    )
    result, best = ouu.minimize(task, 1e-5), np.log(2) / 2 / (1 / 6 + 0.1)
    assert result.control.numpy() == pytest.approx(np.full(17 ** (dim - 1), best), rel=accuracy)
    assert result.control_norm == pytest.approx(best, rel=2e-4)
    assert result.objective == pytest.approx(0.5 - best * np.log(2) / 4, rel=1e-4)
    assert torch.equal(result.control_points, task.points)


def test_a_dirichlet_control_finds_the_values_of_a_harmonic_target():
    def target(x):
        return x[:, 0] * x[:, 1]

    everywhere = ouu.OnBoundary(["left", "right", "top", "bottom"])
    equation = ouu.Equation(dirichlet=lambda control: control)
    task = ouu.Problem(ouu.unit_box(2, 4), equation=equation, actuator=everywhere, target=target, alpha=0)
    result = ouu.minimize(task, 1e-8)
    assert torch.allclose(result.control, target(task.points), atol=1e-3)
    assert result.evaluations <= 25


ACTUATORS = {
    "cells": {"actuator": ouu.PerCell()},
    "basis": {"actuator": ouu.Basis([1.0, lambda x: x[:, 0]])},
    "wells": {"actuator": ouu.Wells([(0.4, 0.4), (0.6, 0.7)], 0.1)},
    "boundary": {"actuator": ouu.OnBoundary("left"), "equation": BY_FLUX},
}


@pytest.mark.parametrize("name", ACTUATORS)
def test_results_serve_as_controls_files_and_starts_on_finer_meshes(name, tmp_path):
    def task(levels):
        return ouu.Problem(ouu.unit_box(2, levels), target=1.0, alpha=1e-2, bounds=(0, 3), **ACTUATORS[name])

    result = ouu.minimize(task(2), 1e-6)
    assert result.control.shape == task(2).points.shape[:1]
    assert ouu.estimate(task(2), result).objective == pytest.approx(result.objective, rel=1e-12)
    refined = ouu.minimize(task(2), 1e-3, max_levels=6)
    finer = task(len(refined.points).bit_length() // 2 - 1)
    assert len(refined.control) == len(finer.points)
    assert refined.objective == pytest.approx(ouu.minimize(finer, 1e-6, initial=result).objective, rel=1e-3)
    result.write_vtu(tmp_path / "result.vtu")
    stored = meshio.read(tmp_path / "result.vtu")
    written = stored.cell_data["control"][0] if name == "cells" else stored.point_data["control"]
    assert np.array_equal(written, result.control if name == "cells" else result.control_field)


WELLS = ouu.Wells([(0.5, 0.5)], 0.1)
ERRORS = {
    "must be taken by the equation's `flux` or `dirichlet`": lambda: problem(1, actuator=ouu.OnBoundary("left")),
    "this mesh's names are: left": lambda: ouu.Problem(ouu.unit_box(), equation=BY_FLUX, actuator=ouu.OnBoundary("a")),
    r"does not cover the point \(2, 0.5\)": lambda: problem(1, actuator=ouu.Wells([(2, 0.5)], 0.1)),
    "points with 2 coordinates": lambda: problem(1, actuator=ouu.Wells([0.5, 0.5, 0.5], 0.1)),
    "`radius` must be a positive": lambda: problem(1, actuator=ouu.Wells([(0.5, 0.5)], 0)),
    "Drop `control_region`": lambda: problem(1, actuator=WELLS, control_region=lambda x: x[:, 0] > 0),
    "leave no control for coefficient 0": lambda: problem(1, actuator=WELLS, bounds=([2], [1])),
    "1 coefficients, not a function": lambda: ouu.estimate(problem(1, actuator=WELLS), lambda x: x[:, 0]),
    "problem's 32 points": lambda: ouu.estimate(problem(1, actuator=ouu.PerCell()), torch.ones(7)),
    "must be a list of data": lambda: problem(1, actuator=ouu.Basis([])),
    "`actuator` must be something like": lambda: problem(1, actuator=ouu.PerCell),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors_name_their_cause(message):
    with pytest.raises(ouu.InputError, match=message):
        ERRORS[message]()
