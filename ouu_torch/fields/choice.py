"""Choose the sampler for a field on a grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.errors import InputError
from ouu_torch.fields.base import Factor, FieldSampler, Layout
from ouu_torch.fields.circulant import Circulant, NoEmbedding
from ouu_torch.fields.conditioned import ConditionedDense, ConditionedGuided
from ouu_torch.fields.dense import Dense
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.guided import Guided

_KINDS: dict[str, Any] = {kind.kind: kind for kind in (Circulant, Guided, Dense)}
# An embedding's leading modes are those that measurements fix, so a conditioned one is always guided.
_CONDITIONED_KINDS = {"circulant": ConditionedGuided, "guided": ConditionedGuided, "dense": ConditionedDense}
SAMPLERS = ("auto", *_KINDS)
PADDINGS = ("smooth", "minimal")
_DENSE_FASTER = {False: 1300, True: 800}  # Grid nodes up to which a matrix product beats an embedding.
_DENSE_LIMIT = 5000


class _Kept(NamedTuple):
    key: object  # What the factor is of.
    factor: Factor
    copies: dict[tuple[torch.device, torch.dtype], Tensor]  # Of its values.


@dataclass(eq=False)
class AdaptiveSampler:
    """Holds a sampler for one grid, until the correlation length outgrows it or the number of measurements changes."""

    grid: Grid
    kind: str
    padding: str
    layout: Layout | None = None  # A stored one brings back its samples.
    shares_embeddings: bool = False  # Whether many samples are cut from one, which makes it the faster choice sooner.
    _sampler: FieldSampler | None = None
    _kept: _Kept | None = None
    _measured: int = 0  # The number of measurements that `_sampler` is for.

    def sampler(self, distribution: FieldDistribution) -> FieldSampler:
        measured = len(distribution.measurements or ())
        if self._sampler is not None and measured != self._measured:
            self.layout = self._sampler = self._kept = None
        self._measured = measured
        if self._sampler is None:
            with torch.inference_mode(False), torch.no_grad():
                if self.layout is None:
                    self._sampler = self._choose(distribution)
                else:
                    arguments = dict(self.layout)
                    self._sampler = _kinds(distribution)[arguments.pop("kind")](distribution, self.grid, **arguments)
            self.layout = self._sampler.layout
        return self._sampler

    def factor(
        self, distribution: FieldDistribution, device: torch.device, dtype: torch.dtype, split_constant: bool = False
    ) -> Factor:
        """It is kept, unless it needs a graph to the correlation length."""
        key, needs_graph = (
            (distribution.shape, split_constant),
            distribution.learns_lengths and not distribution.kriging,
        )
        if self._kept is None or self._kept.key != key or (needs_graph and torch.is_grad_enabled()):
            gradients = torch.is_grad_enabled()
            with torch.inference_mode(False), torch.set_grad_enabled(gradients):
                while (factor := self.sampler(distribution).factor(distribution, split_constant)) is None:
                    self.layout = self._sampler = None
            self._kept = _Kept(key, factor._replace(values=factor.values.detach()), {})
            if factor.values.requires_grad:
                return factor._replace(values=upload(factor.values, device, dtype))
        _, factor, copies = self._kept
        if (device, dtype) not in copies:
            with torch.inference_mode(False):
                copies[device, dtype] = upload(factor.values, device, dtype)
        return factor._replace(values=copies[device, dtype])

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_sampler": None, "_kept": None}

    def _choose(self, distribution: FieldDistribution) -> FieldSampler:
        size, kinds = self.grid.size, _kinds(distribution)
        if self.kind != "dense" and (self.kind != "auto" or size > _DENSE_FASTER[self.shares_embeddings]):
            try:
                return kinds.get(self.kind, kinds["guided"])(
                    distribution, self.grid, distribution.padded_lengths, self.padding
                )
            except NoEmbedding:
                if self.kind != "auto" or size > _DENSE_LIMIT:
                    raise
        if size > _DENSE_LIMIT:
            raise InputError(
                f"`sampler`=dense serves field grids of up to {_DENSE_LIMIT} nodes, and this one has {size} "
                f"({40 * size**2 / 1e9:.2g} GB). Use `sampler`=auto, or lower `cells`."
            )
        return kinds["dense"](distribution, self.grid, distribution.padded_lengths)


def _kinds(distribution: FieldDistribution) -> dict[str, Callable[..., FieldSampler]]:
    return dict(_KINDS if distribution.measurements is None else _CONDITIONED_KINDS)
