"""The equation with every input at its mean, linearized on the host."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.quantities.base import level_inputs
from ouu_torch.quantities.newton import residual
from ouu_torch.quantities.state import State, solve
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.equation import BatchEquation
from ouu_torch.sampling.options import Options
from ouu_torch.sampling.systems import SystemSampler
from ouu_torch.statement.statement import Statement


class Linearization(NamedTuple):
    matrix: scipy.sparse.csr_array  # ∂R/∂u, (n, n)
    response: np.ndarray  # β (n,): a smooth change δz of the control acts as the source β δz.


class NominalEquation:
    def __init__(self, statement: Statement) -> None:
        self.problem = DiscreteProblem(statement.nominal())
        self._sampler = SystemSampler(self.problem, Options(device="cpu"), keep="never")
        self._generation = self._sampler.generation(self.problem, 0, 0)

    def linearized(self, level: int, control: Tensor) -> Linearization:
        """At the state that `control` (nodes,) gives on that level."""
        inputs = level_inputs(State(), self._generation, control.cpu()[None], self._sampler.options)[level]
        batch = Batch(level, False, 1, 0, 1)
        (samples,) = self._sampler.on_meshes(batch, self._generation, [inputs.parameters], [inputs.forcing])
        state, jacobian = solve(samples)
        response = np.full(state.shape[1], self.problem.statement.terms.gain)
        if inputs.forcing.control is not None:
            change = _residual_slope(samples.equation, inputs.forcing.control, state) / samples.level.lumped_mass
            response = response - np.where(samples.level.stiffness.fixed, 0.0, change[0, :, 0].numpy())
        return Linearization(jacobian.system.matrices.to_scipy(samples.level.stiffness), response)


def _residual_slope(equation: BatchEquation, control: Tensor, state: Tensor) -> Tensor:
    """∂R/∂z · 1, where the Dirichlet values follow z. Two reverse passes make this forward derivative."""
    with torch.enable_grad():
        shift = torch.zeros((), dtype=torch.float64, device="cpu", requires_grad=True)
        varied = equation.with_control(control + shift)
        boundary = varied.boundary()
        values = residual(varied, state if boundary is None else state + (boundary - boundary.detach()))
        if not values.requires_grad:
            return torch.zeros_like(values)
        weights = torch.zeros_like(values, requires_grad=True)
        (pulled_back,) = torch.autograd.grad(values, shift, weights, create_graph=True)
        return torch.autograd.grad(pulled_back, weights)[0]
