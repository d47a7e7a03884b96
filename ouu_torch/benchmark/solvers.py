"""State and adjoint on one mesh: against the peers, as the mesh grows, and in CG's iterations."""

import functools

import numpy as np
import torch
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.benchmark import peers
from ouu_torch.benchmark.timing import seconds, table, threads
from ouu_torch.solvers.cg import LaneIteration
from ouu_torch.steady.model import SteadyModel
from ouu_torch.study.convergence import warmed_up

_CUBE_FIELD = ouu.Matern(1.5, 0.5, 0.3, cells=16)


class Case:
    """One batch of coefficients on the finest of `levels`, of the size that the estimator uses."""

    def __init__(self, levels: int, field: ouu.Matern | None = None, solver: str = "auto", dim: int = 2) -> None:
        problem = ouu.Problem(ouu.unit_box(dim, levels), field or ouu.Matern(), 0.0)
        options = {
            "device": "cpu",
            "solver": solver,
            "estimator": "qmc",
            "cautious": False,
            "integrate_constant": False,
        }
        objective, level = warmed_up(problem, 1.0, options), levels - 1
        model = objective.program.model
        assert isinstance(model, SteadyModel)
        self.samples, self.solver = model.batch_size([level], 1), model.solver(level)
        samples = objective.sampler.first_samples(objective.stream, objective.controls[0], level, self.samples)
        (self.coefficient,), self.load = model.equation(samples).coefficients({}).diffusion, samples.forcing.load[0]

    def ours(self) -> Tensor:
        """State and adjoint of the whole batch, assembly included."""
        system = self.solver.diffusion_system(self.coefficient)
        return system.solve(system.solve(self.load))

    def ours_on_one_thread(self) -> Tensor:
        with threads(1):
            return self.ours()

    def peers(self, *names: str) -> list[tuple[str, peers.Work]]:
        """Those of one sample, assembly not included. No `names` means all."""
        stiffness = self.solver.stiffness
        matrix, load = stiffness.matrix(self.coefficient[:, 0].numpy()), self.load[~stiffness.fixed, 0].numpy()
        return peers.available(matrix, load, names)


@functools.cache
def superlu_seconds() -> float:
    """The unit of time: SuperLU's factorization and two substitutions on 257² nodes."""
    return seconds(dict(Case(7).peers())["SuperLU"])[0]


def against_peers() -> None:
    rows = []
    for levels in range(1, 8):
        case = Case(levels)
        names, works = zip(*case.peers(), strict=True)
        batch, batch_alone, *times = seconds(case.ours, case.ours_on_one_thread, *works)
        ours, single = batch / case.samples, batch_alone / case.samples
        theirs = {name: min(t for other, t in zip(names, times, strict=True) if other == name) for name in names}
        rows.append(
            {
                "cells a side": 2 ** (levels + 1),
                "ours, µs": 1e6 * ours,
                **{f"{name} / ours": time / ours for name, time in theirs.items()},
                "fastest peer / ours on one thread": min(theirs.values()) / single,
                "one thread / all": single / ours,
            }
        )
    table(f"State and adjoint, a sample, on {torch.get_num_threads()} threads", rows)


def against_peers_in_3d() -> None:
    rows = []
    for levels in (3, 4):
        case = Case(levels, _CUBE_FIELD, dim=3)
        names, works = zip(*case.peers("CHOLMOD", "PyAMG"), strict=True)
        batch, *times = seconds(case.ours, *works)
        ours = batch / case.samples
        theirs = {name: min(t for other, t in zip(names, times, strict=True) if other == name) for name in names}
        row = {"nodes a side": 2 ** (levels + 1) + 1, "ours, ms": 1e3 * ours}
        rows.append(row | {f"{name} / ours": time / ours for name, time in theirs.items()})
    table("State and adjoint in 3-D, a sample", rows)


def scaling() -> None:
    rows = []
    for solver, dim, both_levels in (("auto", 2, (6, 8)), ("cg", 2, (6, 8)), ("auto", 3, (3, 5))):
        cases = [Case(levels, _CUBE_FIELD if dim == 3 else None, solver, dim) for levels in both_levels]
        times = [time / case.samples for case, time in zip(cases, seconds(*(x.ours for x in cases)), strict=True)]
        sizes = [case.solver.diffusion_system(case.coefficient).nbytes / case.samples for case in cases]
        rows.append(
            {
                "nodes": "129² to 513²" if dim == 2 else "17³ to 65³",
                "solver": solver,
                "ms at the end": 1e3 * times[1],
                "time ratio": times[1] / times[0],
                "MB at the end": sizes[1] / 1e6,
                "memory ratio": sizes[1] / sizes[0],
            }
        )
    table("A sample, as the mesh grows", rows)


def iterations() -> None:
    rows = []
    for cells in (64, 256):
        case = Case(7, ouu.Matern(0.5, 4.0, 0.1, cells=cells), "cg")
        prepared = case.solver.diffusion_system(case.coefficient).prepared
        assert isinstance(prepared, LaneIteration)
        prepared.tolerance = 1e-8
        prepared.solve(case.load[None])
        contrast = float(np.median(case.coefficient.amax(0) / case.coefficient.amin(0)))
        rows.append({"field grid": cells, "median contrast": f"{contrast:.0e}", "iterations": prepared.iterations})
    table(f"CG to 1e-8 at σ² = 4, λ = 0.1, ν = 0.5 on 257² nodes: the slowest of {case.samples} samples", rows)
