"""State and adjoint on one mesh: against the peers, as the mesh grows, and in CG's iterations."""

import numpy as np
import torch
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.benchmark import peers
from ouu_torch.benchmark.timing import seconds, table, threads
from ouu_torch.solvers.cg import Iteration
from ouu_torch.study.convergence import warmed_up


class Case:
    """One batch of coefficients on the finest of `levels`, of the size that the estimator uses."""

    def __init__(self, levels: int, field: ouu.Matern | None = None, solver: str = "auto") -> None:
        problem = ouu.Problem(ouu.unit_box(2, levels), field or ouu.Matern(), 0.0)
        objective = warmed_up(problem, 1.0, {"device": "cpu", "solver": solver, "estimator": "qmc", "cautious": False})
        sampler, inputs = objective.sampler, objective.mean.corrections.inputs[levels - 1]
        batch = next(iter(sampler.batches(levels - 1, False, 0, 2**20, 1)))
        (samples,) = sampler.on_meshes(batch, objective.generation, [inputs.parameters], [inputs.forcing])
        (self.coefficient,) = samples.equation.coefficients().diffusion
        self.samples, self.solver, self.load = batch.stop, sampler.solver(levels - 1), inputs.forcing.load[0]

    def ours(self) -> Tensor:
        """State and adjoint of the whole batch, assembly included."""
        system = self.solver.diffusion_system(self.coefficient)
        return system.solve(system.solve(self.load))

    def ours_on_one_thread(self) -> Tensor:
        with threads(1):
            return self.ours()

    def peers(self) -> list[tuple[str, peers.Work]]:
        """Those of one sample, assembly not included."""
        stiffness = self.solver.stiffness
        return peers.available(stiffness.matrix(self.coefficient[:, 0].numpy()), self.load[~stiffness.fixed, 0].numpy())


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


def scaling() -> None:
    rows = []
    for solver in ("auto", "cg"):
        cases = [Case(levels, solver=solver) for levels in (6, 8)]
        times = [time / case.samples for case, time in zip(cases, seconds(*(x.ours for x in cases)), strict=True)]
        sizes = [case.solver.diffusion_system(case.coefficient).nbytes / case.samples for case in cases]
        row = {"solver": solver, "ms at 513²": 1e3 * times[1], "time ratio": times[1] / times[0]}
        rows.append(row | {"MB at 513²": sizes[1] / 1e6, "memory ratio": sizes[1] / sizes[0]})
    table("A sample, from 129² to 513² nodes", rows)


def iterations() -> None:
    rows = []
    for cells in (64, 256):
        case = Case(7, ouu.Matern(0.5, 4.0, 0.1, cells=cells), "cg")
        prepared = case.solver.diffusion_system(case.coefficient).prepared
        assert isinstance(prepared, Iteration)
        prepared.tolerance = 1e-8
        prepared.solve(case.load[None])
        contrast = float(np.median(case.coefficient.amax(0) / case.coefficient.amin(0)))
        rows.append({"field grid": cells, "median contrast": f"{contrast:.0e}", "iterations": prepared.iterations})
    table(f"CG to 1e-8 at σ² = 4, λ = 0.1, ν = 0.5 on 257² nodes: the slowest of {case.samples} samples", rows)
