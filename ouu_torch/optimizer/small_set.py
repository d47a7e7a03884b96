"""The samples that descents run on."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.estimator.anchor import Anchor
from ouu_torch.estimator.limits import Limits
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.optimizer.counters import Counters
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.method import Method
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.systems import SystemSampler
from ouu_torch.statement.risk import TooFewSamples

_STAND_IN_NODES = 5000  # Of its finest mesh, until that proves too coarse.


@dataclass
class SmallSet:
    """The `counts` and the `generation` of the `counters`. With an `anchor`, they stand in for a large set."""

    problem: DiscreteProblem
    sampler: SystemSampler
    method: Method
    counters: Counters
    anchor: Anchor | None = None

    def evaluate(self, control: Tensor, counts: Mapping[int, int]) -> SampleObjective:
        counters = self.counters
        counters.evaluations += 1
        objective = SampleObjective(self.problem, self.sampler, control[None], counts, counters.generation)
        counters.largest_value = max(counters.largest_value, abs(float(objective.value)))
        return objective.anchored(self.anchor)

    def evaluate_beside(self, neighbour: Iterate, control: Tensor) -> SampleObjective:
        """Raises if the sample objective shows itself to be unbounded below, as level differences allow."""
        statement, space = self.problem.statement, self.problem.control_space
        objective = self.evaluate(control, self.counters.counts)
        if len(self.counters.counts) > 1 and statement.loss is None:
            step = control - neighbour.control
            length = space.norm(step[None])
            curvature = float(space.gram.vector(objective.gradient - neighbour.objective.gradient)[0] @ step)
            # A tracking error is never negative, and for its mean in a linear problem J's curvature is at least α.
            least = length * (statement.alpha / 2 * length - objective.mean.noise)
            flat = statement.risk is None and statement.is_quadratic and curvature < least
            negative = float(objective.risk) < -1e-6 * abs(neighbour.value)
            if flat or negative:
                raise TooFewSamples
        return objective

    def assess(self, control: Tensor, counts: Mapping[int, int] | None = None) -> Iterate:
        """Drops the coarsest level until the risk is valid, as it always is on one level alone."""
        counts = counts or self.counters.counts
        while True:
            try:
                remaining = {level: counts[level] for level in self.counters.counts}
                return self.method.assess(self.evaluate(control, remaining))
            except TooFewSamples:
                self._drop_level()

    def redraw(self, control: Tensor) -> Iterate:
        """On the next generation."""
        self.counters.generation += 1
        try:
            iterate = self.assess(control)
        except OutOfTime:
            self.counters.generation -= 1
            raise
        self.counters.fresh = True
        return iterate

    def recover(self, control: Tensor, limits: Limits) -> Iterate:
        """From `TooFewSamples`: first with more samples, and every other time with a level less."""
        counters, finest = self.counters, self.sampler.finest
        counters.failures += 1
        if self.anchor is not None:
            counters.fresh, self.anchor = False, None
        if counters.failures % 2 == 0 and len(counters.counts) > 1:
            self._drop_level()
        else:
            more = {level: count * (4 if level < finest else 2) for level, count in counters.counts.items()}
            if limits.refusal(more, {}) is None:
                counters.counts = more
        return self.assess(control)

    def _drop_level(self) -> None:
        del self.counters.counts[min(self.counters.counts)]


def coarse_part(problem: DiscreteProblem, counts: dict[int, int]) -> dict[int, int]:
    """An anchor also makes up for the finest meshes, provided that α outweighs what only they resolve."""
    if not problem.statement.alpha or not problem.statement.is_smooth:
        return counts
    small = [own.number for own in problem.discretization.levels if len(own.mesh.points) <= _STAND_IN_NODES]
    last = max([min(counts) + 1, *small])
    return {level: count for level, count in counts.items() if level <= last}
