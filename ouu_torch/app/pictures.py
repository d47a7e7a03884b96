"""The figures that a run leaves."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.board import Events
from ouu_torch.drawing import figures
from ouu_torch.files.atomic import write_atomically
from ouu_torch.native.sharing import sharing_cores
from ouu_torch.problems.options import Options
from ouu_torch.problems.statement import Statement
from ouu_torch.problems.system_forward import SystemForward
from ouu_torch.sampling.sampler import Sampler, workspace_for
from ouu_torch.statement.residual import CELLS
from ouu_torch.steady.model import EquationModel


def write_figure(folder: Path, name: str, draw: Callable[[], figures.Picture], events: Events) -> None:
    """No figure is worth a finished computation, so one that fails is a warning."""
    path = folder / f"{name}.png"
    try:
        path.unlink(missing_ok=True)
        write_atomically(path, png := draw().png())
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
    probes: Any = None,
) -> None:
    write_figure(folder, "solution", lambda: result.plot(probes), events)
    if isinstance(forward := statement.forward, SystemForward):
        write_figure(folder, "data", lambda: _conditions_figure(forward), events)
    elif forward.state_is_on_mesh:
        write_figure(folder, "data", lambda: _data_figure(statement, result, options), events)
    write_figure(folder, "variances", lambda: figures.variances(result.levels), events)
    (folder / "comparison.png").unlink(missing_ok=True)  # Of the run that this one continues.
    if comparison:
        write_figure(folder, "comparison", comparison.plot, events)


def _conditions_figure(forward: SystemForward) -> figures.Picture:
    by_state = {f"boundary conditions of {name}": forward.conditions_of(name) for name in forward.system.members}
    named = forward.setting.meshes.finest
    return figures.fields(
        named, {title: figures.conditions_panel(named, title, own) for title, own in by_state.items()}
    )


@sharing_cores()
def _data_figure(statement: Statement, result: ouu.Estimate | ouu.Optimum, options: Options) -> figures.Picture:
    options = replace(options, device="cpu")
    model = statement.asking_for(None).program(options, workspace_for(options)).model
    assert isinstance(model, EquationModel)
    problem, data = model.problem, {}
    if statement.target is not None:  # Its lumped projection, which is NaN outside the observed region.
        lumped = torch.from_numpy(problem.discretization.finest.observed_mass.matrix.sum(axis=1))
        name = "target at the end" if statement.target.varies_in_time else "target"
        data[name] = torch.where(lumped > 0, problem.targets(statement.target)[-1].load.flatten() / lumped, torch.nan)
    data["a sample of the coefficient"] = _diffusion(model, result, options)
    return figures.fields(problem.statement.finest, data, problem.statement.setting.boundary.uses)


def _diffusion(model: EquationModel, result: ouu.Estimate | ouu.Optimum, options: Options) -> Tensor:
    """One sample under the result's control, along the first axis, at the nodes: the mean of the cells around each."""
    sampler, finest = Sampler(model, options), model.description.finest
    samples = sampler.first_samples(sampler.stream(model, 0, finest), result.control.cpu().flatten(), finest, 1)
    equation = model.final_equation(samples)
    state = {} if equation.terms.is_linear else equation.on_cells(model.solve(samples).state)
    diffusion, cells = equation.coefficients(state).diffusion[0].reshape(-1, 1), equation.place(CELLS).midpoints
    return (cells.T(diffusion) / cells.T(torch.ones_like(diffusion)))[:, 0]
