"""Measure how often optimal controls really keep their constraints on a probability, over many seeds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch

from ouu_torch.errors import InputError
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.quantities import Losses
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import Problem, statement_of
from ouu_torch.problems.statement import Statement
from ouu_torch.risks.quantile import Quantile
from ouu_torch.runs.compare import compare
from ouu_torch.runs.minimize import minimize
from ouu_torch.sampling.sampler import Sampler, Solved, workspace_for


def failures(
    problem: Problem,
    tolerance: float | None,
    seeds: int,
    samples: int,
    options: Mapping[str, Any],
    report: Callable[[str], None],
) -> dict[str, Any]:
    """Failure probabilities by seed and component: as reported, and by that many plain Monte Carlo `samples`."""
    statement = statement_of(problem)
    constraints = tuple(own for own in statement.constraints if isinstance(own.measure, Quantile))
    if not constraints:
        raise InputError("This problem has no constraint with a `probability`. Drop chances from `parts`.")
    results = []
    for seed in range(seeds):
        results.append(minimize(problem, tolerance, **{**options, "seed": seed}))
        report(f"  seed {seed}: J {results[-1].objective:.6g} after {results[-1].evaluations} evaluations")
    report(f"  counting the failures of each control on {samples:,} samples")
    naive = compare(problem, results[0], 1, tolerance=tolerance, **options).deterministic.control
    controls = torch.stack([*(result.control for result in results), naive])
    true = _counted(replace(statement, constraints=constraints), controls, samples, {**options, "seed": seeds})
    chances = [[own for own in result.constraints if own.probability is not None] for result in results]
    reported, bars = (
        torch.stack([torch.cat([getattr(own, name).flatten() for own in row]) for row in chances])
        for name in ("value", "rmse")
    )
    allowed = true.new_tensor(
        [1 - own.probability for own in chances[0] for _ in own.value.flatten() if own.probability]
    )
    return {
        "seeds_within_two_error_bars": int((true[:-1] <= allowed + 2 * bars).all(1).sum()),
        "converged": sum(result.converged for result in results),
        "evaluations": [result.evaluations for result in results],
        "objectives": [result.objective for result in results],
        "true": true[:-1].tolist(),
        "reported": (1 - reported).tolist(),
        "error_bars": bars.tolist(),
        "ignoring_the_uncertainty": true[-1].tolist(),
    }


def _counted(statement: Statement, controls: torch.Tensor, samples: int, options: Mapping[str, Any]) -> torch.Tensor:
    """The share (C, K) of independent samples on the finest level that exceed each `at_most`."""
    parsed = Options.parse({**options, "estimator": "mc"})
    program = statement.program(parsed, workspace_for(parsed))
    sampler = Sampler(program.model, parsed, keep="never")
    stream = sampler.stream(program.model, 0, sampler.finest)
    corrections = Corrections.of(Losses(program, gradients=False), sampler, stream, controls)
    at_most, count = program.at_most.to(parsed.device), math.ceil(samples / sampler.options.shifts)

    def shares(solved: Solved) -> torch.Tensor:
        values = solved.outcomes.values().unflatten(0, (-1, len(controls)))[1:]
        return solved.batch.weight(count) * (values > at_most[:, None, None]).double().sum(-1)

    return torch.stack(list(corrections.walk(shares, sampler.finest, False, count))).sum(0).T.to(controls.device)
