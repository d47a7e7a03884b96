"""Choose the importance sampling from pilot samples, for any model.

The best density is the true one times the size of a sample's values. A proposal comes near it by giving the leading
normals their means under that density. Where local extremes of a field matter most, it adds spots instead.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ouu_torch.errors import Error, InputWarning
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.coverage import covering, mirrored, wide_proposal
from ouu_torch.estimator.pilot import Pilot, pilot_level, run_pilot
from ouu_torch.estimator.quantities import Quantity
from ouu_torch.model.base import Model
from ouu_torch.sampling.importance import Importance, Proposal, Shift, Spots
from ouu_torch.sampling.sampler import Sampler
from ouu_torch.sampling.stream import PILOT

_MAX_ROUNDS = 3
_LEAST_EFFECTIVE_SHARE = 0.25  # Of the samples, for a weighted mean to be believed.
_SPARSE_SHARE = 0.12  # If fewer count, the tails are searched.
_LEAST_SHIFT = 0.1  # In standard deviations. A smaller one gains nothing.
_MAX_SHIFT = 4.0
_REACH = 3.0  # The farthest of ten samples adds about 1.5 to it.
_WIDENING = 0.25  # Of the shifted normals. It bounds the weights, which quasi-random points need.
_HEAVY_KURTOSIS = 12.0
_SLOW_FALL = 0.7  # Of the corrections' size, from one level to the next. On a resolved field it is a third.
_TRIAL_DEPTH = 0.8  # Of the deepest spots.
_SPOT_GAIN = {False: 2.5, True: 1.5}  # On the first level and on corrections. Spots make the integrand less smooth.


def choose_importance(quantity: Quantity, sampler: Sampler, model: Model, controls: Tensor, first: int) -> Importance:
    """For a quantity at the `controls` (C, m), from the level `first` on. Unless the options adapt, only its tails.

    The pilots are the same under every seed, and independent of all other samples, so the choice adds no bias.
    """
    description, options = model.description, sampler.options
    if description.is_certain:
        return Importance()
    first = first if options.multilevel else description.first_level
    level = pilot_level(description, first)

    def pilot(
        coupled: bool, proposal: Proposal, is_brief: bool = False, centre: Tensor | None = None, finer: int = 0
    ) -> Pilot:
        own = level if coupled or level == first or not options.multilevel else level - 1
        own += finer if own + finer < description.finest else 0
        importance = Importance(proposal, proposal) if options.adapts else None
        drawn = sampler.stream(model, PILOT, own - coupled, importance, once=True)
        return run_pilot(Corrections.of(quantity, sampler, drawn, controls), own, coupled, centre, is_brief)

    def best(plain: Pilot, coupled: bool, is_rough: bool = False) -> Pilot:
        """Under a tolerance for J, its values count as much as all else."""
        draw = partial(pilot, coupled, centre=None if coupled else centre)
        if not options.adapts:
            return plain
        if not (options.objective_tolerance and len(plain.losses)):
            return _best(plain, draw, coupled, is_rough)
        middle, spread = 0.0 if coupled else plain.losses[0].mean(), plain.losses[0].std()
        weight = (math.sqrt(np.square(plain.sizes).mean()) or 1.0) / (spread or math.inf)
        with_loss = partial(Pilot.with_loss, centre=middle, weight=weight, shifts=options.shifts)
        return _best(with_loss(plain), lambda *args, **kwargs: with_loss(draw(*args, **kwargs)), coupled, is_rough)

    plain = pilot(False, Proposal())
    centre = controls.new_tensor(plain.losses.mean(-1)) if len(plain.losses) else None
    if centre is not None and quantity.counts_losses:
        plain = pilot(False, Proposal(), centre=centre)
    on_first, on_corrections = best(plain, coupled=False), None
    if options.multilevel and level > first:
        plain = pilot(True, Proposal())
        has_others = options.adapts and plain.spots and first + 1 < level < description.finest
        is_rough = bool(has_others) and plain.size > _SLOW_FALL * pilot(True, Proposal(), finer=-1).size
        on_corrections = best(plain, coupled=True, is_rough=is_rough)
        if on_corrections.proposal.spots and not on_first.proposal.spots:  # A finer level may become the first.
            on_first = pilot(False, on_corrections.proposal, centre=centre)
    baseline = _baseline(on_first, len(controls)) if on_first.proposal else ()
    of_first = on_first.loss_kurtosis(baseline[0] if baseline else 0.0)
    return Importance(
        first=on_first.proposal,
        corrections=on_corrections.proposal if on_corrections else Proposal(),
        baseline=baseline,
        kurtosis=(round(on_first.kurtosis, 1), round((on_corrections or on_first).kurtosis, 1)),
        loss_kurtosis=(round(of_first, 1), round(on_corrections.loss_kurtosis(0.0) if on_corrections else of_first, 1)),
    )


def _best(plain: Pilot, draw: Callable[..., Pilot], coupled: bool, is_rough: bool) -> Pilot:
    """The pilot of the proposal to use. A variance counts for more if a heavy tail may hide part of it.

    If the problem `is_rough`, corrections hardly fall yet, and most of the cost is on finer levels than the pilot's.
    """
    if not np.isfinite(plain.sizes).all() or not any(own.size for own in plain.normals.values()):
        return plain
    try:
        with warnings.catch_warnings(action="error", category=InputWarning):
            # If few samples count, or none, other regions that matter as much may have had no sample.
            is_sparse = not plain.sizes.any() or _effective_share(plain.weighted_sizes) < _SPARSE_SHARE
            pilots = [plain, draw(wide_proposal(plain))] if is_sparse else [plain]
            if not pilots[-1].variance > 0:
                return plain
            last = _fitted(plain if plain.sizes.any() else pilots[-1], draw, _SPOT_GAIN[coupled]) or plain
            if not last.proposal.spots and (is_sparse or last.proposal):
                pilots += [draw(mirrored(last.proposal))] if is_sparse and last.proposal else []
                if (safer := covering(last, pilots, last.kurtosis > _HEAVY_KURTOSIS)) != last.proposal:
                    last = draw(safer)
            if plain.variance and not last.variance * last.kurtosis < plain.variance * plain.kurtosis:
                last = plain
            if (is_rough or last.kurtosis > _HEAVY_KURTOSIS) and plain.spots:
                last = _after_deep_spots(last, plain, draw, _SPOT_GAIN[coupled], is_rough)
            for extreme in _extremes(last.proposal) if last.proposal else ():
                draw(extreme, is_brief=True)
    except (Error, InputWarning):  # It reaches so far into a tail that the model fails, as plain samples may never.
        return plain
    return last


def _fitted(pilot: Pilot, draw: Callable[..., Pilot], spot_gain: float) -> Pilot | None:
    """That of the proposal which a few rounds of pilots settle on, unless that is none."""
    for rounds_left in reversed(range(_MAX_ROUNDS)):
        shifted, is_sure = _shifted(pilot)
        is_last = is_sure or not rounds_left
        if not (proposal := (is_last and _with_spots(pilot, shifted, spot_gain)) or shifted):
            return None
        pilot = draw(proposal)
        if is_last or not pilot.sizes.any():
            break
    return pilot


def _after_deep_spots(
    best: Pilot, plain: Pilot, draw: Callable[..., Pilot], least_gain: float, is_rough: bool
) -> Pilot:
    """The `best` pilot so far has a heavy tail, so it may have missed local extremes that matter even more.

    Only samples that have such spots can tell, and a finer level feels them more.
    """
    name, power = min(plain.spots, key=lambda spots: plain.log_second_moment(Proposal(spots=spots)))
    deepest = max(own.power for own in plain.spots if own.name == name)
    others = Proposal(tuple(shift for shift in best.proposal.shifts if shift.name != name))
    deep = draw(replace(others, spots=Spots(name, round(math.copysign(_TRIAL_DEPTH * deepest, power), 3))), finer=1)
    has_gained = not (best.proposal.spots or is_rough)  # On a rough problem, a shift's gain does not carry over.
    gain = best.log_second_moment(others) - best.log_second_moment(best.proposal) if has_gained else 0.0
    proposal = _with_spots(deep, others, least_gain * math.exp(max(0.0, gain)))
    return best if proposal is None else draw(proposal, finer=1)


def _extremes(proposal: Proposal) -> list[Proposal]:
    """Whose usual samples are as far out as the farthest of a long run."""
    length = math.sqrt(sum(np.square(shift.means).sum() for shift in proposal.shifts))

    def moved(shift: Shift, sign: int) -> Shift:
        means, stds = np.array(shift.means), np.array(shift.stds)
        direction = means / length if length else 1.0 * (stds > 1)
        return shift._replace(means=tuple((means + sign * _REACH * stds * direction).tolist()))

    spots = proposal.spots and proposal.spots._replace(power=2 * proposal.spots.power)
    signs = (1,) if length > 1 or not proposal.shifts else (1, -1)
    return [Proposal(tuple(moved(shift, sign) for shift in proposal.shifts), spots) for sign in signs]


def _shifted(pilot: Pilot) -> tuple[Proposal, bool]:
    """The best shift that the pilot shows, and whether enough of its samples count for that to be sure.

    If they do not, a root of the weights gives the direction, and the shift is extrapolated.
    """
    sizes, power = pilot.weighted_sizes, 1.0
    while _effective_share(sizes**power) < _LEAST_EFFECTIVE_SHARE and power > 0.3:
        power *= 0.8
    weights = sizes**power / (sizes**power).sum()
    noise = math.sqrt(np.square(weights - weights.mean()).sum())
    earlier = {shift.name: shift for shift in pilot.proposal.shifts}
    means, stds = {}, {}
    for name, normals in pilot.normals.items():
        centre = np.array(earlier[name].means) if name in earlier else np.zeros(normals.shape[1])
        step = (weights - weights.mean()) @ normals
        is_clear = np.abs(centre * power + step) > 2.5 * noise
        means[name] = np.where(is_clear, centre + step / power, 0.0)
        variances = weights @ np.square(normals - weights @ normals)
        is_wider = variances > 1 + 4 * math.sqrt(2) * max(noise, math.sqrt(weights.mean()))
        stds[name] = np.sqrt(np.where(is_wider, variances, 1.0))
    length = math.sqrt(sum(float(own @ own) for own in means.values()))
    shifts = []
    for name, own in means.items():
        own = own * min(1.0, _MAX_SHIFT / length) if length > _LEAST_SHIFT else 0 * own
        widened = 1 + _WIDENING * min(1.0, 2 * length) * np.square(own / (min(length, _MAX_SHIFT) or 1.0))
        # Rounded, so that every device and every number of processes draws the same samples.
        own, widths = own.round(2), np.maximum(stds[name], widened).round(2)
        if own.any() or (widths > 1).any():
            shifts.append(Shift(name, tuple(own.tolist()), tuple(widths.tolist())))
    return Proposal(tuple(shifts)), power > 0.7


def _with_spots(pilot: Pilot, shifted: Proposal, least_gain: float) -> Proposal | None:
    """The `shifted` proposal with spots in place of one field's shift, if they gain that much more."""
    best, least = None, pilot.log_second_moment(shifted) - math.log(least_gain)
    for spots in pilot.spots:
        candidate = replace(shifted, shifts=tuple(x for x in shifted.shifts if x.name != spots.name), spots=spots)
        if (moment := pilot.log_second_moment(candidate)) < least:
            best, least = candidate, moment
    return best


def _effective_share(weights: np.ndarray) -> float:
    return float(weights.mean() ** 2 / np.square(weights).mean())


def _baseline(pilot: Pilot, controls: int) -> tuple[float, ...]:
    """For each component, the constant whose removal leaves the least second moment. All controls share it."""
    weights = scipy.special.softmax(2 * pilot.log_ratios)
    return tuple(torch.from_numpy(pilot.losses @ weights).view(-1, controls).mean(1).tolist())
