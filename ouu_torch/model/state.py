"""The state equation on a batch of samples, and the state's moments."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ouu_torch.model.ensemble import Draw, Ensemble, Values
from ouu_torch.model.integrand import Integrand


def state_inputs(ensemble: Ensemble, control: Tensor) -> dict[tuple[str, int], Tensor]:
    """On each level the load ∫ (z + f) φ_i (C, n, 1) for controls (C, nodes), and any boundary values."""
    problem, options = ensemble.problem, ensemble.options
    load = problem._control_masses[-1](control[..., None])
    if (source := problem._source_load()) is not None:
        load = load + source.to(load)[:, None]
    boundary = problem._boundary.values or []
    if boundary and options.edition == 1:
        boundary = problem.domain._hierarchy.inject(boundary[-1])
    named = {"load": problem.domain._hierarchy.restrict(load), "boundary": boundary}
    return {
        (name, level): x.to(options.device, options.dtype) for name, xs in named.items() for level, x in enumerate(xs)
    }


def solve_state(draw: Draw) -> Tensor:
    """u, (C, n, B)."""
    return draw.system.solve(draw.inputs["load"], draw.inputs.get("boundary"))


class State(Integrand):
    """u at the nodes."""

    nodal = frozenset({"value"})

    def quantity(self, draw: Draw) -> Values:
        return {"value": math.exp(draw.constant_variance / 2) * solve_state(draw)}


def mean_and_deviation(state: State, counts: Mapping[int, int]) -> Tensor:
    """E u and its standard deviation on the finest mesh, (2, C, nodes).

    The deviations of the levels are telescoped, not their second moments: those interpolate so badly
    where u is small that their noise would swamp the variance there.
    """
    ensemble, domain, corrections = state.ensemble, state.problem.domain, {}
    for level, count in counts.items():
        coupled, sums = level > min(counts), dict[int, Tensor]()
        for batch in ensemble.batches(level, coupled, 0, count, state.loads):
            for draw in ensemble.draws(batch, state.samples, state.inputs):
                u = state.quantity(draw)["value"].double()
                moments = torch.stack([u.sum(-1), math.exp(draw.constant_variance) * u.square().sum(-1)])
                sums[draw.level] = sums.get(draw.level, 0) + batch.counted * moments / (count * batch.shifts)
        fine, *coarse = (
            torch.stack([mean, (square - mean**2).clamp(min=0).sqrt()])
            for mean, square in ensemble.team.sum([*sums.values()])
        )
        corrections[level] = (
            fine - domain._hierarchy.transfers[level - 1].prolongation.vector(coarse[0]) if coupled else fine
        )
    mean, deviation = domain._hierarchy.telescope(corrections)
    return torch.stack([mean, deviation.clamp(min=0)])
