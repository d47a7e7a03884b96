"""The discretization error, extrapolated from the sizes of the last corrections."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.mean import Level, MultilevelMean
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.regrets import Regrets
from ouu_torch.model.inputs import Field
from ouu_torch.sampling.clock import OutOfTime

_ORDERS = np.linspace(0.5, 2, 3001)


def bias_of(objective: SampleObjective, budget: Budget) -> float | None:
    """‖E(q − q_L)‖, from the last two corrections; None if there is none, or no time for one.

    A few samples of them are drawn if the estimate has none, or if its own show the effect of local means too.
    """
    description, seen = objective.program.model.description, {own.level: own for own in objective.levels()}
    finest = description.finest
    first = max(description.first_level, finest - 2)
    wanted = {level: 4 * 2 ** (finest - level) for level in range(first + 1, finest + 1)}
    if min(seen) <= first and not _lacks_spread(objective):
        fields = objective.sampler.inputs.fields.values()
        averaged = [level for level in wanted if any(field.is_averaged(level - 1) for field in fields)]
        wanted = {level: min(wanted[level], seen[level].samples) for level in averaged}
    if wanted:
        try:
            with budget.until(1.05):
                seen |= {own.level: own for own in _injected_levels(objective, wanted)}
        except OutOfTime:
            return None
    # A level without an unknown has no correction, which is no sign of convergence.
    telling = [level for level in sorted(seen) if level > first and description.levels[level].has_unknowns]
    ratios = [description.levels[level].refinement for level in telling]
    return extrapolate_bias([seen[level].correction for level in telling], ratios)


def extrapolate_bias(corrections: Sequence[float], ratios: Sequence[float]) -> float | None:
    """‖E(q − q_L)‖ from the norms of E(q_ℓ − q_(ℓ−1)) up to ℓ = L; None if there is no correction.

    `ratios` are those of the step sizes, h_(ℓ−1) / h_ℓ. An error C hᵖ is the last correction over rᵖ − 1.
    The order p is that of the last two corrections, held between ½ and 2; with one correction it is 1.
    """
    if not corrections:
        return None
    last, ratio = corrections[-1], ratios[-1]
    if len(corrections) == 1 or last == 0:
        return last / (ratio - 1)
    factors = ratio**_ORDERS
    falls = factors * (ratios[-2] ** _ORDERS - 1) / (factors - 1)  # From one correction to the next.
    factor = float(np.interp(corrections[-2] / last, falls, factors))
    # A last correction that is small by chance must not end the refinement.
    return max(last, corrections[-2] / float(falls[-1])) / (factor - 1)


def _lacks_spread(objective: SampleObjective) -> bool:
    """Whether it has risks of what never varies. Each is then that value, and a coarser level's misses its kink."""
    inputs = objective.program.model.description.inputs.values()
    varies = any(not isinstance(own, Field) or own.distribution.variance for own in inputs)
    return objective.fit is not None and not varies


def _injected_levels(objective: SampleObjective, counts: Mapping[int, int]) -> list[Level]:
    """The corrections of these levels, with the finest grid's field on every level."""
    model, sampler, first = objective.program.model, objective.sampler, min(counts) - 1
    stream = sampler.inputs.stream(model, objective.stream.number, first, injected=True)
    corrections = Corrections.of(objective.losses, sampler, stream, objective.controls)
    counts = dict.fromkeys(counts, 1) if model.description.is_certain else counts
    if objective.fit is not None and not _lacks_spread(objective):
        corrections = replace(corrections, quantity=Regrets(objective.losses, objective.fit))
    return MultilevelMean(corrections, {first: 1, **counts}).levels()[1:]
