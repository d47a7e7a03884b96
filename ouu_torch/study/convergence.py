"""The paper's convergence studies. Every function returns plain data."""

import math
import time
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ouu_torch.estimator.mean import warm_up
from ouu_torch.estimator.objective import SampleObjective, importance_at
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import Problem, statement_of
from ouu_torch.runs.budget import RunBudget
from ouu_torch.runs.run import Run

TOLERANCES = [10 ** (-3 - k / 3) for k in range(10)]
Curves = Mapping[int, Mapping[int, float]]
"""level ↦ N ↦ R·𝒱_ℓ"""


def published(nu: float) -> dict[str, Any] | None:
    data = tomllib.loads(Path(__file__).with_name("published.toml").read_text()).get(str(nu))
    if data:
        curves = enumerate(data["variances"])
        data["variances"] = {level: {2**k: v for k, v in enumerate(curve)} for level, curve in curves}
    return data


def warmed_up(problem: Problem, control: object, options: Mapping[str, object]) -> SampleObjective:
    run = Run(statement_of(problem), Options.parse(options))
    run.start_sampling("never")
    controls = run.control(run.data("control", control))[None]
    importance = importance_at(run.program, run.sampler, controls, run.budget)
    counts = warm_up(run.sampler, run.program, importance)
    return SampleObjective(run.program, run.sampler, controls, counts, importance=importance)


def level_costs(objective: SampleObjective) -> dict[str, list[float]]:
    """Dimensions, and the seconds a sample for its field and for state and adjoint on its own mesh."""
    corrections, stream, columns = objective.mean.corrections, objective.stream, dict[str, list[float]]()
    for level in objective.mean.levels():
        batch, times = next(iter(corrections.batches(level.level, False, 0, 2**14))), []
        for _ in range(3):
            started = time.perf_counter()
            drawn = objective.sampler.inputs.draw(batch, stream, stream.tensors[level.level])
            float(sum(values.sum() for values in drawn.values.values()))  # A GPU has then finished.
            sampled = time.perf_counter()
            (solved,) = corrections.solve(batch)
            float(corrections.quantity.evaluate(solved.outcomes)["adjoint"].sum())
            drawing = sampled - started  # The evaluation has drawn them again.
            times.append((drawing, max(time.perf_counter() - sampled - drawing, 1e-9)))
        field, solve = np.min(times, axis=0) / batch.stop
        row = {"dimensions": level.stochastic_dimension, "nodes": level.nodes}
        for name, value in (row | {"field_seconds": field, "solve_seconds": solve}).items():
            columns.setdefault(name, []).append(value)
    return columns


def variance_curves(objective: SampleObjective, finest_points: int) -> Curves:
    """Double N_ℓ up to `finest_points` on the finest level, and about three times as many on each below."""
    estimator, shifts = objective.estimator, objective.sampler.options.shifts
    for level in estimator.counts:
        estimator.variance(level)
        while 2 * estimator.counts[level] <= finest_points * 3.5 ** (max(estimator.counts) - level):
            estimator.extend(level, 2 * estimator.counts[level])
            estimator.variance(level)
    return {level: {n: shifts * v for n, v in curve.items()} for level, curve in estimator.curves.items()}


def cost_curve(objective: SampleObjective, max_cost: float) -> dict[str, Any]:
    """The cost of each tolerance. Beyond `max_cost` it is extrapolated from the last RMSE reached."""
    estimator, path = objective.estimator, list[tuple[float, float]]()

    class CostBudget(RunBudget):
        def refusal(self, counts: Mapping[int, int], work: Mapping[int, int]) -> str | None:
            cost = sum(estimator.cost(level) * count / estimator.counts[level] for level, count in counts.items())
            return "too costly" if cost > max_cost else super().refusal(counts, work)

    def record() -> None:
        path.append((estimator.rmse, sum(map(estimator.cost, estimator.counts))))

    record()
    estimator.refine(min(TOLERANCES), CostBudget(objective.sampler), record)
    rmse, cost = path[-1]
    # Monte Carlo's rate is known. QMC's is fitted where the warm-up no longer counts.
    asymptotic = [point for point in path if point[1] >= 4 * path[0][1]]
    fitted = objective.sampler.options.quasi_random and len(asymptotic) > 1
    exponent = 1 / -slope(*list(zip(*asymptotic, strict=True))[::-1]) if fitted else 2.0
    points = []
    for tolerance in TOLERANCES:
        run = next((spent for reached, spent in path if reached <= tolerance), None)
        points.append(
            {"rmse": tolerance, "cost": run or cost * (rmse / tolerance) ** exponent, "extrapolated": not run}
        )
    return {"exponent": exponent, "points": points}


def slope(x: Sequence[float], y: Sequence[float]) -> float:
    """Of the least-squares line through (log x, log y)."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def variance_rates(curves: Curves) -> dict[str, float] | None:
    """Fit 𝒱_ℓ ∝ N^(−1/λ) h^φ on levels 1 and up; None if there are too few."""
    rows = [(level, n, v) for level, curve in curves.items() for n, v in curve.items() if level and v > 0]
    design = np.array([[1, math.log2(n), level] for level, n, _ in rows])
    if not rows or np.linalg.matrix_rank(design) < 3:
        return None
    _, by_points, by_level = np.linalg.lstsq(design, np.log2([v for *_, v in rows]))[0]
    return {"decay_in_points": -by_points, "factor_per_level": 2**-by_level, "lambda": -1 / by_points, "phi": -by_level}


def cost_theorem(rates: Mapping[str, float], corrections: Sequence[float], seconds: Sequence[float]) -> dict[str, Any]:
    """ρ and κ from the last three levels, and the case of the paper's Theorem 1 that they fall in."""
    rho, kappa = -slope([1, 2, 4], corrections[-3:]), slope([1, 2, 4], seconds[-3:])
    product, exponent = rates["phi"] * rates["lambda"], 2 * rates["lambda"]
    if math.isclose(product, kappa, rel_tol=0.05):
        case = f"phi lambda = kappa: cost ~ eps^-{exponent:.2f} log(1/eps)^{rates['lambda'] + 1:.2f}"
    elif product > kappa:
        case = f"phi lambda > kappa: cost ~ eps^-{exponent:.2f}"
    else:
        case = f"phi lambda < kappa: cost ~ eps^-{exponent + (kappa - product) / rho:.2f}"
    return {"rho": rho, "kappa": kappa, "phi_lambda": product, "case": case}


def variance_ratios(ours: Curves, theirs: Curves) -> dict[int, float]:
    """By level, the geometric mean of ours / theirs over the N that both have."""
    logs = {
        level: [math.log(v / theirs[level][n]) for n, v in curve.items() if n in theirs[level]]
        for level, curve in ours.items()
        if level in theirs
    }
    return {level: math.exp(np.mean(values)) for level, values in logs.items() if values}
