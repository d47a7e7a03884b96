"""The state equation on a batch of samples, and the state's moments."""

import math

from torch import Tensor

from ouu_torch.model.ensemble import Draw, Ensemble, Values
from ouu_torch.model.integrand import Integrand


def state_inputs(ensemble: Ensemble, control: Tensor) -> dict[tuple[str, int], Tensor]:
    """On each level the load ∫ (z + f) φ_i (C, n, 1) for controls (C, nodes), and any boundary values."""
    problem, options = ensemble.problem, ensemble.options
    load = problem._control_masses[-1](control[..., None])
    if (source := problem._source_load()) is not None:
        load = load + source.to(load)[:, None]
    named = {"load": problem.domain._restrict(load), "boundary": problem._boundary.values or []}
    return {
        (name, level): x.to(options.device, options.dtype) for name, xs in named.items() for level, x in enumerate(xs)
    }


def solve_state(draw: Draw) -> Tensor:
    """u, (C, n, B)."""
    return draw.system.solve(draw.inputs["load"], draw.inputs.get("boundary"))


class StateMoments(Integrand):
    """E u and E u² at the nodes."""

    nodal = frozenset({"value", "square"})

    def quantity(self, draw: Draw) -> Values:
        state, tau = solve_state(draw), draw.constant_variance
        return {"value": math.exp(tau / 2) * state, "square": math.exp(2 * tau) * state**2}
