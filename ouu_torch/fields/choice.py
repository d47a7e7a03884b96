"""Choose the grid and the sampler for a field."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.fields.base import Factor, Sampler
from ouu_torch.fields.circulant import Circulant, NoEmbedding
from ouu_torch.fields.covariance import Field, per_axis
from ouu_torch.fields.dense import Dense
from ouu_torch.fields.grid import Grid, nested_cells

SAMPLERS = ("auto", "circulant", "dense")
PADDINGS = ("smooth", "minimal")
_DENSE_FASTER = 1100  # Grid nodes up to which a matrix product beats an embedding.
_DENSE_LIMIT = 5000


def field_grid(field: Field, points: np.ndarray, limits: list[int]) -> Grid:
    """The finest of the field's nested grids around `points` with at most `limits` cells an axis."""
    cells = map(nested_cells, per_axis("cells", field.cells, len(limits)), limits)
    return Grid(tuple(points.min(axis=0).tolist()), tuple(points.max(axis=0).tolist()), tuple(cells))


@dataclass(eq=False)
class AdaptiveSampler:
    """Holds a sampler for one grid, and replaces it only when the correlation length outgrows it."""

    field: Field
    grid: Grid
    kind: str
    padding: str
    layout: dict[str, Any] | None = None
    _sampler: Sampler | None = None

    @property
    def sampler(self) -> Sampler:
        if self._sampler is None:
            self._sampler = self._choose() if self.layout is None else self._restore(self.layout)
            self.layout = self._sampler.layout
        return self._sampler

    def factor(self, split_constant: bool = False) -> Factor:
        while (factor := self.sampler.factor(split_constant)) is None:
            self.layout = self._sampler = None
        return factor

    def _restore(self, layout: dict[str, Any]) -> Sampler:
        return (Circulant if "sides" in layout else Dense)(self.field, self.grid, **layout)

    def _choose(self) -> Sampler:
        field, size, dim = self.field, self.grid.size, len(self.grid.cells)
        lengths = field._lengths(dim).detach().numpy()
        if field.max_correlation_length is not None:
            reserve = per_axis("max_correlation_length", np.ravel(field.max_correlation_length).tolist(), dim)
            lengths = np.maximum(lengths, reserve)
        elif isinstance(field.correlation_length, Tensor):
            lengths = 2 * lengths
        if self.kind == "circulant" or (self.kind == "auto" and size > _DENSE_FASTER):
            try:
                return Circulant(field, self.grid, lengths.tolist(), self.padding)
            except NoEmbedding:
                if self.kind == "circulant" or size > _DENSE_LIMIT:
                    raise
        if size > _DENSE_LIMIT:
            raise InputError(
                f"`sampler`=dense serves field grids of up to {_DENSE_LIMIT} nodes, and this one has {size} "
                f"({40 * size**2 / 1e9:.2g} GB). Use `sampler`=auto, or lower `cells`."
            )
        return Dense(field, self.grid, lengths.tolist())
