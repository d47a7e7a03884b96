"""Training on rough fields, under risks and bounds, with flow, and in 3-D."""

import warnings
from collections.abc import Callable
from typing import Any

import ouu_torch as ouu
from ouu_torch.benchmark.problems import target
from ouu_torch.benchmark.solvers import superlu_seconds
from ouu_torch.benchmark.timing import table

_FLOW: dict[str, Any] = {"dirichlet": {"left": 1.0, "right": 0.0}, "no_flux": ["top", "bottom"]}


def _problem(field: ouu.Matern, dim: int = 2, levels: int = 6, **more: Any) -> ouu.Problem:
    return ouu.Problem(ouu.unit_box(dim, levels), field, target, **more)


# Each problem, and its tolerance.
CASES: dict[str, tuple[Callable[[], ouu.Problem], float]] = {
    "tight": (lambda: _problem(ouu.Matern(0.5, 0.1, 1.0), levels=5), 1e-6),
    "variable": (lambda: _problem(ouu.Matern(0.5, 1.0, 0.3)), 5e-5),
    "rough": (lambda: _problem(ouu.Matern(0.5, 4.0, 0.1)), 5e-4),
    "flow": (lambda: _problem(ouu.Matern(1.0, 1.0, 0.3), **_FLOW), 1e-4),
    "cvar": (lambda: _problem(ouu.Matern(0.5, 0.1, 1.0), risk=ouu.CVaR(0.9, 3e-3)), 1e-4),
    "cvar_variable": (lambda: _problem(ouu.Matern(1.0, 0.5, 0.3), levels=5, risk=ouu.CVaR(0.95, 3e-3)), 5e-4),
    "bounded": (lambda: _problem(ouu.Matern(0.5, 0.1, 1.0), alpha=1e-8, bounds=(-100, 100)), 1e-5),
    "cube": (lambda: _problem(ouu.Matern(1.5, 0.5, 0.3, cells=32), dim=3, levels=4), 3e-5),
}


def hard_problems() -> None:
    unit, rows = superlu_seconds(), []
    for name, (make, tolerance) in CASES.items():
        with warnings.catch_warnings(action="ignore"):
            result = ouu.minimize(make(), tolerance, device="cpu", max_seconds=400)
        rows.append(
            {
                "problem": name,
                "s": result.seconds,
                "solves": result.seconds / unit,
                "evaluations": result.evaluations,
                "converged": "yes" if result.converged else "no",
                "J": f"{result.objective:.5g} ± {result.objective_rmse:.0e}",
            }
        )
    table(f"Training on hard problems; one solve is {unit:.3f} s", rows)
