"""What should not make a run much slower: many constraints, and coarse levels that are poor."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.benchmark.timing import table


def many_constraints() -> None:
    seconds = {count: _seconds_an_evaluation(count) for count in (4, 125, 250, 500, 1000)}  # The first loads kernels.
    rows = [
        {"components": count, "s an evaluation": seconds[count], "ms a component": 1000 * seconds[count] / count}
        for count in list(seconds)[1:]
    ]
    table("Two wells under a limit on the mean head at many points, on 17² nodes", rows)


def poor_levels() -> None:
    cases = {
        "a barrier that only the finest mesh resolves": (_barrier(), 1e-4),
        "a simulator whose coarse levels take other inputs": (_unrelated_levels(), 3e-4),
    }
    rows = []
    for name, (problem, tolerance) in cases.items():
        ouu.estimate(problem, 1.0, 1e9, device="cpu")
        ours, single = (ouu.estimate(problem, 1.0, tolerance, estimator=own, device="cpu") for own in ("mlqmc", "qmc"))
        row = {"problem": name, "levels kept": len(ours.levels), "`mlqmc`, s": ours.seconds}
        rows.append(row | {"`mlqmc` / `qmc`": ours.seconds / single.seconds})
    table("The gradient, where coarse levels say little of the finest", rows)


def _seconds_an_evaluation(components: int) -> float:
    gauges = np.random.default_rng(0).uniform(0.2, 0.8, (components, 2)).tolist()
    problem = ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=8, levels=2),
        random={"k": ouu.Matern(1.5, 0.1, 0.5)},
        equation=ouu.Equation(diffusion=lambda k: k.exp(), source=lambda control: -control, dirichlet=1.0),
        actuator=ouu.Wells([(0.3, 0.4), (0.7, 0.7)], radius=0.05),
        bounds=(0, 5),
        alpha=0,
        cost=lambda control: -control.sum(),
        constraints=[ouu.Constraint(lambda u, mesh: -mesh.probe(u, gauges), at_most=-0.8)],
    )
    with warnings.catch_warnings(action="ignore", category=ouu.ConvergenceWarning):
        result = ouu.minimize(problem, 0.1, max_evaluations=4, device="cpu")
    return result.seconds / result.evaluations


def _barrier() -> ouu.Problem:
    """Its conductivity is random, and it is one cell of the finest mesh wide."""

    def diffusion(x: Tensor, k: Tensor, wall: Tensor) -> Tensor:
        return torch.where((x[..., 0] - 0.5 - 1 / 64).abs() < 1 / 64, 0.02 * wall.exp(), k.exp())

    equation = ouu.Equation(diffusion, dirichlet={"left": 0.0}, flux=dict.fromkeys(("right", "top", "bottom"), 0.0))
    random: dict[str, Any] = {"k": ouu.Matern(0.5, 0.3, 0.2), "wall": ouu.Normal(0.0, 0.3)}
    return ouu.Problem(ouu.unit_box(2, 4), random=random, equation=equation, loss=lambda u, mesh: mesh.integrate(u))


def _unrelated_levels() -> ouu.Problem:
    def pendulum(control: Tensor, level: int, pushes: Tensor) -> Tensor:
        steps, angle = 4 * 2**level, control[:, 0]
        for push in pushes[:, steps : 2 * steps].T:
            angle = angle - angle.sin() / steps + push / steps**0.5
        return angle

    simulator = ouu.Simulator(pendulum, control_size=1, levels=4)
    return ouu.Problem(simulator, random={"pushes": ouu.Normal(0.0, 2.0, size=64)}, loss=lambda u: u.cos())
