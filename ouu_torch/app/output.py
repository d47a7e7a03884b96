"""The files that a finished run leaves, but for its figures."""

import json
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

import ouu_torch as ouu
from ouu_torch.app.folder import FIELD_KINDS, SERIES, table_of
from ouu_torch.app.paths import literal, make_absolute
from ouu_torch.files.atomic import write_atomically
from ouu_torch.problems.statement import Statement
from ouu_torch.runs.results import Result, each_actuator, kind_of, packed, plain_fields, stored_form
from ouu_torch.runs.stored import FORMAT_VERSION


def write_config(folder: Path, config: DictConfig) -> None:
    """With absolute paths to its files, so that the run can be resumed from any directory."""
    plain: Any = OmegaConf.to_container(config, resolve=True)
    make_absolute(plain)
    path, text = (
        folder / "config.yaml",
        OmegaConf.to_yaml(literal(plain | {"resume": None, "overwrite": False})).encode(),
    )
    if not path.is_file() or path.read_bytes() != text:  # A resumed run can then go on while the disk is full.
        write_atomically(path, text)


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
    scalars, arrays = stored_form(result)
    for name, own in each_actuator(result).items():
        if kind_of(own) not in FIELD_KINDS:
            (folder / table_of(name)).parent.mkdir(exist_ok=True)
            write_atomically(folder / table_of(name), _control_table(statement, own).encode())
    write_atomically(folder / "result.npz", packed(arrays))
    if statement.forward.state_is_on_mesh:
        result.write_vtu(folder / "result.vtu")
    if len(result.times):
        result.write_pvd(folder / SERIES)
    levels = scalars.pop("levels")
    if comparison:
        scalars["comparison"] = {name: plain_fields(spread) for name, spread in vars(comparison).items()}
    write_json(folder / "result.json", {**scalars, "parts": parts, "levels": levels})


def _control_table(statement: Statement, result: Result) -> str:
    """One row a well, coefficient or node of the boundary. A schedule has them at both ends of each period."""
    meshes = statement.forward.meshes
    letters = ["xyz"[axis] for axis in meshes.finest.axes[: result.control_points.shape[1]]] if meshes else []
    if len(result.periods):
        times, count = result.periods.repeat_interleave(2)[1:-1], len(result.control_points)
        numbers = torch.arange(count).to(times)
        columns = [
            times.repeat_interleave(count),
            numbers.repeat(len(times)),
            result.control_points.repeat(len(times), 1),
        ]
        rows = torch.column_stack([*columns, result.control.repeat_interleave(2, dim=0).flatten()]).tolist()
        letters, rows = ["t", "number", *letters], [[time, int(number), *rest] for time, number, *rest in rows]
    else:
        rows = torch.column_stack([result.control_points, result.control]).tolist()
    return "".join(",".join(map(str, row)) + "\n" for row in [[*letters, "control"], *rows])
