"""The tracking error Q = ½‖u − g‖² of each sample."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ouu_torch.fem.data import nodal_values
from ouu_torch.model.coefficients import Inputs, Samples
from ouu_torch.model.ensemble import Draw, Ensemble, Values
from ouu_torch.model.state import solve_state


def tracking_error(ensemble: Ensemble, draw: Draw) -> tuple[Tensor, Tensor]:
    """∂Q/∂u (C, n, B) and Q = ½ uᵀMu − uᵀb + ½‖g‖² (C, B).

    A constant c ~ N(0, τ) in Z scales u by e^−c. Its expectation is taken here, by E e^−kc = e^(k²τ/2).
    """
    state, tau = solve_state(draw), draw.constant_variance
    target = math.exp(tau / 2) * draw.inputs["target"]
    weighted = ensemble.problem._observed_masses[draw.level](state)
    residual = torch.add(-target, weighted, alpha=math.exp(2 * tau))
    loss = (state * residual).sum(-2) - (target.mT @ state).squeeze(-2) + draw.inputs["target norm"]
    return residual, loss / 2


def target_inputs(ensemble: Ensemble, target: Any = None) -> dict[tuple[str, int], Tensor]:
    """On each level b = ∫ g φ_i (C or 1, n, 1) and ‖g‖² (C or 1, 1)."""
    problem, options = ensemble.problem, ensemble.options
    domain, target = problem.domain, problem.target if target is None else target

    def column(nodal: Tensor) -> Tensor:
        return nodal.to(options.device).reshape(-1, nodal.shape[-1], 1)

    if options.nodal_target:
        values = domain._inject(column(nodal_values("target", target, domain._meshes[-1], batch=True)))
        loads = [mass(g) for mass, g in zip(problem._observed_masses, values, strict=True)]
        norms = [(g * load).sum(-2) for g, load in zip(values, loads, strict=True)]
    else:
        load, norm = problem._target_load(target)
        loads, norms = (
            domain._restrict(column(load)),
            [norm.to(options.device).reshape(-1, 1)] * domain.levels,
        )
    named = {"target": loads, "target norm": norms}
    return {(name, level): x.to(options.dtype) for name, xs in named.items() for level, x in enumerate(xs)}


class Losses:
    """This process's samples of Q with their signed multilevel weights: two numbers a sample and control."""

    @torch.no_grad()
    def __init__(self, ensemble: Ensemble, samples: Samples, inputs: Inputs, counts: Mapping[int, int]) -> None:
        inputs = {key: x.detach() for key, x in {**samples.inputs, **inputs}.items()}
        loads = len(inputs["load", max(counts)])

        def quantity(draw: Draw) -> Values:
            return {"loss": tracking_error(ensemble, draw)[1].double()}

        losses, weights = [], []
        for level, count in counts.items():
            for batch in ensemble.batches(level, level > min(counts), 0, count, loads):
                for sign, values in zip((1, -1), ensemble.values(quantity, batch, samples, inputs), strict=False):
                    losses.append(values["loss"])
                    weights.append(torch.full_like(losses[-1][0], batch.counted * sign / (count * batch.shifts)))
        self._team, self.losses, self._weights = ensemble.team, torch.cat(losses, -1), torch.cat(weights)

    def average(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        parts = zip(self.losses.split(2**14, -1), self._weights.split(2**14), strict=True)
        return self._team.sum([torch.stack([function(q) @ weights for q, weights in parts]).sum(0)])[0]

    def bounds(self) -> tuple[Tensor, Tensor]:
        low, high = self._team.max(torch.stack([-self.losses.amin(-1), self.losses.amax(-1)]))
        return -low, high
