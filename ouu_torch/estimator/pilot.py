"""Pilot samples: a few hundred on a cheap level, which tell how each one's share of the error depends on its inputs."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ouu_torch.devices import moved_together, upload
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.quantities import MOMENTS, Values
from ouu_torch.model.base import Description
from ouu_torch.model.inputs import Field
from ouu_torch.nests import tensors_in, with_tensors
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.importance import Proposal, Spots
from ouu_torch.sampling.random_inputs import BatchDraw

_MAX_NODES = 400
_SAMPLES = 320
_SPOT_POWERS = np.array([0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0])  # Of the greatest, and with either sign.


@dataclass(frozen=True, eq=False)
class Pilot:
    """n samples of a quantity on one level, or of its correction there. Arrays are on the host.

    Attributes:
        normals: each input's leading ones as they were drawn, (n, k).
        log_ratios: of the true density to the proposal's, (n,).
        sizes: of each sample's values, in the norm in which errors count: (n,).
        losses: its functionals' values, (rows, n), if the quantity has any.
        spots: the log ratios (n,) that the samples would have under each kind.
        variance: of their weighted mean, from the shifts.
    """

    proposal: Proposal
    normals: dict[str, np.ndarray]
    log_ratios: np.ndarray
    sizes: np.ndarray
    losses: np.ndarray
    spots: dict[Spots, np.ndarray]
    variance: float

    @property
    def size(self) -> float:
        """The mean of the `sizes`, under the true distribution."""
        return float(np.mean(self.sizes * np.exp(self.log_ratios)))

    @property
    def weighted_sizes(self) -> np.ndarray:
        """Scaled so that the largest is 1."""
        sizes = self.sizes * np.exp(self.log_ratios - self.log_ratios.max())
        return sizes / (sizes.max() or 1.0)

    @property
    def kurtosis(self) -> float:
        """E r⁴ / (E r²)², for what the weighted sizes have beyond the least. A variance needs many more samples."""
        return _kurtosis(self.weighted_sizes - self.weighted_sizes.min())

    def loss_kurtosis(self, centre: float) -> float:
        """The same for the first functional's values, about a `centre`."""
        if not len(self.losses):
            return 1.0
        weights = np.exp(self.log_ratios - self.log_ratios.max())
        deviations = (self.losses[0] - centre) * weights
        return _kurtosis((deviations - deviations.mean()) / (np.abs(self.losses[0] * weights).max() or 1.0))

    def with_loss(self, centre: float, weight: float, shifts: int) -> "Pilot":
        """Where the error of the first functional's values counts too, times a `weight`."""
        deviations = weight * (self.losses[0] - centre)
        by_shift = (deviations * np.exp(self.log_ratios)).reshape(-1, shifts).mean(0)
        variance = self.variance + float(by_shift.var(ddof=1)) / shifts
        return replace(self, sizes=np.hypot(self.sizes, deviations), variance=variance)

    def log_second_moment(self, proposal: Proposal, order: int = 2) -> float:
        """Of the weighted sizes, had the samples been drawn from that proposal. Another `order` is scaled to match."""
        logs = self.spots[proposal.spots] if proposal.spots else np.zeros(len(self.sizes))
        for name, means, stds in proposal.shifts:
            normals = self.normals[name][:, : len(means)]
            means, stds = means[: normals.shape[1]], stds[: normals.shape[1]]
            logs = logs + ((((normals - means) / stds) ** 2 - normals**2) / 2 + np.log(stds)).sum(1)
        with np.errstate(divide="ignore"):
            terms = self.log_ratios + (order - 1) * logs + order * np.log(self.sizes)
            return (float(scipy.special.logsumexp(terms)) - math.log(len(logs))) * 2 / order


def _kurtosis(values: np.ndarray) -> float:
    """Of values up to about 1 in size. Rounding alone has none."""
    squares = np.square(values)
    return float(np.mean(squares**2) / np.mean(squares) ** 2) if squares.max() > 1e-12 else 1.0


class _Part(NamedTuple):
    """Of one batch. Samples lie along the last axis."""

    columns: dict[object, Tensor]
    sums: Values


def pilot_level(description: Description, first: int) -> int:
    """The finest that is small and cheap, but with one beneath it if the levels from `first` on allow that."""
    levels, finest = description.levels, description.finest
    cheap = [
        level for level, own in enumerate(levels) if own.size <= _MAX_NODES and own.work <= levels[finest].work / 8
    ]
    return min(finest, max([first + 1, *cheap]))


@torch.no_grad()
def run_pilot(corrections: Corrections, level: int, coupled: bool, centre: Tensor | None, is_brief: bool) -> Pilot:
    """On the corrections' stream. The functionals' values count by how far they are from the `centre` (rows,)."""
    sampler, stream = corrections.sampler, corrections.stream
    shifts, is_dear = sampler.options.shifts, level == sampler.finest
    points = 1 if is_brief else 2 ** max(1, round(math.log2(_SAMPLES / (2 if is_dear else 1) / shifts)))
    batches = corrections.batches(level, coupled, 0, points)
    proposal = stream.proposal(batches.span)
    candidates = {} if is_brief else _spot_candidates(corrections, level)
    parts = batches.map(lambda batch: (batch, _part(corrections, batch, candidates, centre)))
    columns = {key: x.new_zeros(*x.shape[:-1], points * shifts) for key, x in parts[0][1].columns.items()}
    for batch, part in parts:
        for key, own in part.columns.items():
            columns[key][..., batch.start : batch.stop] += batch.counted * own
    sums = {name: torch.stack([part.sums[name] for _, part in parts]).sum(0) for name in parts[0][1].sums}
    totals = corrections.summed([*columns.values(), *sums.values()])
    arrays = {key: x.cpu().numpy() for key, x in zip(columns, totals, strict=False)}
    means = dict(zip(sums, (total / points for total in totals[len(columns) :]), strict=True))
    squares = corrections.squared_error(level, {name: x - x.mean(-1, keepdim=True) for name, x in means.items()})
    return Pilot(
        proposal=proposal,
        normals={name: arrays["normals", name].T for name in stream.model.description.inputs},
        log_ratios=arrays["log ratios"],
        sizes=np.sqrt(arrays["squares"].clip(min=0)),
        losses=arrays["losses"],
        spots={spots: arrays["spots", name][k] for name, own in candidates.items() for k, spots in enumerate(own)},
        variance=float(squares.sum()) / shifts / max(1, shifts - 1),
    )


def _spot_candidates(corrections: Corrections, level: int) -> dict[str, list[Spots]]:
    """For each field that can have any."""
    candidates = {}
    for name, source in corrections.model.description.inputs.items():
        if isinstance(source, Field) and (covariances := corrections.stream.covariances(name, level)):
            powers = (covariances.greatest_power * np.r_[_SPOT_POWERS, -_SPOT_POWERS]).round(3)
            candidates[name] = [Spots(name, power) for power in powers.tolist()]
    return candidates


def _part(corrections: Corrections, batch: Batch, candidates: dict[str, list[Spots]], centre: Tensor | None) -> _Part:
    quantity, device, by_level = corrections.quantity, corrections.output_device, []
    for solved in corrections.solve(batch):
        own = quantity.evaluate(solved.outcomes)
        by_level.append({name: x.double() for name, x in own.items() if name not in MOMENTS})
    draw = solved.outcomes.samples.draw
    assert isinstance(draw, BatchDraw)
    drawn, values = draw.drawn, by_level[-1]
    columns: dict[object, Tensor] = {("normals", name): x.T for name, x in drawn.leading.items()}
    for name, own_spots in candidates.items():
        covariances = corrections.stream.covariances(name, batch.level)
        assert covariances is not None
        columns["spots", name] = _spot_ratios(covariances.variance, drawn.values[name], own_spots)
    ratios = drawn.likelihood_ratios
    if ratios is not None:
        columns["log ratios"] = ratios.log()
    if batch.coupled:
        values = corrections.difference(batch.level, values, by_level[0])
    nest = (columns, values)
    columns, values = with_tensors(nest, moved_together(tensors_in(nest), device))
    columns.setdefault("log ratios", torch.zeros(draw.size, dtype=torch.float64, device=device))
    columns["losses"] = values["loss"].flatten(0, -2) if "loss" in values else columns["log ratios"][None][:0]
    if centre is not None and not batch.coupled:
        values["loss"] = values["loss"] - centre[:, None]
    columns["squares"] = corrections.squared_error(batch.level, values).sum(0)
    weights = batch.shift_weights(device, columns["log ratios"].exp())
    return _Part(columns, {name: x @ weights for name, x in values.items()})


def _spot_ratios(variance: float, field: Tensor, spots: list[Spots]) -> Tensor:
    powers = upload(np.array([own.power for own in spots]), field.device)[:, None]
    some = field[:: 1 + len(field) // 400]
    return powers**2 * variance / 2 - (-powers[..., None] * some).exp_().mean(1).log()
