"""Choose the sampler for a field on a grid."""

from dataclasses import dataclass
from typing import Any

import torch

from ouu_torch.errors import InputError
from ouu_torch.fields.base import Factor, Layout, Sampler
from ouu_torch.fields.circulant import Circulant, NoEmbedding
from ouu_torch.fields.dense import Dense
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.guided import Guided
from ouu_torch.fields.law import FieldLaw

_KINDS: dict[str, Any] = {kind.kind: kind for kind in (Circulant, Guided, Dense)}
SAMPLERS = ("auto", *_KINDS)
PADDINGS = ("smooth", "minimal")
_DENSE_FASTER = 1100  # Grid nodes up to which a matrix product beats an embedding.
_DENSE_LIMIT = 5000


@dataclass(eq=False)
class AdaptiveSampler:
    """Holds a sampler for one grid, and replaces it only when the correlation length outgrows it."""

    grid: Grid
    kind: str
    padding: str
    layout: Layout | None = None  # A stored one brings back its samples.
    _sampler: Sampler | None = None
    _kept: tuple[object, Factor] | None = None

    def sampler(self, law: FieldLaw) -> Sampler:
        if self._sampler is None:
            with torch.inference_mode(False), torch.no_grad():
                if self.layout is None:
                    self._sampler = self._choose(law)
                else:
                    arguments = dict(self.layout)
                    self._sampler = _KINDS[arguments.pop("kind")](law, self.grid, **arguments)
            self.layout = self._sampler.layout
        return self._sampler

    def factor(self, law: FieldLaw, device: torch.device, dtype: torch.dtype, split_constant: bool = False) -> Factor:
        """It is kept, unless it needs a graph to the correlation length."""
        key = (law.shape, device, dtype, split_constant)
        if self._kept and self._kept[0] == key and not law.learns_lengths:
            return self._kept[1]
        gradients = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(gradients):
            while (factor := self.sampler(law).factor(law, split_constant)) is None:
                self.layout = self._sampler = None
            values = factor.values.to(device, dtype)
        self._kept = key, Factor(values.detach(), factor.constant, factor.error)
        return Factor(values, factor.constant, factor.error)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_sampler": None, "_kept": None}

    def _choose(self, law: FieldLaw) -> Sampler:
        size = self.grid.size
        if self.kind != "dense" and (self.kind != "auto" or size > _DENSE_FASTER):
            try:
                return _KINDS.get(self.kind, Guided)(law, self.grid, law.padded_lengths, self.padding)
            except NoEmbedding:
                if self.kind != "auto" or size > _DENSE_LIMIT:
                    raise
        if size > _DENSE_LIMIT:
            raise InputError(
                f"`sampler`=dense serves field grids of up to {_DENSE_LIMIT} nodes, and this one has {size} "
                f"({40 * size**2 / 1e9:.2g} GB). Use `sampler`=auto, or lower `cells`."
            )
        return Dense(law, self.grid, law.padded_lengths)
