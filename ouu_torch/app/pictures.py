"""The figures that a run leaves."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.board import Events
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.drawing import figures
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.native.sharing import sharing_cores
from ouu_torch.quantities.state import State, solve
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.options import Options
from ouu_torch.sampling.systems import SystemSampler
from ouu_torch.statement.residual import CELLS
from ouu_torch.statement.statement import Statement


def write_figure(folder: Path, name: str, draw: Callable[[], figures.Picture], events: Events) -> None:
    """No figure is worth a finished computation, so one that fails is a warning."""
    path = folder / f"{name}.png"
    try:
        path.unlink(missing_ok=True)
        path.write_bytes(png := draw().png())
    except Exception as error:
        warnings.warn(f"{path.name} was not drawn: {type(error).__name__}: {error}", ouu.InputWarning, stacklevel=2)
    else:
        events.picture(name, png)


def write_figures(
    folder: Path,
    statement: Statement,
    result: ouu.Estimate | ouu.Optimum,
    comparison: ouu.Comparison | None,
    options: Options,
    events: Events,
) -> None:
    write_figure(folder, "solution", result.plot, events)
    write_figure(folder, "data", lambda: _data_figure(statement, result, options), events)
    write_figure(folder, "variances", lambda: figures.variances(result.levels), events)
    (folder / "comparison.png").unlink(missing_ok=True)  # Of the run that this one continues.
    if comparison:
        write_figure(folder, "comparison", comparison.plot, events)


@sharing_cores()
def _data_figure(statement: Statement, result: ouu.Estimate | ouu.Optimum, options: Options) -> figures.Picture:
    problem = DiscreteProblem(statement)
    data = {} if statement.target is None else {"target": _target(problem)}
    data["a sample of the coefficient"] = _diffusion(problem, result, options)
    return figures.fields(statement.finest, data, statement.setting.boundary.uses)


def _target(problem: DiscreteProblem) -> Tensor:
    """The lumped projection, which is NaN outside the observed region."""
    lumped = torch.from_numpy(problem.discretization.finest.observed_mass.matrix.sum(axis=1))
    return torch.where(lumped > 0, problem.targets[-1].load.flatten() / lumped, torch.nan)


def _diffusion(problem: DiscreteProblem, result: ouu.Estimate | ouu.Optimum, options: Options) -> Tensor:
    """One sample under the result's control, along the first axis, at the nodes: the mean of the cells around each."""
    sampler = SystemSampler(problem, replace(options, device="cpu"))
    generation = sampler.generation(problem, 0, sampler.finest)
    corrections = Corrections.of(State(problem.discretization), sampler, generation, result.control.cpu()[None])
    inputs, batch = corrections.inputs[sampler.finest], Batch(sampler.finest, False, sampler.options.shifts, 0, 1)
    (samples,) = sampler.on_meshes(batch, generation, [inputs.parameters], [inputs.forcing])
    cells = samples.equation.place(CELLS).midpoints
    means = None if problem.statement.terms.is_linear else cells(solve(samples).state)
    diffusion = samples.equation.coefficients(means).diffusion[0].reshape(-1, 1)
    return (cells.T(diffusion) / cells.T(torch.ones_like(diffusion)))[:, 0]
