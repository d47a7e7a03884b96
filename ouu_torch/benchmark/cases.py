"""Hard problems, and a program that trains on those named in its input. It runs under release 0.2.0 too."""

import json
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import ouu_torch as ouu

MAX_SECONDS = 100

_FLOW: dict[str, Any] = {"dirichlet": {"left": 1.0, "right": 0.0}, "flux": {"top": 0.0, "bottom": 0.0}}
_BORES = [(0.2, 0.3), (0.7, 0.2), (0.5, 0.6), (0.85, 0.8), (0.15, 0.75)], [0.8, -0.5, 0.1, -1.0, 0.4]
_WELLS = [(300, 400), (700, 450), (450, 750), (550, 200)]


def _bump(x: Tensor) -> Tensor:
    return torch.sin(math.pi * x).prod(-1) / 2


def _square(x: Tensor) -> Tensor:
    return ((x - 0.5).abs() <= 0.25).all(-1)


def _distance_from_bump(u: Tensor, mesh: ouu.LevelMesh) -> Tensor:
    return mesh.squared_norm(u - _bump(mesh.points)) / 2


def _steering(
    field: ouu.Matern | None = None, levels: int = 6, goal: dict[str, Any] | None = None, **terms: Any
) -> ouu.Problem:
    """Of the state on the unit square toward a bump, unless there is another `goal`."""
    terms.setdefault("diffusion", lambda k: k.exp())
    return ouu.Problem(
        ouu.unit_box(2, levels),
        random={"k": field or ouu.Matern(0.5, 1.0, 0.3)},
        equation=ouu.Equation(**terms),
        **goal or {"target": _bump},
    )


def _pumping(variance: float, diffusion: Callable[..., Tensor]) -> ouu.Problem:
    """The largest total rate at which the head near each well stays above 8 with a probability of 90 %."""
    gauges = [(x + 60, y + 90) for x, y in _WELLS]
    return ouu.Problem(
        ouu.box([(0, 1000), (0, 1000)], cells=8, levels=4),
        random={"k": ouu.Matern(1.0, variance, 300)},
        equation=ouu.Equation(diffusion=diffusion, source=lambda control: -control, dirichlet=10.0),
        actuator=ouu.Wells(_WELLS, radius=50),
        bounds=(0, 2000),
        alpha=0,
        cost=lambda control: -control.sum(),
        constraints=[ouu.Constraint(lambda u, mesh: -mesh.probe(u, gauges), at_most=-8.0, probability=0.9)],
    )


def _paper(field: ouu.Matern, dim: int = 2, levels: int = 6, **more: Any) -> ouu.Problem:
    return ouu.Problem(ouu.unit_box(dim, levels), field, _square, **more)


def _layered() -> ouu.Problem:
    return _steering(ouu.Matern(1.0, 2.0, 0.3), 5, diffusion=lambda k: (k.exp(), 0.2 * k.exp()), **_FLOW)


def _slack() -> ouu.Problem:
    never_near = ouu.Constraint(lambda u, mesh: mesh.integrate(u), at_most=10.0)
    return _steering(goal={"target": _bump, "constraints": [never_near]})


def _conditioned() -> ouu.Problem:
    return _steering(ouu.Matern(0.5, 2.0, 0.3, measurements=_BORES), 5, {"loss": _distance_from_bump})


# Each has a tolerance, and what makes its problem.
CASES: dict[str, tuple[float, Callable[[], ouu.Problem]]] = {
    "plain": (5e-5, _steering),
    "as_loss": (5e-5, lambda: _steering(goal={"loss": _distance_from_bump})),
    "power": (5e-5, lambda: _steering(diffusion=lambda k: 10 ** (k / math.log(10)))),
    "by_axis": (5e-5, lambda: _steering(diffusion=lambda k: (k.exp(), k.exp()))),
    "faint_reaction": (5e-5, lambda: _steering(reaction=lambda u: 1e-6 * u)),
    "faint_wind": (5e-5, lambda: _steering(velocity=(1e-6, 0.0))),
    "slack": (5e-5, _slack),
    "layered": (2e-3, _layered),
    "conditioned": (5e-5, _conditioned),
    "cubic": (3e-5, lambda: _steering(levels=5, reaction=lambda u: 10 * u**3)),
    "confined": (0.03, lambda: _pumping(1.0, lambda k: 100 * k.exp())),
    "unconfined": (0.05, lambda: _pumping(0.25, lambda u, k: 10 * k.exp() * u.clamp(min=0.01))),
    "rough": (5e-4, lambda: _paper(ouu.Matern(0.5, 4.0, 0.1))),
    "cube": (3e-5, lambda: _paper(ouu.Matern(1.5, 0.5, 0.3, cells=32), dim=3, levels=4)),
    "tight": (1e-6, lambda: _paper(ouu.Matern(0.5, 0.1, 1.0), levels=5)),
    "flow": (1e-4, lambda: _steering(ouu.Matern(1.0, 1.0, 0.3), goal={"target": _square}, **_FLOW)),
    "cvar": (5e-4, lambda: _paper(ouu.Matern(1.0, 0.5, 0.3), levels=5, risk=ouu.CVaR(0.95, 3e-3))),
    "bounded": (1e-5, lambda: _paper(ouu.Matern(0.5, 0.1, 1.0), alpha=1e-8, bounds=(-100, 100))),
}


def main() -> None:
    """Print a line once it is ready, and then one of JSON for each."""
    warnings.simplefilter("ignore")
    # These load the kernels, or compile them.
    ouu.minimize(_steering(levels=2, velocity=(1.0, 0.0), reaction=lambda u: u**3), 1e-3, device="cpu")
    ouu.minimize(_steering(levels=3), 1e-3, device="cpu", solver="cg")
    ouu.minimize(_steering(levels=3), 1e-3, device="cpu")
    print("ready", flush=True)
    for name in map(str.strip, sys.stdin):
        tolerance, problem = CASES[name]
        try:
            result = ouu.minimize(problem(), tolerance, device="cpu", max_seconds=MAX_SECONDS)
        except ouu.NumericalError:
            print(json.dumps({"converged": False}), flush=True)
            continue
        kept = ("seconds", "converged", "evaluations", "objective")
        print(json.dumps({key: getattr(result, key) for key in kept}), flush=True)


if __name__ == "__main__":
    main()
