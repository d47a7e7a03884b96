"""The discretization error: that of the finest mesh, and that of the fields' finest grids."""

import contextlib
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.statistics import LevelChange
from ouu_torch.estimator.sums import Estimator, Sums
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.resolution import finer_grids, halved_grid, loss_ratio
from ouu_torch.model.inputs import Field
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.field_source import FieldGrids
from ouu_torch.sampling.sampler import Sampler
from ouu_torch.sampling.stream import Stream

_ORDERS = np.linspace(0.5, 2, 301)
_USUAL_ORDER, _ORDER_SPREAD = 1.25, 0.5  # What noisy corrections are drawn toward, and how firmly.
_CHEAP_POINTS, _CHEAP_WORK = 128, 20_000  # As many points, or nodes times points, can always be afforded.
_NOISE_SHARE = 0.4  # Of the whole error: the most that sampling may add to a bias.
_UNRESOLVED_SHARE = 0.15  # Of a field's variance. A mesh that loses more is too coarse for extrapolation.


class Bias(NamedTuple):
    """By its source. Each has first the gradient's, then J's, and then those of the constraints: (2 + K,)."""

    mesh: Tensor  # It includes that of any field grid which is refined with the mesh.
    field_grid: Tensor

    @property
    def whole(self) -> Tensor:
        return torch.hypot(self.mesh, self.field_grid)

    @property
    def gradient(self) -> float:
        return float(self.whole[0])

    @property
    def objective(self) -> float:
        return float(self.whole[1])


def bias_of(objective: SampleObjective, budget: Budget) -> Bias | None:
    """None if there is no correction to tell it, or no time for one."""
    rmse = torch.tensor([objective.rmse, objective.risk_rmse], dtype=torch.float64, device="cpu")
    try:
        with budget.until(1.05):
            if (mesh := _of_the_mesh(objective, rmse)) is None:
                return None
            of_grids = torch.zeros_like(mesh)
            for name, source in objective.program.model.description.inputs.items():
                if isinstance(source, Field) and source.distribution.variance:
                    known = rmse.hypot(mesh[:2]).hypot(of_grids[:2])
                    mesh = mesh.maximum(_of_an_unresolved_field(objective, name, source, known))
                    of_grids = of_grids.hypot(_of_a_field_grid(objective, name, source, known))
            return Bias(mesh, of_grids)
    except OutOfTime:
        return None


def extrapolate_bias(changes: Sequence[LevelChange], ratios: Sequence[float]) -> Tensor:
    """What all further corrections would add, from the last one or two.

    `ratios` are those of the step sizes, h_(ℓ−1) / h_ℓ. An error C hᵖ is the last correction over rᵖ − 1. The order p
    is that of the two corrections, held between ½ and 2. With one correction, or two of opposite signs, it is 1.
    """
    last, ratio = _without_noise(changes[-1]).numpy(), ratios[-1]
    if len(changes) == 1:
        return torch.from_numpy(last / (ratio - 1))
    before, factors = _without_noise(changes[-2]).numpy(), ratio**_ORDERS
    falls = factors * (ratios[-2] ** _ORDERS - 1) / (factors - 1)  # From one correction to the next.
    with np.errstate(all="ignore"):
        seen = np.interp(np.nan_to_num(before / last), falls, _ORDERS)
        doubt = (changes[-1].variances.numpy() / last**2 + changes[-2].variances.numpy() / before**2) / math.log(
            ratio
        ) ** 2
        trust = np.nan_to_num(_ORDER_SPREAD**2 / (_ORDER_SPREAD**2 + doubt))
    seen = np.where((changes[-1].sizes * changes[-2].sizes).numpy() < 0, 1.0, seen)
    order = _USUAL_ORDER + trust * (seen - _USUAL_ORDER)
    # A last correction that is small by chance must not end the refinement. One that is exactly 0 is no chance.
    return torch.from_numpy(np.maximum(last, (last > 0) * before / falls[-1]) / (ratio**order - 1))


def _without_noise(change: LevelChange) -> Tensor:
    """The sizes' magnitudes. Noise adds its variance to their squares."""
    squares = change.sizes**2
    return torch.maximum(squares - change.variances, squares.minimum(change.variances) / 4).sqrt()


def _of_the_mesh(objective: SampleObjective, rmse: Tensor) -> Tensor | None:
    """From the last two corrections. They are drawn anew if the estimate has none, or if local means are in them."""
    description, changes = objective.program.model.description, dict(objective.changes())
    finest, sampler = description.finest, objective.sampler
    # A level without an unknown has no correction, which is no sign of convergence.
    levels = range(max(description.first_level, finest - 2) + 1, finest + 1)
    if not (telling := [level for level in levels if description.levels[level].has_unknowns]):
        return None
    for level in reversed(telling):
        has_means = any(field.is_averaged(level - 1) for field in sampler.inputs.fields.values())
        is_sure = level in changes and 4 * changes[level].points >= _cheap_points(objective, level)
        if has_means or _lacks_spread(objective) or not is_sure:
            corrections = _corrections(objective, sampler, _injected(objective, sampler, level - 1))
            changes[level] = _measured(objective, _Difference(corrections), level, rmse * 2 ** (finest - level))
    ratios = [description.levels[level].refinement for level in telling]
    return extrapolate_bias([changes[level] for level in telling], ratios)


def _of_an_unresolved_field(objective: SampleObjective, name: str, field: Field, known: Tensor) -> Tensor:
    """The effect of giving it back the variance that the mesh loses. Meshes that all miss it differ little."""
    if (lost := field.lost_on_mesh()) <= _UNRESOLVED_SHARE:
        return known.new_zeros(())
    sampler, level = objective.sampler, objective.sampler.finest
    stream = _injected(objective, sampler, level)
    stream = replace(stream, proposals={level: (replace(stream.proposals[level][1], spots=None),) * 2})
    tensors = stream.tensors[level]
    scale = tensors.fields[name]._replace(std=tensors.fields[name].std / math.sqrt(1 - lost))
    restored = replace(stream, tensors={level: tensors._replace(fields=tensors.fields | {name: scale})})
    difference = _Difference(*(_corrections(objective, sampler, own) for own in (restored, stream)))
    return _without_noise(_measured(objective, difference, level, known))


def _of_a_field_grid(objective: SampleObjective, name: str, field: Field, known: Tensor) -> Tensor:
    """Along the axes where the finest mesh has left the grid behind. The `known` errors tell how closely to look.

    The same samples are solved on a finer grid or else on a coarser one. The error is taken to be in proportion to the
    variance that interpolation loses.
    """
    description, sampler = objective.program.model.description, objective.sampler
    grids = sampler.inputs.fields[name].grids
    grid, level, axes = grids[-1], grids.index(grids[-1]), np.equal(grids[-1].cells, grids[-2].cells)
    pair = grid, halved_grid(grid, axes)
    if finer := finer_grids(field.distribution, grid, axes, most=description.finest - level):
        with contextlib.suppress(InputError):  # If no exact sampler fits.
            sampler = _sampler_on(objective, name, [*grids[: level + 1], *finer])
            pair, level = (finer[-1], grid), level + len(finer)
    if not (ratio := loss_ratio(field.distribution, grid, axes, pair)):
        return known.new_zeros(())
    level = max(level, description.pilot_level)
    stream = _injected(objective, sampler, level)
    if stream.importance is not None:
        stream = replace(stream, proposals={level: (stream.importance.corrections,) * 2})
    both = (_corrections(objective, sampler, own) for own in (stream, replace(stream, coarser_grids={name: pair[1]})))
    return ratio * _without_noise(_measured(objective, _Difference(*both), level, known / ratio))


def _sampler_on(objective: SampleObjective, name: str, grids: list[Grid]) -> Sampler:
    """Like the objective's, but for one field's grids. The last of them serves all further levels."""
    model, finest = objective.program.model, objective.sampler.finest
    cells = [list(grids[min(level, len(grids) - 1)].cells) for level in range(finest + 1)]
    stored = {name: FieldGrids(cells, {}, averaged_from=finest)}
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # The user's own grid has warned.
        sampler = Sampler(model, objective.sampler.options, objective.program.importance_field, "never", stored)
    sampler.clock.deadline = objective.sampler.clock.deadline
    _injected(objective, sampler, finest)
    return sampler


@dataclass(frozen=True)
class _Difference:
    """An integrand of one level: the `first`'s correction there, or else its values less those of the `second`."""

    first: Corrections
    second: Corrections | None = None

    def sums(self, level: int, coupled: bool, start: int, stop: int) -> Sums:
        if self.second is None:
            return self.first.sums(level, True, start, stop)
        ours, theirs = (own.sums(level, False, start, stop).alone for own in (self.first, self.second))
        return Sums({name: ours[name] - theirs[name] for name in ours}, ours)

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        return self.first.squared_error(level, deviations)

    def cost(self, level: int, coupled: bool) -> float:
        return self.first.cost(level, True)


def _measured(objective: SampleObjective, difference: _Difference, level: int, known: Tensor) -> LevelChange:
    """Until its noise is small beside itself or the `known` errors (2,), or it would cost a tenth of the estimate."""
    allowed = sum(own.cost for own in objective.levels()) / 10 / difference.cost(level, True)
    cheap = _cheap_points(objective, level)
    allowed = max(allowed, cheap) if objective.rmse else 1
    first = max(1, cheap / 2, min(4, allowed / 2))
    estimator = Estimator(difference, {level: 2 ** int(math.log2(first))})
    while True:
        change = LevelChange.of(difference.first.quantity, estimator, level)
        is_clear = change.variances[:2].sqrt() <= _NOISE_SHARE * known.hypot(_without_noise(change)[:2])
        if is_clear.all() or 2 * change.points > allowed:
            return change
        estimator.extend(level, 2 * change.points)


def _cheap_points(objective: SampleObjective, level: int) -> float:
    """So many cost next to nothing, and fewer would leave a bias to chance."""
    nodes = objective.program.model.description.levels[level].size
    return min(_CHEAP_POINTS, _CHEAP_WORK / nodes) if objective.rmse else 1


def _injected(objective: SampleObjective, sampler: Sampler, first: int) -> Stream:
    """The objective's samples, with the finest grid's field on every level."""
    stream = objective.judged_stream
    return sampler.inputs.stream(stream.model, stream.number, first, stream.importance, injected=True)


def _corrections(objective: SampleObjective, sampler: Sampler, stream: Stream) -> Corrections:
    quantity = objective.losses if _lacks_spread(objective) else objective.mean.corrections.quantity
    return Corrections.of(quantity, sampler, stream, objective.controls)


def _lacks_spread(objective: SampleObjective) -> bool:
    """Whether it has risks of what never varies. Each is then that value, and a coarser level's misses its kink."""
    inputs = objective.program.model.description.inputs.values()
    varies = any(not isinstance(own, Field) or own.distribution.variance for own in inputs)
    return objective.fit is not None and not varies
