"""One sequence of samples of a problem, and the tensors that they depend on."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.fields.base import Sampler
from ouu_torch.nests import tensors_in
from ouu_torch.statement.laws import Affine
from ouu_torch.statement.terms import Pointwise, Term, TermTensors

PILOT = 2**31 + 1
"""The generation that measures a problem's scale. It is the same under every seed."""


class FieldScale(NamedTuple):
    """Z − mean = deviation · B y on a grid."""

    factor: Tensor  # Of B, in the sampler's own form.
    deviation: Tensor  # σ, ()


class Parameters(NamedTuple):
    """On one level, by the names of the random inputs. Gradients reach the user's laws and terms through these."""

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
    constant_variances: dict[int, float]  # τ_ℓ
    covariance_error: float
    fingerprint: tuple[object, ...]  # The number, and the fields' values when this was made.

    def dimension(self, level: int) -> int:
        return sum(self.dimensions[level].values())

    def has_the_matrices_of(self, other: "Generation") -> bool:
        """A user's function may have changed between two calls, through whatever it captures."""
        if self.fingerprint != other.fingerprint:
            return False
        if any(other.samplers.get(level, samplers) != samplers for level, samplers in self.samplers.items()):
            return False
        if self.problem is other.problem:
            return True
        ours, theirs = self.operator_tensors(), other.operator_tensors()
        if ours is None or theirs is None or len(ours) != len(theirs):
            return False
        return all(a.shape == b.shape and torch.equal(a, b) for a, b in zip(ours, theirs, strict=True))

    def operator_tensors(self) -> list[Tensor] | None:
        """The data in the finest matrices; None if a function is in them too."""
        members = [member for term in self.problem.statement.terms.operator for member in term.members()]
        if any(isinstance(member, Pointwise) for member in members):
            return None
        return tensors_in([self.parameters[max(self.parameters)].terms[member] for member in members])
