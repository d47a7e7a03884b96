"""Choose the grid and the sampler for a field."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.fields.base import Factor, Sampler
from ouu_torch.fields.circulant import Circulant, NoEmbedding
from ouu_torch.fields.covariance import Field, per_axis
from ouu_torch.fields.dense import Dense
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.guided import Guided

_KINDS: dict[str, Any] = {kind.kind: kind for kind in (Circulant, Guided, Dense)}
SAMPLERS = ("auto", *_KINDS)
PADDINGS = ("smooth", "minimal")
_DENSE_FASTER = 1100  # Grid nodes up to which a matrix product beats an embedding.
_DENSE_LIMIT = 5000


@dataclass(eq=False)
class AdaptiveSampler:
    """Holds a sampler for one grid, and replaces it only when the correlation length outgrows it."""

    field: Field
    grid: Grid
    kind: str
    padding: str
    layout: dict[str, Any] | None = None
    _sampler: Sampler | None = None
    _kept: tuple[object, Factor] | None = None

    @property
    def sampler(self) -> Sampler:
        if self._sampler is None:
            with torch.inference_mode(False), torch.no_grad():
                if self.layout is None:
                    self._sampler = self._choose()
                else:
                    arguments = dict(self.layout)
                    self._sampler = _KINDS[arguments.pop("kind")](self.field, self.grid, **arguments)
            self.layout = self._sampler.layout
        return self._sampler

    def restore(self, layout: dict[str, Any] | None) -> None:
        """Go back to a saved `layout`; None chooses anew."""
        self.layout, self._sampler, self._kept = layout, None, None

    def factor(self, device: torch.device, dtype: torch.dtype, split_constant: bool = False) -> Factor:
        """For the field as it is now. It is kept, unless it needs a graph to the correlation length."""
        key = (self.field._values()[1:], device, dtype, split_constant)
        if self._kept and self._kept[0] == key and not isinstance(self.field.correlation_length, Tensor):
            return self._kept[1]
        gradients = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(gradients):
            while (factor := self.sampler.factor(split_constant)) is None:
                self.restore(None)
            factor = factor._replace(values=factor.values.to(device, dtype))
        self._kept = key, factor._replace(values=factor.values.detach())
        return factor

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sampler": None, "_kept": None}

    def _choose(self) -> Sampler:
        field, size, dim = self.field, self.grid.size, len(self.grid.cells)
        lengths = field._lengths(dim).detach().numpy()
        if field.max_correlation_length is not None:
            reserve = per_axis("max_correlation_length", np.ravel(field.max_correlation_length).tolist(), dim)
            lengths = np.maximum(lengths, reserve)
        elif isinstance(field.correlation_length, Tensor):
            lengths = 2 * lengths
        if self.kind != "dense" and (self.kind != "auto" or size > _DENSE_FASTER):
            try:
                return _KINDS.get(self.kind, Guided)(field, self.grid, lengths.tolist(), self.padding)
            except NoEmbedding:
                if self.kind != "auto" or size > _DENSE_LIMIT:
                    raise
        if size > _DENSE_LIMIT:
            raise InputError(
                f"`sampler`=dense serves field grids of up to {_DENSE_LIMIT} nodes, and this one has {size} "
                f"({40 * size**2 / 1e9:.2g} GB). Use `sampler`=auto, or lower `cells`."
            )
        return Dense(field, self.grid, lengths.tolist())
