"""Time steps against a SciPy loop of the same scheme, the training of `heat`, and very long trajectories."""

import runpy
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.app.launch import CONF
from ouu_torch.benchmark.peers import factor_superlu
from ouu_torch.benchmark.problems import control, target
from ouu_torch.benchmark.timing import seconds, table, threads
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import statement_of
from ouu_torch.runs.run import Run
from ouu_torch.statement.residual import CELLS
from ouu_torch.transient.grid import GAMMA, THETA
from ouu_torch.transient.model import TransientModel

_LONG_RUN = """
import pathlib, sys, torch
from ouu_torch.benchmark.time_steps import Case
status = lambda key: int(pathlib.Path("/proc/self/status").read_text().partition(key)[2].split()[0]) / 1e3
torch.set_grad_enabled(False)
Case.of_diffusion(4, 4).solve()
before, case = status("VmRSS:"), Case.of_diffusion(4, int(sys.argv[1]), memory=float(sys.argv[2]))
print(min(case.timed() for _ in range(2)) / case.samples, status("VmHWM:") - before)
"""


class Case:
    """One batch on the finest level of a problem with a tracking error, of the size that the estimator uses."""

    def __init__(self, problem: ouu.Problem, at: object, **options: object) -> None:
        options |= {"device": "cpu", "estimator": "qmc", "cautious": False, "variance_reduction": False}
        run = Run(statement_of(problem), Options.parse(options))
        run.start_sampling("never")
        assert isinstance(run.program.model, TransientModel)
        self._model, self._loss = run.program.model, run.program.loss
        level = self._model.description.finest
        self.samples, self.steps = self._model.batch_size([level], 1), self._model.grids[level].steps
        stream = run.sampler.stream(self._model, 0, level)
        self._drawn = run.sampler.first_samples(stream, run.control(run.data("control", at)), level, self.samples)

    @classmethod
    def of_diffusion(cls, levels: int, steps: int, **options: object) -> "Case":
        """The paper's problem, with storage."""
        equation = ouu.Equation(storage=1.0, diffusion=lambda k: k.exp())
        domain, random = ouu.unit_box(2, levels), {"k": ouu.Matern()}
        problem = ouu.Problem(domain, time=ouu.Time(0.1, steps), random=random, equation=equation, target=target)
        return cls(problem, control, **options)

    def solve(self) -> tuple[Tensor, Tensor]:
        """Assembly, factors, states, losses and gradients, for random inputs that are drawn already."""
        tensors = [self._loss.tensors(self._drawn.level)]
        return self._model.evaluate(self._drawn, [self._loss], tensors).values_and_gradients()

    def timed(self) -> float:
        started = time.perf_counter()
        self.solve()
        return time.perf_counter() - started

    def scipy_loop(self) -> Callable[[], tuple[float, np.ndarray]]:
        """The first sample's loss and gradient on the free nodes, for a target and a control that do not vary.

        Its matrix is assembled and factored beforehand.
        """
        equation = self._model.solve(self._drawn).equation.at(range(1, 2))
        level, size = equation.level, float(self._model.grids[-1].sizes[0])
        free = ~level.stiffness.fixed
        inertia = equation.place(CELLS).lumped.numpy()[free, 0] / (GAMMA * size)
        matrix = equation.transport().to_scipy(level.stiffness)[free][:, free] + scipy.sparse.diags_array(inertia)
        factor, mass = factor_superlu(matrix.tocsc()), level.mass.matrix[free][:, free]
        tracking = self._loss.parts[0].tensors(level.number)[1]
        load, wanted = equation.forcing.load.numpy()[0, free, 0], tracking.load[-1].numpy()[0, free, 0]

        def work() -> tuple[float, np.ndarray]:
            states = [np.zeros(len(load))]
            for _ in range(self.steps):
                u = states[-1]
                states.append(first := factor.solve(load + inertia * u))
                states.append(factor.solve(load + inertia * (u + THETA * (first - u))))
            loss, gradient, later = 0.0, np.zeros(len(load)), 0.0
            for _ in range(self.steps):
                slopes = []
                for weight in (GAMMA * size, (1 - GAMMA) * size):
                    u = states.pop()
                    slope = mass @ u - wanted
                    loss += weight / 2 * (u @ (slope - wanted) + float(tracking.norm[-1]))
                    slopes.append(weight * slope)
                of_second = factor.solve(slopes[0] + later)
                of_first = factor.solve(slopes[1] + THETA * inertia * of_second)
                later = inertia * (of_first + (1 - THETA) * of_second)
                gradient += of_first + of_second
            return loss, gradient

        return work


@torch.no_grad()
def against_scipy() -> None:
    rows = []
    with threads(1):
        for levels in range(3, 7):
            case = Case.of_diffusion(levels, 64)
            ours, theirs = seconds(case.solve, case.scipy_loop())
            ours, theirs = ours / case.samples / case.steps, theirs / case.steps
            nodes = f"{2 ** (levels + 1) + 1}²"
            rows.append({"nodes": nodes, "µs": 1e6 * ours, "SciPy, µs": 1e6 * theirs, "SciPy / ours": theirs / ours})
    table("A time step of state and adjoint, a sample, on one thread", rows)


def heat() -> None:
    rows, problem = [], runpy.run_path(str(CONF / "programs" / "heat.py"))["problem"]
    ouu.minimize(problem(1, 4), 1.0, device="cpu")
    for levels, steps in ((2, 16), (3, 32), (4, 64), (4, 128)):
        own = problem(levels, steps)
        result = ouu.minimize(own, device="cpu")
        samples = _monte_carlo_samples(own, result)
        with torch.no_grad():
            (a_sample,) = seconds(Case(own, result).scipy_loop())
        rows.append(
            {
                "nodes": f"{2 ** (levels + 2) + 1}²",
                "steps": steps,
                "J": f"{result.objective:.6f}",
                "evaluations": result.evaluations,
                "s": result.seconds,
                "Monte Carlo samples": samples,
                "loop, extrapolated: s": samples * a_sample,
                "loop / ours": samples * a_sample / result.seconds,
            }
        )
    table("Training `heat`, beside one gradient of the same RMSE from a Monte Carlo loop with SuperLU", rows)


def long_trajectories() -> None:
    rows = []
    for steps, memory in ((100, 0.8), (1000, 0.8), (10_000, 0.8), (10_000, 0.1)):
        words = [sys.executable, "-c", _LONG_RUN, str(steps), str(memory)]
        a_sample, megabytes = map(float, subprocess.run(words, capture_output=True, check=True).stdout.split())
        rows.append(
            {"steps": steps, "`memory`, MB": 1e3 * memory, "µs a step": 1e6 * a_sample / steps, "MB": megabytes}
        )
    table("State and adjoint of a sample on 33² nodes, and what a batch adds to the peak of memory", rows)


def _monte_carlo_samples(problem: ouu.Problem, result: ouu.Optimum) -> float:
    """That would give the result's RMSE, by the variance of 32 independent means."""
    options = {"estimator": "mc", "variance_reduction": False, "cautious": False, "shifts": 32, "device": "cpu"}
    rough = ouu.estimate(problem, result, 1.0, **options)  # type: ignore[arg-type]
    return sum(level.samples * level.shifts for level in rough.levels) * (rough.rmse / result.rmse) ** 2
