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
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.quantities.state import State, solve
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.options import FORMAT_VERSION, Options
from ouu_torch.sampling.systems import SystemSampler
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
    folder: Path, result: ouu.Estimate | ouu.Optimum, comparison: ouu.Comparison | None, parts: list[dict[str, Any]]
) -> None:
    """result.json comes last, so that its presence means that the rest is there."""
    public = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    arrays: dict[str, Any] = {name: x.cpu().numpy() for name, x in public.items() if isinstance(x, Tensor)}
    np.savez(buffer := io.BytesIO(), **arrays)
    write_atomically(folder / "result.npz", buffer.getvalue())
    result.write_vtu(folder / "result.vtu")
    scalars = {name: value for name, value in public.items() if name not in arrays}
    levels = [dataclasses.asdict(level) for level in scalars.pop("levels")]
    if comparison:
        scalars["comparison"] = {
            name: {key: value for key, value in vars(spread).items() if not isinstance(value, Tensor)}
            for name, spread in vars(comparison).items()
        }
    write_json(folder / "result.json", {**scalars, "parts": parts, "levels": levels})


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
    values = {"control": result.control}
    if isinstance(result, ouu.Optimum):
        values |= {"mean state": result.mean_state, "state's standard deviation": result.std_state}
    else:
        values["gradient"] = result.gradient
    problem = DiscreteProblem(statement)
    data = {"target": _target(problem), "a sample of the coefficient": _diffusion(problem, result, options)}
    named = statement.finest
    conditions = statement.setting.boundary.uses
    write_figure(folder / "solution.png", figures.fields(named, values), board)
    write_figure(folder / "data.png", figures.fields(named, data, conditions), board)
    write_figure(folder / "variances.png", figures.variances(result.levels), board)
    (folder / "comparison.png").unlink(missing_ok=True)  # Of the run that this one continues.
    if comparison:
        write_figure(folder / "comparison.png", figures.tails(comparison), board)


def _target(problem: DiscreteProblem) -> Tensor:
    """The lumped projection, which is NaN outside the observed region."""
    lumped = torch.from_numpy(problem.discretization.finest.observed_mass.matrix.sum(axis=1))
    return torch.where(lumped > 0, problem.targets[-1].load.flatten() / lumped, torch.nan)


def _diffusion(problem: DiscreteProblem, result: ouu.Estimate | ouu.Optimum, options: Mapping[str, Any]) -> Tensor:
    """One sample under the result's control, along the first axis, at the nodes: the mean of the cells around each."""
    sampler = SystemSampler(problem, Options.parse({**options, "device": "cpu"}))
    generation = sampler.generation(problem, 0, sampler.finest)
    corrections = Corrections.of(State(), sampler, generation, result.control.cpu()[None])
    inputs, batch = corrections.inputs[sampler.finest], Batch(sampler.finest, False, sampler.options.shifts, 0, 1)
    (samples,) = sampler.on_meshes(batch, generation, [inputs.parameters], [inputs.forcing])
    cells = samples.equation.place(CELLS).midpoints
    means = None if problem.statement.terms.is_linear else cells(solve(samples).state)
    diffusion = samples.equation.coefficients(means).diffusion[0].reshape(-1, 1)
    return (cells.T(diffusion) / cells.T(torch.ones_like(diffusion)))[:, 0]
