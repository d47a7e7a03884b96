"""Importance sampling: draw the samples that matter more often, and weigh each to make up for it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.fields.base import Factor, FieldSampler
from ouu_torch.fields.distribution import FieldDistribution

_MAX_SPOT_DEPTH = 3.5  # In standard deviations. The weights of deeper spots have a heavy tail themselves.
_FAR = 0.75  # Half the distance between two shifts, in standard deviations.
_GUESSED_POWER = 2.0  # Of exp(−Z), as which the adjoint of a lognormal diffusion grows.
_GUESSED_SPOT_POWER = 1.5  # A spot lowers the field only locally, so the adjoint feels it less.
_MAX_GUESSED_SHIFT = 1.5
_SPOT_VARIANCE = 1.5  # The variance within the domain from which on local lows weigh more than the mean.


class Shift(NamedTuple):
    """The leading normals of one input get these `means` and standard deviations."""

    name: str
    means: tuple[float, ...]
    stds: tuple[float, ...]

    def padded(self, count: int) -> "Shift":
        """The same, spelt out for at least that many normals. A pilot on a coarse level may have had fewer."""
        more = max(0, count - len(self.means))
        return Shift(self.name, (*self.means, *[0.0] * more), (*self.stds, *[1.0] * more))

    def apply(self, normals: Tensor) -> Tensor:
        """To standard `normals` (B, s), in place. Returns the logarithms of their likelihood ratios, (B,)."""
        count = min(len(self.means), normals.shape[1])
        means, stds = upload(np.array([self.means[:count], self.stds[:count]]), normals.device)
        standard = normals[:, :count]
        shifted = torch.addcmul(means, stds, standard)
        log_ratios = ((standard - shifted) * (standard + shifted)).sum(1) / 2 + sum(map(math.log, self.stds[:count]))
        standard.copy_(shifted)
        return log_ratios


class Spots(NamedTuple):
    """A field becomes Z − κ C(·, x), for its covariance C and a random node x. κ is the `power`."""

    name: str
    power: float


@dataclass(frozen=True)
class Proposal:
    """The distribution that samples are drawn from, in place of the true one. It is the same on every level."""

    shifts: tuple[Shift, ...] = ()
    spots: Spots | None = None  # Of a field that has no shift.

    def __bool__(self) -> bool:
        return bool(self.shifts or self.spots)

    def reaching(self, other: "Proposal") -> "Proposal":
        """Itself, or if the other's shifts are far from its own, one with the moments of their mixture."""
        ours, shifts, is_far = {shift.name: shift for shift in self.shifts}, [], False
        for theirs in other.shifts:
            if (own := ours.pop(theirs.name, None)) is not None:
                own, (name, means, stds) = own.padded(len(theirs.means)), theirs.padded(len(own.means))
                gaps = np.subtract(means, own.means) / 2
                is_far = is_far or bool(np.linalg.norm(gaps / own.stds) > _FAR)
                widths = np.sqrt((np.square(stds) + np.square(own.stds)) / 2 + gaps**2)
                shifts.append(Shift(name, tuple((own.means + gaps).round(2).tolist()), tuple(widths.round(2).tolist())))
        return Proposal((*shifts, *ours.values()), self.spots) if is_far else self

    def stored(self) -> dict[str, Any]:
        return {"shifts": [tuple(shift) for shift in self.shifts], "spots": self.spots and tuple(self.spots)}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Proposal":
        return cls(tuple(map(Shift._make, stored["shifts"])), stored["spots"] and Spots._make(stored["spots"]))


@dataclass(frozen=True)
class Importance:
    """What pilot samples have shown: how to draw the `first` level and the `corrections`, and their tails then.

    Attributes:
        baseline: about the mean of each functional. Only what differs from it is weighted, so that the noise of the
            weights does not grow with an offset.
        kurtosis: of the weighted samples of the first level and of the corrections.
        loss_kurtosis: the same for the values of the loss alone.
    """

    first: Proposal = Proposal()
    corrections: Proposal = Proposal()
    baseline: tuple[float, ...] = ()
    kurtosis: tuple[float, float] = (1.0, 1.0)
    loss_kurtosis: tuple[float, float] = (1.0, 1.0)

    def reaching(self, other: "Importance") -> "Importance":
        """One that serves the other's control too."""
        first, corrections = self.first.reaching(other.first), self.corrections.reaching(other.corrections)
        return replace(self, first=first, corrections=corrections)

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"first": self.first.stored(), "corrections": self.corrections.stored()}

    @classmethod
    def restored(cls, stored: Mapping[str, Any] | None) -> "Importance | None":
        if stored is None:
            return None
        first, corrections = (Proposal.restored(stored[name]) for name in ("first", "corrections"))
        return cls(
            first, corrections, tuple(stored["baseline"]), tuple(stored["kurtosis"]), tuple(stored["loss_kurtosis"])
        )


@dataclass(frozen=True, eq=False)
class Covariances:
    """Of a stationary field between all nodes of its grid, with which it can be given `Spots`."""

    table: Tensor  # At all lags, flat.
    places: Tensor  # Of each node in that table, from the lag 0 at its centre: (nodes,).
    variance: float

    @classmethod
    @torch.no_grad()
    def of(cls, distribution: FieldDistribution, sampler: FieldSampler, factor: Factor) -> "Covariances":
        """Without the constant that the `factor` lacks."""
        grid, like = sampler.grid, factor.values
        correlations = distribution.correlation.table(grid.lags(distribution.lengths))
        table = distribution.variance * (correlations - factor.constant)
        places = np.ravel_multi_index(tuple(np.indices(grid.shape)), table.shape).ravel()
        return cls(upload(table.flatten(), like.device, like.dtype), upload(places, like.device), float(table.max()))

    def with_spots(self, field: Tensor, power: float, uniforms: np.ndarray) -> Tensor:
        """Of a `field` (nodes, B). The `uniforms` (B,) choose the nodes."""
        chosen = self.places[upload((uniforms * len(self.places)).astype(np.int64), field.device)]
        return field.sub(self.table[len(self.table) // 2 + self.places[:, None] - chosen], alpha=power)

    def log_ratios(self, field: Tensor, power: float) -> Tensor:
        """Of fields that were drawn with spots, (B,). Their density is the mean of exp(−κ Z) over the nodes."""
        return power**2 * self.variance / 2 - field.mul(-power).exp_().mean(0).double().log()

    @property
    def greatest_power(self) -> float:
        return _MAX_SPOT_DEPTH / math.sqrt(self.variance)


def can_have_spots(distribution: FieldDistribution, factor: Factor) -> bool:
    """Whether the field varies, is stationary, and needs no derivative by its covariance."""
    is_learnt = distribution.learns_variance or distribution.learns_lengths
    varies = distribution.variance * (1 - factor.constant) > 0
    return varies and distribution.measurements is None and not factor.error and not is_learnt


@torch.no_grad()
def guessed_proposal(name: str, distribution: FieldDistribution, sampler: FieldSampler, factor: Factor) -> Proposal:
    """For a field that scales the state by exp(−Z), before any sample is known."""
    like = factor.values
    first = torch.eye(1, sampler.dimension, dtype=like.dtype, device=like.device)
    response = math.sqrt(distribution.variance) * round(float(sampler.sample(like, first).mean()), 3)
    within = distribution.variance * (1 - factor.constant) - response**2
    if can_have_spots(distribution, factor) and within >= _SPOT_VARIANCE:
        greatest = Covariances.of(distribution, sampler, factor).greatest_power
        return Proposal(spots=Spots(name, min(_GUESSED_SPOT_POWER, greatest)))
    shift = max(-_MAX_GUESSED_SHIFT, min(_MAX_GUESSED_SHIFT, -_GUESSED_POWER * response))
    return Proposal((Shift(name, (shift,), (1.0,)),) if shift else ())


def suits_first_level(guess: Proposal) -> bool:
    """The first level's values are far from zero, so weights add noise to them. Only a heavy tail is worth that."""
    return guess.spots is not None or any(abs(shift.means[0]) > _MAX_GUESSED_SHIFT / 2 for shift in guess.shifts)
