"""The tracking error Q = ½‖u − g‖² of each sample, and its adjoint q."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ouu_torch.discretization.levels import MeshLevel
from ouu_torch.discretization.problem import DiscreteProblem, Target
from ouu_torch.quantities.base import Quantity, Values
from ouu_torch.quantities.state import control_gradient, solve
from ouu_torch.sampling.options import Options
from ouu_torch.sampling.systems import BatchOnMesh
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.risk import Regret, derivatives


def tracking_error(samples: BatchOnMesh, state: Tensor, own: Target) -> tuple[Tensor, Tensor]:
    """Q = ½ uᵀMu − uᵀb + ½‖g‖² (C, B), and ∂Q/∂u (C, n, B).

    A constant c ~ N(0, τ) in Z scales u by e^−c. Its expectation is taken here, by E e^−kc = e^(k²τ/2).
    The three terms cancel as u nears g, so they are always in float64.
    """
    dtype, state, tau = state.dtype, state.double(), samples.constant_variance
    target = math.exp(tau / 2) * own.load
    residual = torch.add(-target, samples.level.observed_mass(state), alpha=math.exp(2 * tau))
    twice = (state * residual).sum(-2) - (target.mT @ state).squeeze(-2) + own.norm
    return twice / 2, residual.to(dtype)


class Tracking(Quantity[Target]):
    """The `loss` Q and its gradient in L², which for a plain source is the `adjoint` q."""

    measured = "adjoint"
    nodal = frozenset({"adjoint", "curved adjoint"})

    def __init__(self, problem: DiscreteProblem, options: Options) -> None:
        self._problem, self._options = problem, options

    def own_inputs(self, level: int) -> Target:
        load, norm = (self._problem.nodal_targets if self._options.nodal_target else self._problem.targets)[level]
        return Target(load.to(self._options.device), norm.to(self._options.device))

    def evaluate(self, samples: BatchOnMesh, own: Target) -> Values:
        solution = solve(samples)
        loss, by_state = tracking_error(samples, solution.state, own)
        return {"loss": loss, "adjoint": control_gradient(samples.equation, solution, by_state)}

    def mass(self, level: MeshLevel) -> SparseMap:
        return level.control_mass


class TrackingRegret(Tracking):
    """Under a risk: the `loss` v(Q − t) and its `adjoint` v′(Q − t) q, and what tells the error that t brings.

    Attributes:
        drift: E v″q / E v″ on each level, which is how far an error in E v′, and so in t, moves the gradient.
    """

    def __init__(self, problem: DiscreteProblem, options: Options, threshold: Tensor, regret: Regret) -> None:
        super().__init__(problem, options)
        self._threshold, self._regret = threshold, regret
        self.drift: list[Tensor] = []

    def evaluate(self, samples: BatchOnMesh, own: Target) -> Values:
        plain = super().evaluate(samples, own)
        excess, adjoint = plain["loss"] - self._threshold[:, None], plain["adjoint"]
        slope, curvature = derivatives(self._regret, excess)
        return {
            "loss": self._regret(excess),
            "slope": slope,
            "curvature": curvature,
            "adjoint": slope[:, None].to(adjoint) * adjoint,
            "curved adjoint": curvature[:, None].to(adjoint) * adjoint,
        }

    def squared_error(self, level: MeshLevel, deviations: Mapping[str, Tensor]) -> Tensor:
        error = deviations["adjoint"] - self.drift[level.number] * deviations["slope"][:, None]
        return self.squared_norm(level, error)
