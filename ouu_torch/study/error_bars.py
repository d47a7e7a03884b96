"""Measure the true RMSE over many seeds, against a much tighter reference."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import Problem, statement_of
from ouu_torch.runs.estimate import estimate
from ouu_torch.runs.run import Run


def coverage(
    problem: Problem, control: object, tolerances: Mapping[str, Sequence[float]], seeds: int, options: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    """One row for each estimator and each of its `tolerances`. The reference's own error counts against it."""
    space = Run(statement_of(problem), Options.parse(options)).program.control_space
    tightest = min(min(values) for values in tolerances.values())
    reference = estimate(problem, control, tightest / 5, **{**options, "estimator": "mlqmc", "seed": seeds})
    for estimator, values in tolerances.items():
        for tolerance in values:
            true = reported = true_value = reported_value = 0.0
            flagged = 0
            for seed in range(seeds):
                result = estimate(problem, control, tolerance, **{**options, "estimator": estimator, "seed": seed})
                true += space.norm((result.gradient - reference.gradient)[None]) ** 2
                reported += result.rmse**2
                true_value += (result.objective - reference.objective) ** 2
                reported_value += result.objective_rmse**2
                flagged += result.heavy_tail
            yield {
                "estimator": estimator,
                "tolerance": tolerance,
                "true_over_requested": math.sqrt(true / seeds) / tolerance,
                "true_over_reported": math.sqrt(true / reported),
                "objective_true_over_reported": math.sqrt(true_value / reported_value),
                "heavy_tail": flagged / seeds,
            }
