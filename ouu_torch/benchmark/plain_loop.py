"""The paper's method as one would first write it: a NumPy and SciPy loop over samples."""

import time

import numpy as np
import scipy.fft
import scipy.special
import torch

import ouu_torch as ouu
from ouu_torch.benchmark.peers import factor_superlu
from ouu_torch.benchmark.problems import control, paper_problem
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.mean import MultilevelMean
from ouu_torch.estimator.sums import Sums
from ouu_torch.points.lattice import SHIPPED_VECTOR, GeneratingVector
from ouu_torch.problems.short_form import SHORT_FORM_FIELD as FIELD
from ouu_torch.runs.budget import RunBudget
from ouu_torch.steady.model import SteadyModel
from ouu_torch.study.convergence import warmed_up


class PlainLoop(Corrections):
    """The package lends its meshes, spectra and Algorithm 1. All work for a sample is done here."""

    def sums(self, level: int, coupled: bool, start: int, stop: int) -> Sums:
        sampler, generator = self.stream.samplers[level][FIELD], np.random.default_rng(level)
        factor, std = self.tensors[level].inputs.fields[FIELD]
        amplitudes = (factor * std).numpy()
        order, side, nodes = np.argsort(-amplitudes, kind="stable"), round(len(amplitudes) ** 0.5), 2**level + 1
        vector, known = generator.integers(2**20, size=sampler.dimension) | 1, GeneratingVector.read(SHIPPED_VECTOR)
        vector[: len(known.entries)] = known.entries[: len(vector)]
        totals, modes = [], np.empty(sampler.dimension)
        for _ in range(self.sampler.options.shifts):
            shift, total = generator.random(sampler.dimension), 0.0
            for index in range(start, stop):
                point = int(f"{index:020b}"[::-1], 2) * vector % 2**20 / 2**20 + shift
                modes[order] = scipy.special.ndtri(point - np.floor(point))
                transform = scipy.fft.fft2((amplitudes * modes).reshape(side, side))[:nodes, :nodes]
                field = np.exp(transform.real + transform.imag)
                total = total + self._adjoint(level, field)
                if coupled:
                    prolongation = self.model.description.states.prolongations[level - 1].matrix
                    total = total - prolongation @ self._adjoint(level - 1, field[::2, ::2])
            totals.append(total)
        return Sums({"adjoint": torch.tensor(np.stack(totals, axis=-1))[None]}, {})

    def _adjoint(self, level: int, field: np.ndarray) -> np.ndarray:
        model, tensors = self.model, self.tensors[level]
        assert isinstance(model, SteadyModel)
        own = model.problem.discretization.levels[level]
        stiffness, mass = own.stiffness, own.mass.matrix
        if (key := ("plain loop", level)) not in model.workspace.cache:
            model.workspace.cache[key] = (
                self.sampler.inputs.fields[FIELD].grids[level].interpolation(own.mesh.centroids)
            )
        interpolation = model.workspace.cache[key]
        factor, free = factor_superlu(stiffness.matrix(interpolation.matrix @ field.ravel())), ~stiffness.fixed
        ((_, tracked),) = tensors.functionals
        load, target = tensors.forcing.load.numpy().ravel(), tracked.load.numpy().ravel()
        state, adjoint = np.zeros((2, len(free)))
        state[free] = factor.solve(load[free])
        adjoint[free] = factor.solve((mass @ state - target)[free])
        return adjoint


def run(nu: float, tolerance: float, levels: int = 7) -> tuple[float, MultilevelMean]:
    """The loop's seconds without set-up, and its estimate."""
    ours = warmed_up(paper_problem(nu, levels), control, {**ouu.PAPER, "device": "cpu"})
    started = time.perf_counter()
    loop = MultilevelMean(PlainLoop(**vars(ours.mean.corrections)), ours.estimator.counts)
    loop.refine(tolerance, RunBudget(ours.sampler))
    return time.perf_counter() - started, loop
