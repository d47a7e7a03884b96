"""Bring given data, and fields that are functions of random numbers, to the places of each level."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.discretization.places import Place, averaged_down
from ouu_torch.model.inputs import Draw
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.data import Cellwise, Nodal
from ouu_torch.statement.distributions import Expansion, FieldOfVariables
from ouu_torch.statement.ensemble import Realizations
from ouu_torch.statement.generated import Generator
from ouu_torch.statement.given import Given
from ouu_torch.statement.residual import CELLS, NODES, PlaceKey

_GENERATED_ENTRIES = 2**22  # Of one batch, on the finest mesh.


@dataclass(frozen=True, eq=False)
class InputPlaces:
    """For a model with these `places` on its levels. A coarse level gets local means of the finest level's values."""

    places: Callable[[PlaceKey], list[Place]]
    _coarsenings: dict[PlaceKey, list[SparseMap]] = field(default_factory=dict)

    def tensors(self, source: Given | FieldOfVariables, key: PlaceKey) -> list[Any]:
        """For each level, all that the input's values at a place may be differentiated by.

        Given data is (C, m or 1, 1, *components), a series has its modes (m, modes), an ensemble its members
        (nodes or cells, 1 + M), and a generator its module's tensors.
        """
        places = self.places(key)
        if isinstance(source, Given) and source.is_field:
            columns = averaged_down(places, source.at(places[-1].sites)[..., None])
            return [own.movedim((-2, -1), (1, 2)) for own in columns]
        if isinstance(source, Given):
            return [source.rows[:, None, None]] * len(places)
        if isinstance(source, Expansion):
            return [source.modes_at(own.points) for own in places]
        if isinstance(source, Realizations):
            return averaged_down(self.places(_key_of(type(source.members))), source.members.values.T)
        assert isinstance(source, Generator)
        return [source.tensors] * len(places)

    def drawn(self, source: FieldOfVariables, tensors: Any, draw: Draw, level: int, key: PlaceKey) -> Tensor:
        """The field (m, B) at a place, from its `tensors` there."""
        variables = draw.variables(source.name)
        if isinstance(source, Expansion):
            return tensors @ variables.T
        if isinstance(source, Realizations):
            own, values = _key_of(type(source.members)), tensors[:, variables[:, 0].long()]
        else:
            assert isinstance(source, Generator)
            own, known = _key_of(source.kind), (source.name, torch.is_grad_enabled())
            if known not in draw.derived:
                draw.derived[known] = source.values(variables, tensors).T
            values = self._from_finest(own)[level](draw.derived[known])
        place = self.places(key)[level]
        return values if key == own else place.from_cells(values) if own == CELLS else place.midpoints(values)

    def most_samples(self, sources: list[object]) -> int:
        """In a batch on any level, since a generator makes each sample on the finest mesh."""
        sizes = [len(self.places(_key_of(x.kind))[-1].measures) for x in sources if isinstance(x, Generator)]
        return max(8, _GENERATED_ENTRIES // sum(sizes)) if sizes else 2**62

    def _from_finest(self, key: PlaceKey) -> list[SparseMap]:
        if key not in self._coarsenings:
            *coarser, finest = self.places(key)
            maps = [SparseMap(scipy.sparse.eye_array(len(finest.measures)))]
            for place in reversed(coarser):
                maps.append(SparseMap(place.coarsening.matrix @ maps[-1].matrix))
            self._coarsenings[key] = maps[::-1]
        return self._coarsenings[key]


def as_argument(source: Given, values: Tensor, samples: int, leading: torch.Size) -> Tensor:
    """Given data as a loss gets it: (rows or 1, m or 1, 1, *components) ↦ (*leading, [m], *components).

    The `leading` axes are those rows, with that many `samples` in each.
    """
    own = values[:, :, 0] if source.is_field else values[:, 0, 0]
    by_sample = own[:, None].expand(leading.numel() // samples, samples, *own.shape[1:])
    return by_sample.clone(memory_format=torch.contiguous_format).reshape((*leading, *own.shape[1:]))


def trial_given(source: Given, places: InputPlaces, level: int, leading: torch.Size, like: Tensor) -> Tensor:
    """Its first item, for made-up samples."""
    first = replace(source, values=source.rows[0].detach())
    return as_argument(source, places.tensors(first, NODES)[level].to(like), leading.numel(), leading)


def _key_of(kind: type[Nodal | Cellwise]) -> PlaceKey:
    return NODES if kind is Nodal else CELLS
