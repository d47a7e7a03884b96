"""The parts of the Jacobian ∂R/∂u that come from terms which take the state. Autograd gives each term's slopes."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.transport import Coefficients
from ouu_torch.statement.residual import Density
from ouu_torch.statement.terms import GRADIENT
from ouu_torch.steady.equation import BatchEquation


def reaction_slopes(equation: BatchEquation, u: Tensor, densities: Sequence[Density] | None = None) -> Tensor | None:
    """The diagonal derivative by u of some `densities`, by default all. It has a graph if gradients are enabled."""
    parts, keeps_graph = [], torch.is_grad_enabled()
    for density in equation.terms.densities if densities is None else densities:
        if "u" in density.term.depends:
            with torch.enable_grad():
                state = equation.at_corners(density, u.detach())
                state["u"] = state["u"].clone().requires_grad_()
                (values,) = equation.values(density.term, density.place, state, checked=False)
                slope = _slope(values, state["u"], state["u"].shape, keeps_graph)
            parts.append(equation.integrated(density, slope))
    return sum(parts[1:], parts[0]) if parts else None


def density_derivative(equation: BatchEquation, u: Tensor) -> Matrices | None:
    """The densities' derivative through ∇u, without a graph."""
    parts = []
    for density in equation.terms.densities:
        if GRADIENT in density.term.depends:
            with torch.enable_grad():
                state = equation.at_corners(density, u.detach())
                state[GRADIENT] = state[GRADIENT].clone().requires_grad_()
                (values,) = equation.values(density.term, density.place, state, checked=False)
                slopes = density.sign * _gradient_slope(values, state[GRADIENT])
            rule, corners = equation.place(density.place).cell_corner_rule, equation.level.mesh.dim + 1
            for axis, slope in enumerate(slopes.unbind(-1)):
                by_cell = rule(slope.movedim(0, -3).flatten(-3, -2)).unflatten(-2, (corners, -1))
                parts.append(equation.level.transport.chained(by_cell, axis))
    return reduce(added, parts) if parts else None


def transport_derivative(equation: BatchEquation, u: Tensor) -> Matrices:
    """The transport's derivative through its coefficients, without a graph."""
    transport, slopes = equation.level.transport, dict[int | None, Coefficients]()
    with torch.enable_grad():
        state = {name: x.clone().requires_grad_() for name, x in equation.on_cells(u.detach()).items()}
        coefficients = equation.coefficients(state, checked=False)
        if "u" in state:
            means = state["u"]
            slopes[None] = Coefficients(*([_slope(x, means, means.shape) for x in own] for own in coefficients))
        if GRADIENT in state:
            by_gradient = [[_gradient_slope(x, state[GRADIENT]) for x in own] for own in coefficients]
            for axis in range(equation.level.mesh.dim):
                slopes[axis] = Coefficients(*([x[..., axis] for x in own] for own in by_gradient))
    detached = Coefficients(*([x.detach() for x in own] for own in coefficients))
    return reduce(added, (transport.chained(transport.derivative(detached, x, u), axis) for axis, x in slopes.items()))


def added(first: Matrices, second: Matrices) -> Matrices:
    def add(a: Tensor | None, b: Tensor | None) -> Tensor | None:
        return a if b is None else b if a is None else a + b

    return Matrices(first.weights + second.weights, add(first.skew, second.skew), add(first.diagonal, second.diagonal))


def _slope(values: Tensor, variable: Tensor, sites: torch.Size, keeps_graph: bool = False) -> Tensor:
    """The derivative of pointwise `values`, which broadcast to the shape `sites`, in the variable's shape."""
    if not values.requires_grad:
        return torch.zeros_like(variable)
    total = values.expand(np.broadcast_shapes(values.shape, sites)).sum()
    return torch.autograd.grad(total, variable, retain_graph=True, create_graph=keeps_graph, materialize_grads=True)[0]


def _gradient_slope(values: Tensor, gradient: Tensor) -> Tensor:
    """By ∇u (..., d). Its length has no slope where u is flat, as it is at the start of Newton's method."""
    slope = _slope(values, gradient, gradient.shape[:-1])
    return slope.where(slope.isfinite() | gradient.any(-1, keepdim=True), 0.0)
