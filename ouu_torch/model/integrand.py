"""A quantity of the PDE's samples, as the estimator needs it: level corrections, summed by shift."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from torch import Tensor

from ouu_torch.model.coefficients import Inputs, Samples
from ouu_torch.model.ensemble import Draw, Ensemble, Values
from ouu_torch.multilevel.accumulate import accumulate
from ouu_torch.multilevel.batches import Batch
from ouu_torch.sparse import SparseMap

_COST_EXPONENT = 1.13  # The paper's unit: a mesh with four times the cells costs 2^2.26 times as much.


class Integrand(ABC):
    """Its sums are differentiable in `inputs`, which hold the C loads, and in the field's parameters.

    Their graph refers to this object, so it must never refer to them: such a cycle is not collected.
    """

    measured = "value"
    """The name of the value whose error counts."""

    nodal: frozenset[str] = frozenset()
    """The names of the values that are fields."""

    def __init__(self, ensemble: Ensemble, samples: Samples, inputs: Inputs) -> None:
        self.ensemble, self.problem, self.samples = ensemble, ensemble.problem, samples
        self.inputs = {**samples.inputs, **inputs}
        self.loads = len(inputs["load", 0])

    @abstractmethod
    def quantity(self, draw: Draw) -> Values:
        """By name, (C, ..., B); the `nodal` ones are (C, ..., nodes, B)."""

    def sums(self, level: int, coupled: bool, start: int, stop: int) -> dict[str, Tensor]:
        used = {key: x for key, x in self.inputs.items() if level - coupled <= key[1] <= level}
        keys, names = list(used), list[str]()

        def term(batch: Batch, arguments: Sequence[Tensor]) -> list[Tensor]:
            draws = self.ensemble.draws(batch, self.samples, dict(zip(keys, arguments, strict=True)))
            fine, *coarse = ({name: batch.shift_sums(x) for name, x in self.quantity(draw).items()} for draw in draws)
            for name, below in coarse[0].items() if coarse else ():
                prolongation = self.problem.domain._hierarchy.transfers[level - 1].prolongation
                fine[name] = fine[name] - (prolongation(below) if name in self.nodal else below)
            names[:] = fine
            return list(fine.values())

        batches = self.ensemble.batches(level, coupled, start, stop, self.loads)
        totals = accumulate(term, batches, self.ensemble.team, list(used.values()))
        return dict(zip(names, totals, strict=True))

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        return self.squares(level, deviations[self.measured])

    def cost(self, level: int, coupled: bool) -> float:
        meshes = self.problem.domain._hierarchy.meshes
        shares = [len(mesh.cells) / len(meshes[-1].cells) for mesh in meshes[level - coupled : level + 1]]
        return self.ensemble.options.shifts * sum(share**_COST_EXPONENT for share in shares)

    def squares(self, level: int, values: Tensor) -> Tensor:
        """Squared norms of the measured value (C, ..., k): (C, k). In L² if it is nodal, else Euclidean."""
        squares = values * (self.mass(level)(values) if self.measured in self.nodal else values)
        return squares.reshape(len(values), -1, values.shape[-1]).sum(1)

    def mass(self, level: int) -> SparseMap:
        return self.problem._masses[level]
