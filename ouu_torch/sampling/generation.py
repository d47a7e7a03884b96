"""One sequence of samples of a problem, and the tensors that they depend on."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.fields.base import Sampler
from ouu_torch.nests import tensors_in
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.constant import SplitConstant
from ouu_torch.sampling.tilt import Tilt
from ouu_torch.statement.distributions import Affine
from ouu_torch.statement.residual import Terms
from ouu_torch.statement.terms import Pointwise, Term, TermTensors

PILOT = 2**31 + 1
"""The generation that measures a problem's scale. It is the same under every seed."""


class FieldScale(NamedTuple):
    """Z − mean = deviation · B y on a grid."""

    factor: Tensor  # Of B, in the sampler's own form.
    std: Tensor  # σ, ()


class Parameters(NamedTuple):
    """On one level, by the names of the random inputs. Gradients reach the user's distributions and terms through these."""

    fields: dict[str, FieldScale]
    variables: dict[str, Affine]  # Those of a series too.
    at_places: dict[str, dict[int, Tensor]]  # A field's mean (m, 1), or a series' modes (m, modes).
    terms: dict[Term, TermTensors]


@dataclass(frozen=True, eq=False)
class Generation:
    """Another `number` gives independent samples. The dicts' keys are levels."""

    number: int
    problem: DiscreteProblem
    parameters: dict[int, Parameters]
    samplers: dict[int, dict[str, Sampler]]
    dimensions: dict[int, dict[str, int]]  # The normals that each input takes.
    constants: dict[int, SplitConstant]  # Empty if none is split off.
    tilts: dict[int, Tilt | None]  # Of the lognormal diffusion, on each level.
    is_injected: bool  # Whether every level has the finest grid's field at its nodes, and no local means.
    covariance_error: float
    fingerprint: tuple[object, ...]  # The number, and the fields' values when this was made.
    operator: list[Tensor] | None  # The `operator_data` of the finest level at that time.

    def dimension(self, level: int) -> int:
        return sum(self.dimensions[level].values())

    def tilt(self, batch: Batch) -> Tilt | None:
        """The first level's values are far from zero, so weights add noise to them. Only a heavy tail is worth that."""
        tilt = self.tilts.get(batch.level)
        if batch.coupled or tilt is None:
            return tilt
        return tilt if tilt.is_strong and not self.problem.statement.has_boundary_values else None

    def has_the_matrices_of(self, other: "Generation") -> bool:
        """A user's function may have changed between two calls, through whatever it captures."""
        if self.fingerprint != other.fingerprint:
            return False
        if any(other.samplers.get(level, samplers) != samplers for level, samplers in self.samplers.items()):
            return False
        if self.problem is other.problem:
            return True
        ours, theirs = self.operator, other.operator
        if ours is None or theirs is None or len(ours) != len(theirs):
            return False
        return all(a.shape == b.shape and torch.equal(a, b) for a, b in zip(ours, theirs, strict=True))


def operator_data(terms: Terms, parameters: Parameters) -> list[Tensor] | None:
    """Copies, since an optimizer changes the user's tensors in place. None if a function is in the matrices too."""
    members = [member for term in terms.operator for member in term.members()]
    if any(isinstance(member, Pointwise) for member in members):
        return None
    return [x.detach().clone() for x in tensors_in([parameters.terms[member] for member in members])]
