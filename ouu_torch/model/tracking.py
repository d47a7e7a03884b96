"""The tracking error Q = ½‖u − g‖² of each sample."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ouu_torch.fem.data import nodal_values
from ouu_torch.model.coefficients import Inputs, Samples
from ouu_torch.model.ensemble import Draw, Ensemble, Values
from ouu_torch.model.integrand import Integrand
from ouu_torch.model.state import solve_state
from ouu_torch.risk import Regret
from ouu_torch.sparse import SparseMap


class Tracking(Integrand):
    """The loss v(Q − t) and its adjoint v′(Q − t) q. For the mean, v is the identity and t is zero."""

    measured = "adjoint"
    nodal = frozenset({"adjoint", "curved adjoint"})

    def __init__(self, ensemble: Ensemble, samples: Samples, inputs: Inputs) -> None:
        super().__init__(ensemble, samples, inputs)
        self.regret: Regret | None = None
        self.threshold = torch.zeros(self.loads, dtype=torch.float64, device=ensemble.options.device)
        # E v″q / E v″ on each level: how far an error in E v′, and so in t, moves the gradient.
        self.drift: list[Tensor] | None = None

    def error(self, draw: Draw) -> tuple[Tensor, Tensor]:
        """Q = ½ uᵀMu − uᵀb + ½‖g‖² (C, B), and ∂Q/∂u (C, n, B).

        A constant c ~ N(0, τ) in Z scales u by e^−c. Its expectation is taken here, by E e^−kc = e^(k²τ/2).
        The three terms cancel as u nears g, so they are always in float64.
        """
        state, tau = solve_state(draw).double(), draw.constant_variance
        target = math.exp(tau / 2) * draw.inputs["target"]
        residual = torch.add(-target, self.problem._observed_masses[draw.level](state), alpha=math.exp(2 * tau))
        twice = (state * residual).sum(-2) - (target.mT @ state).squeeze(-2) + draw.inputs["target norm"]
        return twice / 2, residual.to(self.ensemble.options.dtype)

    def quantity(self, draw: Draw) -> Values:
        loss, residual = self.error(draw)
        adjoint = draw.system.solve(residual)
        if self.regret is None:
            return {"loss": loss, "adjoint": adjoint}
        regret, slope, curvature = self.regret(loss - self.threshold[:, None])
        nodal = {
            "adjoint": slope[:, None].to(adjoint) * adjoint,
            "curved adjoint": curvature[:, None].to(adjoint) * adjoint,
        }
        return {"loss": regret, "slope": slope, "curvature": curvature, **nodal}

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        error = deviations["adjoint"]
        if self.drift is not None:
            error = error - self.drift[level] * deviations["slope"][:, None]
        return self.squares(level, error)

    def mass(self, level: int) -> SparseMap:
        return self.problem._control_masses[level]


def target_inputs(ensemble: Ensemble, target: Any = None) -> dict[tuple[str, int], Tensor]:
    """On each level b = ∫ g φ_i (C or 1, n, 1) and ‖g‖² (C or 1, 1)."""
    problem, options = ensemble.problem, ensemble.options
    domain, target = problem.domain, problem.target if target is None else target

    def column(nodal: Tensor) -> Tensor:
        return nodal.to(options.device).reshape(-1, nodal.shape[-1], 1)

    if options.nodal_target:
        values = domain._hierarchy.inject(column(nodal_values("target", target, domain._finest, batch=True)))
        loads = [mass(g) for mass, g in zip(problem._observed_masses, values, strict=True)]
        norms = [(g * load).sum(-2) for g, load in zip(values, loads, strict=True)]
    else:
        load, norm = problem._target_load(target)
        loads, norms = (
            domain._hierarchy.restrict(column(load)),
            [norm.to(options.device).reshape(-1, 1)] * len(domain._hierarchy),
        )
    named = {"target": loads, "target norm": norms}
    return {(name, level): x for name, xs in named.items() for level, x in enumerate(xs)}


class Losses:
    """This process's samples of Q with their signed multilevel weights: two numbers a sample and control."""

    @torch.no_grad()
    def __init__(self, tracking: Tracking, counts: Mapping[int, int]) -> None:
        ensemble, losses, weights = tracking.ensemble, [], []
        for level, count in counts.items():
            for batch in ensemble.batches(level, level > min(counts), 0, count, tracking.loads):
                for sign, draw in zip((1, -1), ensemble.draws(batch, tracking.samples, tracking.inputs), strict=False):
                    losses.append(tracking.error(draw)[0])
                    weights.append(torch.full_like(losses[-1][0], batch.counted * sign / (count * batch.shifts)))
        self._team, self.losses, self._weights = ensemble.team, torch.cat(losses, -1), torch.cat(weights)

    def average(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        parts = zip(self.losses.split(2**14, -1), self._weights.split(2**14), strict=True)
        return self._team.sum([torch.stack([function(q) @ weights for q, weights in parts]).sum(0)])[0]

    def bounds(self) -> tuple[Tensor, Tensor]:
        low, high = self._team.max(torch.stack([-self.losses.amin(-1), self.losses.amax(-1)]))
        return -low, high
