"""A quantity of the PDE's samples, and the tensors that it depends on."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

from ouu_torch.discretization.levels import MeshLevel
from ouu_torch.sampling.equation import Forcing
from ouu_torch.sampling.generation import Generation, Parameters
from ouu_torch.sampling.options import Options
from ouu_torch.sampling.systems import BatchOnMesh
from ouu_torch.sparse import SparseMap

Own = TypeVar("Own")
Values = dict[str, Tensor]
"""By name, (C, ..., B) for C controls and B samples, or (C, ..., nodes, B) for a field."""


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

    nodal: frozenset[str] = frozenset()
    """The names of the values that are fields."""

    @abstractmethod
    def own_inputs(self, level: int) -> Own:
        """The tensors that `evaluate` gets back as `own`."""

    @abstractmethod
    def evaluate(self, samples: BatchOnMesh, own: Own) -> Values: ...

    def squared_error(self, level: MeshLevel, deviations: Mapping[str, Tensor]) -> Tensor:
        """(C, R), from the deviations of R shifts from their mean."""
        return self.squared_norm(level, deviations[self.measured])

    def squared_norm(self, level: MeshLevel, values: Tensor) -> Tensor:
        """Of values like the measured ones, (C, ..., k) ↦ (C, k). In L² for a field, and otherwise Euclidean."""
        weighted = self.mass(level)(values) if self.measured in self.nodal else values
        return (values * weighted).reshape(len(values), -1, values.shape[-1]).sum(1)

    def mass(self, level: MeshLevel) -> SparseMap:
        return level.mass


def level_inputs(
    quantity: Quantity[Own], generation: Generation, controls: Tensor, options: Options
) -> dict[int, LevelInputs[Own]]:
    """For controls (C, nodes), on the generation's levels."""
    problem = generation.problem
    discretization, terms = problem.discretization, problem.statement.terms
    moments, boundary = problem.control_maps.moments(controls), discretization.boundary_values
    if boundary is not None and options.edition == 1:
        boundary = discretization.hierarchy.inject(boundary[-1])
    # The finest level's load is made first, so that a gradient by it reaches all that the others are made of.
    loads = moments
    if terms.gain != 1 or problem.fixed_load is not None:
        fixed = 0.0 if problem.fixed_load is None else problem.fixed_load.to(controls.device)
        loads = discretization.hierarchy.restrict(terms.gain * moments[-1] + fixed)
    inputs = {}
    for level, parameters in generation.parameters.items():
        field = None
        if "control" in terms.depends:
            field = options.place(problem.control_maps.field(discretization.levels[level], controls, moments[level]))
        values = None if boundary is None else options.place(boundary[level])
        forcing = Forcing(options.place(loads[level]), values, field)
        inputs[level] = LevelInputs(parameters, forcing, quantity.own_inputs(level))
    return inputs
