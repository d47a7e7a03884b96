"""Large sets of fresh samples, each of which is gone over once to check a control."""

import math
from dataclasses import dataclass

from ouu_torch.estimator.anchor import Anchor
from ouu_torch.estimator.limits import Limits
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.sums import Estimator
from ouu_torch.optimizer.counters import Counters
from ouu_torch.optimizer.ending import Ending
from ouu_torch.optimizer.iterate import Iterate

_FIRST_GENERATION = 2**20
_ANCHOR_RMSE = 1.8  # Of the final RMSE: that of a set that is only to be fitted to.


@dataclass
class LargeSets:
    ending: Ending
    limits: Limits
    counters: Counters
    last: Estimator | None = None

    def check(self, small: SampleObjective, counts: dict[int, int]) -> tuple[SampleObjective, str | None]:
        """The next set at the control of `small`, from `counts` on, and the reason if a budget cut it short.

        It grows to the final size only if the control may pass on it.
        """
        counters, earlier = self.counters, small.anchor
        counts = {level: max(count, counters.checked.get(level, 0)) for level, count in counts.items()}
        generation = _FIRST_GENERATION + counters.checks
        large = SampleObjective(small.problem, small.sampler, small.controls, counts, generation, beside=small)
        counters.checks += 1
        counters.evaluations += 1
        while True:  # Each halving of the RMSE tells more of the gradient, and so of what is needed.
            reason = large.refine(max(self._aim(large, earlier), large.rmse / 2), self.limits)
            if reason or large.rmse <= self._aim(large, earlier):
                break
        if earlier is not None and not reason:
            reason = self._learn(self.ending.method.assess(large), earlier)
        counters.checked, self.last = dict(large.estimator.counts), large.estimator
        return large, reason

    def _aim(self, large: SampleObjective, earlier: Anchor | None) -> float:
        """The RMSE that it needs, by its gradient so far."""
        norm, ending = Iterate(large).norm, self.ending
        if norm <= (ending.tolerance if earlier is None else 2 * ending.tolerance):
            return ending.rmse
        return max(_ANCHOR_RMSE * ending.rmse, norm / 8)

    def _learn(self, large: Iterate, earlier: Anchor) -> str | None:
        """If it refutes the end, blame the small set where noise cannot explain that, or else the final RMSE."""
        ending = self.ending
        excess, noise = ending.excess(large), math.hypot(large.rmse, earlier.rmse)
        if excess <= 1:
            return None
        if large.norm > 2 * noise:
            self._enlarge_small_set(large.objective.estimator.counts)
        elif large.norm <= ending.tolerance or earlier.rmse <= ending.rmse:  # More than bad luck.
            bearable = noise * max(1 / 8, 0.8 / excess)
            self.counters.strictness *= min(1.0, bearable / math.hypot(1, _ANCHOR_RMSE) / ending.rmse)
            return large.objective.refine(_ANCHOR_RMSE * ending.rmse, self.limits)
        return None

    def _enlarge_small_set(self, most: dict[int, int]) -> None:
        counts = {level: min(4 * count, most[level]) for level, count in self.counters.counts.items()}
        if (finer := max(counts) + 1) in most:
            counts[finer] = max(1, min(most[finer], counts[finer - 1] // 4))
        self.counters.counts = counts
