"""A random stream: one endless sequence of samples on each level. Fresh samples are the next stream."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.fields.base import FieldSampler
from ouu_torch.fields.grid import Grid
from ouu_torch.model.base import Model
from ouu_torch.model.inputs import Affine
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.importance import Covariances, Importance, Proposal

PILOT = 2**31 + 1
"""The stream that measures a problem's scale and chooses its importance sampling. It is the same under every seed."""


class FieldScale(NamedTuple):
    """A field on its grid is std · B y, for standard normals y."""

    factor: Tensor  # Of B, in the sampler's own form.
    std: Tensor  # σ, ()


class InputTensors(NamedTuple):
    """On one level, by the names of the random inputs. Gradients reach the user's distributions through these."""

    fields: dict[str, FieldScale]
    variables: dict[str, Affine]


@dataclass(frozen=True, eq=False)
class Stream:
    """Of the inputs of a `model`. Another `number` gives independent samples. The dicts' keys are levels."""

    number: int
    model: Model
    tensors: dict[int, InputTensors]
    samplers: dict[int, dict[str, FieldSampler]]
    dimensions: dict[int, dict[str, int]]  # The normals that each input takes.
    constant_variances: dict[int, float]  # Empty unless a field lacks its constant.
    importance: Importance | None  # None if it is guessed.
    proposals: dict[int, tuple[Proposal, Proposal]]  # As the first level, and as a correction.
    covariances: Callable[[str, int], Covariances | None]  # Of a field on a level, if it can have spots.
    is_injected: bool  # Whether every level has the finest grid's field at its nodes, and no local means.
    covariance_error: float
    fingerprint: tuple[object, ...]  # The number, and the fields' distributions when this was made.
    model_fingerprint: list[Tensor] | None
    coarser_grids: dict[str, Grid] = field(
        default_factory=dict
    )  # By field: in place of its own, to measure their error.

    def dimension(self, level: int) -> int:
        return sum(self.dimensions[level].values())

    def proposal(self, batch: Batch) -> Proposal:
        return self.proposals[batch.level][batch.coupled]

    def is_weighted(self, batch: Batch) -> bool:
        """Whether its samples have likelihood ratios."""
        return bool(self.proposal(batch)) or self.model.description.has_discrete_inputs

    def has_the_factors_of(self, other: "Stream") -> bool:
        """A user's function may have changed between two calls, through whatever it captures."""
        if (self.fingerprint, self.importance) != (other.fingerprint, other.importance):
            return False
        if any(other.samplers.get(level, samplers) != samplers for level, samplers in self.samplers.items()):
            return False
        if self.model is other.model:
            return True
        ours, theirs = self.model_fingerprint, other.model_fingerprint
        if ours is None or theirs is None or len(ours) != len(theirs):
            return False
        return all(a.shape == b.shape and torch.equal(a, b) for a, b in zip(ours, theirs, strict=True))
