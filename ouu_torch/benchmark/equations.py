"""A sample of an advective equation against SuperLU, and of a nonlinear one against a linear one."""

from collections.abc import Callable
from typing import Any

import scipy.sparse.linalg
import torch
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.benchmark.problems import control, target
from ouu_torch.benchmark.timing import seconds, table
from ouu_torch.steady.model import SteadyModel
from ouu_torch.steady.solve import linear_matrices
from ouu_torch.study.convergence import warmed_up

_TERMS: dict[str, dict[str, Any]] = {
    "linear": {},
    "advective": {"velocity": lambda x, wind: (wind - x[..., 0], x[..., 1])},
    "cubic": {"reaction": lambda u: u**3},
}


class _Case:
    """One batch on the finest of `levels`, of the size that the estimator uses, at the paper's control."""

    def __init__(self, name: str, levels: int) -> None:
        random = {"k": ouu.Matern()} | ({"wind": ouu.Uniform(5, 10)} if name == "advective" else {})
        equation = ouu.Equation(diffusion=lambda k: k.exp(), **_TERMS[name])
        problem = ouu.Problem(ouu.unit_box(2, levels), random=random, equation=equation, target=target)
        options = {"device": "cpu", "estimator": "qmc", "cautious": False, "integrate_constant": False}
        objective, level = warmed_up(problem, control, options), levels - 1
        self._program, self.samples = objective.program, objective.program.model.batch_size([level], 1)
        self._drawn = objective.sampler.first_samples(objective.stream, objective.controls[0], level, self.samples)
        self.solve()

    def solve(self) -> Tensor:
        """Assembly, state and adjoint, for random inputs that are drawn already."""
        samples, loss = self._drawn, self._program.loss
        samples.cache.factors = samples.cache.state = None
        return self._program.model.evaluate(samples, [loss], [loss.tensors(samples.level)]).values_and_gradients()[1]

    def superlu(self) -> Callable[[], object]:
        """One sample's factorization and two substitutions, without assembly."""
        assert isinstance(self._program.model, SteadyModel)
        equation = self._program.model.equation(self._drawn)
        stiffness = equation.level.stiffness
        free = ~stiffness.fixed
        matrix = linear_matrices(equation).to_scipy(stiffness)[free][:, free].tocsc()
        load = self._drawn.forcing.load[0, :, 0].numpy()[free]

        def work() -> object:
            factor = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            return factor.solve(factor.solve(load), "T")

        return work


@torch.no_grad()
def general_equations() -> None:
    rows = []
    for levels in range(1, 8):
        cases = [_Case(name, levels) for name in _TERMS]
        *batches, superlu = seconds(*(case.solve for case in cases), cases[1].superlu())
        linear, advective, cubic = (time / case.samples for time, case in zip(batches, cases, strict=True))
        rows.append(
            {
                "cells a side": 2 ** (levels + 1),
                "advective, µs": 1e6 * advective,
                "SuperLU / advective": superlu / advective,
                "with u³ / linear": cubic / linear,
            }
        )
    table("Assembly, state and adjoint, a sample", rows)
