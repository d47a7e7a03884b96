"""Keep a proposal from starving a region that matters, as one that moves into one of two tails does.

Its own samples cannot tell that, but samples from elsewhere can: its weights are huge there.
"""

import itertools
import math

import numpy as np

from ouu_torch.estimator.pilot import Pilot
from ouu_torch.sampling.importance import Proposal, Shift

_SHARES = (1.0, 0.75, 0.5, 0.25, 0.0)  # Of a shift.
_WIDENINGS = (0.0, 0.15, 0.4, 0.7, 1.0)  # Of the wide proposal's.
_LEAST_GAIN = 2.0  # In the second moment. The noise of pilots can feign less.


def wide_proposal(pilot: Pilot) -> Proposal:
    """It reaches into all tails of the pilot's leading normals, as far as their number allows."""
    counts = {name: normals.shape[1] for name, normals in pilot.normals.items()}
    std = round(1 + 1.7 / math.sqrt(sum(counts.values())), 2)
    return Proposal(tuple(Shift(name, (0.0,) * count, (std,) * count) for name, count in counts.items()))


def mirrored(proposal: Proposal) -> Proposal:
    return Proposal(tuple(shift._replace(means=tuple(-mean for mean in shift.means)) for shift in proposal.shifts))


def covering(pilot: Pilot, others: list[Pilot], is_heavy: bool) -> Proposal:
    """The pilot's proposal, or a shorter and wider one if the samples of `others` show that to be much better.

    A pilot that misses a region underrates the second moment, so the largest of their estimates counts. If the tail
    `is_heavy`, the fourth moment decides, since the error bar needs that too.
    """
    order = 4 if is_heavy else 2

    def moment(proposal: Proposal) -> float:
        return max(own.log_second_moment(proposal, order) for own in (pilot, *others))

    own_moment = moment(pilot.proposal)
    if (
        pilot.proposal
        and not is_heavy
        and own_moment <= pilot.log_second_moment(pilot.proposal) + math.log(_LEAST_GAIN)
    ):
        return pilot.proposal
    settings = itertools.product(_SHARES, _WIDENINGS, (False, True))
    best = min((_adjusted(pilot, *setting) for setting in settings), key=moment)
    return best if moment(best) < own_moment - math.log(_LEAST_GAIN) else pilot.proposal


def _adjusted(pilot: Pilot, share: float, widening: float, widens_all: bool) -> Proposal:
    """With a `share` of its shift, and wider along all leading normals or else along the shifted ones."""
    given = {shift.name: shift for shift in pilot.proposal.shifts}
    moved = sum(np.count_nonzero(shift.means) for shift in given.values())
    shifts = []
    for wide in wide_proposal(pilot).shifts:
        _, means, stds = given.get(wide.name, wide._replace(stds=(1.0,) * len(wide.stds)))
        more = np.array(wide.stds) - 1 if widens_all else 1.7 / math.sqrt(moved or 1) * np.not_equal(means, 0)
        widths = np.maximum(stds, 1 + widening * more).round(2)
        shifts.append(Shift(wide.name, tuple((share * np.array(means)).round(2).tolist()), tuple(widths.tolist())))
    return Proposal(tuple(shift for shift in shifts if any(shift.means) or max(shift.stds) > 1))
