"""An elastic body against CHOLMOD, and a chain against its equations alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.benchmark import peers
from ouu_torch.benchmark.timing import seconds, table
from ouu_torch.model.solution import SolveCache
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import statement_of
from ouu_torch.runs.run import Run
from ouu_torch.system.model import SystemModel


class Batch:
    """As many samples as the estimator solves at once, on the finest level. Their inputs are drawn already."""

    def __init__(self, problem: ouu.Problem, control: float) -> None:
        options = {"device": "cpu", "estimator": "qmc", "cautious": False, "variance_reduction": False}
        run = Run(statement_of(problem), Options.parse(options | {"integrate_constant": False}))
        run.start_sampling("never")
        self.model, self._loss = run.program.model, run.program.loss
        level = self.model.description.finest
        self.size, stream = (
            self.model.workspace.workers * self.model.batch_size([level], 1),
            run.sampler.stream(self.model, 0, level),
        )
        self.drawn = run.sampler.first_samples(stream, run.control(run.data("control", control)), level, self.size)

    def __call__(self) -> tuple[Tensor, Tensor]:
        """Assembly, factors, states, losses and gradients."""
        samples, tensors = (
            replace(self.drawn, cache=SolveCache(), needs_adjoint=True),
            self._loss.tensors(self.drawn.level),
        )
        return self.model.evaluate(samples, [self._loss], [tensors]).values_and_gradients()


def cantilever(levels: int, young: Callable[..., Tensor]) -> ouu.Problem:
    forces = {(60, 10): lambda angle: (angle.cos(), angle.sin())}
    random: dict[str, Any] = {"angle": ouu.Uniform(-0.5, 0.5), "k": ouu.Matern(1.5, 0.1, 20.0)}
    return ouu.Problem(
        ouu.box([(0, 60), (0, 20)], cells=(15, 5), levels=levels),
        random={name: random[name] for name in random if name == "angle" or name in young.__code__.co_varnames},
        equation=ouu.Elasticity(young, 0.3, dirichlet={"left": (0, 0)}, point_forces=forces),
        actuator=ouu.MaterialDensity(19.2 / 2**levels),
        loss=lambda u, mesh: mesh.compliance(u),
    )


@torch.no_grad()
def elasticity() -> None:
    rows = []
    for levels in (3, 4, 5):
        field = Batch(cantilever(levels, lambda control, k: k.exp() * control**3), 0.5)
        load = Batch(cantilever(levels, lambda control: control**3), 0.5)
        assert isinstance(field.model, SystemModel)
        body = field.model.discrete.bodies["u"][-1]
        pattern, weights = body.graph.pattern, body.weights_for(0.33, 0.38).matrix @ np.ones(len(body.mesh.cells))
        matrix = scipy.sparse.csc_array((pattern.of_weights.matrix @ weights, (pattern.rows, pattern.columns)))
        works = [work for _, work in peers.available(matrix, np.ones(matrix.shape[0]), ["CHOLMOD"])]
        of_field, of_load, *theirs = seconds(field, load, *works)
        ours, cells = of_field / field.size, f"{15 * 2 ** (levels - 1)} × {5 * 2 ** (levels - 1)}"
        peer = {"CHOLMOD / ours": min(theirs) / ours} if theirs else {}
        rows.append(
            {"cells": cells, "ms": 1e3 * ours, **peer, "with a random load alone, ms": 1e3 * of_load / load.size}
        )
    table("State and adjoint of a body with a random modulus, for one sample", rows)


@torch.no_grad()
def chain() -> None:
    rows, random = [], {"k": ouu.Matern()}
    first = ouu.Equation(diffusion=lambda k: k.exp(), source=lambda control: control)
    for levels in (4, 5, 6):
        domain = ouu.unit_box(levels=levels)
        second = ouu.Equation(diffusion=lambda k: (-k).exp(), source=lambda h: h)
        alone = ouu.Equation(diffusion=lambda k: (-k).exp())
        batches = [Batch(ouu.Problem(domain, random=random, equation=own, target=1.0), 1.0) for own in (first, alone)]
        batches.append(
            Batch(ouu.Problem(domain, random=random, equation={"h": first, "c": second}, target={"c": 1.0}), 1.0)
        )
        *parts, whole = (time / batch.size for time, batch in zip(seconds(*batches), batches, strict=True))
        rows.append({"nodes": f"{2 ** (levels + 1) + 1}²", "µs": 1e6 * whole, "chain / sum": whole / sum(parts)})
    table("State and adjoint of a chain of two equations, for one sample, beside each equation alone", rows)
