"""The files that a finished run leaves."""

import dataclasses
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.app import build, figures
from ouu_torch.app.board import Board
from ouu_torch.app.result_figures import comparison_figure, solution_figure
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.nests import mapped
from ouu_torch.quantities.state import State, solve
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.options import FORMAT_VERSION, Options
from ouu_torch.sampling.systems import SystemSampler
from ouu_torch.statement.actuation import AtNodes, InCells
from ouu_torch.statement.residual import CELLS
from ouu_torch.statement.statement import Statement


def write_atomically(path: Path, content: bytes, backup: Path | None = None) -> None:
    """After any failure the old content or the new is whole, in `path` or in `backup`."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if backup:
            path.replace(backup)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_config(folder: Path, config: DictConfig) -> None:
    """With absolute paths to its files, so that the run can be resumed from any directory."""

    def absolute(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: absolute(item) for key, item in value.items()}
        if isinstance(value, list):
            return [absolute(item) for item in value]
        return os.path.abspath(os.path.expanduser(value)) if build.is_path(value) else value

    plain: Any = OmegaConf.to_container(config, resolve=True)
    program = plain["problem"].get("python")
    plain["problem"] = absolute(plain["problem"])
    if program and ".py" not in program:  # A module's dots are no file's.
        plain["problem"]["python"] = program
    if vector := plain["estimator"]["generating_vector"]:
        plain["estimator"]["generating_vector"] = os.path.abspath(os.path.expanduser(vector))
    write_atomically(folder / "config.yaml", OmegaConf.to_yaml(plain | {"resume": None, "overwrite": False}).encode())


def write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2, allow_nan=False)
    write_atomically(path, f"{text}\n".encode())


def write_result(
    folder: Path,
    statement: Statement,
    result: ouu.Estimate | ouu.Optimum,
    comparison: ouu.Comparison | None,
    parts: list[dict[str, Any]],
) -> None:
    """result.json comes last, so that its presence means that the rest is there."""
    public = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    arrays: dict[str, Any] = {name: x.cpu().numpy() for name, x in public.items() if isinstance(x, Tensor)}
    if isinstance(statement.setting.actuation, AtNodes):
        del arrays["control_field"], arrays["control_points"]  # They repeat the control and the nodes.
    elif not isinstance(statement.setting.actuation, InCells):
        write_atomically(folder / "control.csv", _control_table(statement, result).encode())
    np.savez(buffer := io.BytesIO(), **arrays)
    write_atomically(folder / "result.npz", buffer.getvalue())
    result.write_vtu(folder / "result.vtu")
    scalars = _scalars(result)
    levels = [dataclasses.asdict(level) for level in scalars.pop("levels")]
    if comparison:
        scalars["comparison"] = {name: _scalars(spread) for name, spread in vars(comparison).items()}
    write_json(folder / "result.json", {**scalars, "parts": parts, "levels": levels})


def _scalars(result: ouu.Estimate | ouu.Optimum | ouu.Spread) -> dict[str, Any]:
    """All that is public and no tensor, with the constraints as lists."""
    scalars = {name: x for name, x in vars(result).items() if not name.startswith("_") and not isinstance(x, Tensor)}
    return scalars | {"constraints": [mapped(Tensor.tolist, vars(own)) for own in result.constraints]}


def _control_table(statement: Statement, result: ouu.Estimate | ouu.Optimum) -> str:
    """One row a well, coefficient or node of the boundary."""
    letters = ["xyz"[axis] for axis in statement.finest.axes[: result.control_points.shape[1]]]
    rows = torch.column_stack([result.control_points, result.control]).tolist()
    return "".join(",".join(map(str, row)) + "\n" for row in [[*letters, "control"], *rows])


def write_figure(path: Path, figure: Figure, board: Board) -> None:
    figure.savefig(path, dpi=100)
    board.picture(path)


def write_figures(
    folder: Path,
    statement: Statement,
    result: ouu.Estimate | ouu.Optimum,
    comparison: ouu.Comparison | None,
    options: Mapping[str, Any],
    board: Board,
) -> None:
    problem = DiscreteProblem(statement)
    data = {} if statement.target is None else {"target": _target(problem)}
    data["a sample of the coefficient"] = _diffusion(problem, result, options)
    named = statement.finest
    conditions = statement.setting.boundary.uses
    write_figure(folder / "solution.png", solution_figure(statement, result), board)
    write_figure(folder / "data.png", figures.fields(named, data, conditions), board)
    write_figure(folder / "variances.png", figures.variances(result.levels), board)
    (folder / "comparison.png").unlink(missing_ok=True)  # Of the run that this one continues.
    if comparison:
        write_figure(folder / "comparison.png", comparison_figure(comparison), board)


def _target(problem: DiscreteProblem) -> Tensor:
    """The lumped projection, which is NaN outside the observed region."""
    lumped = torch.from_numpy(problem.discretization.finest.observed_mass.matrix.sum(axis=1))
    return torch.where(lumped > 0, problem.targets[-1].load.flatten() / lumped, torch.nan)


def _diffusion(problem: DiscreteProblem, result: ouu.Estimate | ouu.Optimum, options: Mapping[str, Any]) -> Tensor:
    """One sample under the result's control, along the first axis, at the nodes: the mean of the cells around each."""
    sampler = SystemSampler(problem, Options.parse({**options, "device": "cpu"}))
    generation = sampler.generation(problem, 0, sampler.finest)
    corrections = Corrections.of(State(problem.discretization), sampler, generation, result.control.cpu()[None])
    inputs, batch = corrections.inputs[sampler.finest], Batch(sampler.finest, False, sampler.options.shifts, 0, 1)
    (samples,) = sampler.on_meshes(batch, generation, [inputs.parameters], [inputs.forcing])
    cells = samples.equation.place(CELLS).midpoints
    means = None if problem.statement.terms.is_linear else cells(solve(samples).state)
    diffusion = samples.equation.coefficients(means).diffusion[0].reshape(-1, 1)
    return (cells.T(diffusion) / cells.T(torch.ones_like(diffusion)))[:, 0]
