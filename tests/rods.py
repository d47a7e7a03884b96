"""Nonlinear equations on an interval: the package's solution, and SciPy's by marching in time."""

import numpy as np
import torch
from scipy.integrate import solve_ivp

import ouu_torch as ouu


def solved(length=1.0, levels=4, source=0.0, **terms):
    """The nodes and the state."""
    rod = ouu.box([(0, length)], cells=16, levels=levels)
    return rod.points[:, 0].numpy(), ouu.Solve(rod, equation=ouu.Equation(source=source, **terms))().cpu().numpy()


def marched(reaction, ends, start, cells=128, until=20.0):
    """The rest of u′ = u″ − reaction(u) on (0, 1), by differences. `reaction` is written in torch."""

    def change(_, u):
        return np.diff(np.r_[ends[0], u, ends[1]], 2) * cells**2 - reaction(torch.tensor(u)).numpy()

    x = np.linspace(0, 1, cells + 1)[1:-1]
    first = start(x) if callable(start) else np.full(cells - 1, float(start))
    course = solve_ivp(change, (0, until), first, method="LSODA", lband=1, uband=1, rtol=1e-8, atol=1e-11)
    assert course.success
    return np.r_[ends[0], course.y[:, -1], ends[1]]


def assert_close(found, right, share=2e-3):
    """Relative to how far the right state varies."""
    assert np.abs(found - right).max() <= share * np.ptp(right)
