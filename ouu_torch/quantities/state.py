"""The state u of each sample."""

import math

from torch import Tensor

from ouu_torch.quantities.base import LevelInputs, Own, Quantity, Values
from ouu_torch.sampling.systems import BatchOnMesh


def solve_state(samples: BatchOnMesh, inputs: LevelInputs[Own]) -> Tensor:
    """u, (C, n, B)."""
    return samples.system.solve(inputs.load, inputs.boundary)


class State(Quantity[None]):
    """u at the nodes. A constant c ~ N(0, τ) that was split off Z scales it by e^−c, whose mean is e^(τ/2)."""

    nodal = frozenset({"value"})

    def own_inputs(self, level: int) -> None:
        return None

    def evaluate(self, samples: BatchOnMesh, inputs: LevelInputs[None]) -> Values:
        return {"value": math.exp(samples.constant_variance / 2) * solve_state(samples, inputs)}
