"""A quantity of the PDE's samples, and the tensors that it depends on."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Generic, TypeVar

from torch import Tensor

from ouu_torch.discretization.ladder import Ladder
from ouu_torch.sampling.equation import Forcing
from ouu_torch.sampling.generation import Generation, Parameters
from ouu_torch.sampling.options import Options
from ouu_torch.sampling.systems import BatchOnMesh

Own = TypeVar("Own")
Values = dict[str, Tensor]
"""By name, (C, ..., B) for C controls and B samples, or (C, ..., nodes, B) for a field."""

MOMENTS = ("state", "square", "unit")
"""These values are not subtracted. The sums on a correction's coarser mesh stand beside them, as `<name> below`."""


@dataclass(frozen=True, eq=False)
class LevelInputs(Generic[Own]):
    """All that a sample on one level depends on, and may be differentiated by."""

    parameters: Parameters
    forcing: Forcing
    own: Own  # The quantity's tensors, in tuples and dicts.


class Quantity(ABC, Generic[Own]):
    """The graph of its sums refers to this object, so it must never refer to them: such a cycle is not collected."""

    measured = "value"
    """The name of the value whose error counts."""

    ladders: Mapping[str, Ladder] = MappingProxyType({})
    """By name, the spaces of the values that differ from level to level, as fields do."""

    rows = 1
    """How many loads a sample solves for under one control."""

    @abstractmethod
    def own_inputs(self, level: int) -> Own:
        """The tensors that `evaluate` gets back as `own`."""

    @abstractmethod
    def evaluate(self, samples: BatchOnMesh, own: Own) -> Values: ...

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        """(C, R), from the deviations of R shifts from their mean."""
        return self.squared_norm(level, deviations[self.measured])

    def squared_norm(self, level: int, values: Tensor) -> Tensor:
        """Of values like the measured ones, (C, ..., k) ↦ (C, k). In their ladder's norm, or else Euclidean."""
        if self.measured in self.ladders:
            return self.ladders[self.measured].squared_norm(level, values)
        return values.square().reshape(len(values), -1, values.shape[-1]).sum(1)


def level_inputs(
    quantity: Quantity[Own], generation: Generation, controls: Tensor, options: Options
) -> dict[int, LevelInputs[Own]]:
    """For controls (C, m), on the generation's levels."""
    problem = generation.problem
    discretization, space, gain = problem.discretization, problem.control_space, problem.statement.terms.gain
    boundary = discretization.boundary_values
    if boundary is not None and options.edition == 1:
        boundary = discretization.hierarchy.inject(boundary[-1])
    # The finest level's load is made first, so that a gradient by it reaches all that the others are made of.
    load = gain * space.load(controls)
    loads = discretization.hierarchy.restrict(
        load if problem.fixed_load is None else load + problem.fixed_load.to(load)
    )
    moments = space.moments(controls) if "control" in problem.statement.depends else None
    inputs = {}
    for level, parameters in generation.parameters.items():
        control = None if moments is None else options.place(space.values(level, controls, moments[level]))
        values = None if boundary is None else options.place(boundary[level])
        forcing = Forcing(options.place(loads[level]), values, control)
        inputs[level] = LevelInputs(parameters, forcing, quantity.own_inputs(level))
    return inputs
