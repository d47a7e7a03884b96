"""Give a run its folder for itself."""

import contextlib
import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import filelock

from ouu_torch.app.messages import shown
from ouu_torch.errors import InputError

FIELD_KINDS = ("nodes", "cells", "density", "several")
"""Any other kind of control is listed in the `TABLE`. Beside these, a file of that name is the user's."""
TABLE = "control.csv"
SERIES = "result_series.pvd"
_RESULTS: tuple[str, ...] = (
    "result.json",
    "result.npz",
    "result.vtu",
    "study.json",
    "checkpoint.pt",
    "checkpoint.previous.pt",
)
_RESULTS += (SERIES, "result_series/[0-9]*.vtu", "result_controls/*.csv")
_WRITTEN = (*_RESULTS, "config.yaml")


def table_of(actuator: str) -> str:
    return TABLE if actuator == "control" else f"result_controls/{actuator}.csv"


@contextlib.contextmanager
def claim(folder: Path, overwrite: bool, resume: bool = False) -> Iterator[None]:
    """Hold a lock that ends with the process, and refuse to overwrite another run unasked."""
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"Another run is writing to {folder}. Wait for it, or choose another folder.") from None
    try:
        if not (overwrite or resume) and any(_files(folder, _WRITTEN)):
            raise InputError(
                f"{folder} holds another run. Choose a new hydra.run.dir, continue it with `resume`={shown(folder)}, "
                "or replace it with `overwrite`=true."
            )
        yield
    finally:
        lock.release()
        if [path.name for path in folder.iterdir()] == [".lock"]:
            (folder / ".lock").unlink()


def protect(folder: Path, inputs: Iterable[Path], has_table: bool = False) -> None:
    """Refuse a run that would replace one of its own `inputs`. It could then be neither resumed nor repeated."""
    own = _files(folder, (*_WRITTEN, TABLE) if has_table or _left_a_table(folder) else _WRITTEN)
    for path in inputs:
        if path.exists() and any(path.samefile(other) for other in own if other.exists()):
            raise InputError(f"This run reads {path}, and would replace it. Choose another hydra.run.dir.")


def clear(folder: Path, keep_checkpoints: bool) -> None:
    """Remove an earlier run's events, which would show twice, and unless it is continued, its results."""
    patterns: tuple[str, ...] = ("events.out.tfevents.*", "*/events.out.tfevents.*")
    if not keep_checkpoints:
        patterns += (*_RESULTS, TABLE) if _left_a_table(folder) else _RESULTS
    for path in _files(folder, patterns):
        if path.parent == folder or not (path.parent / "config.yaml").exists():  # Not those of a run within.
            path.unlink()


def _left_a_table(folder: Path) -> bool:
    """Whether the earlier run in the folder did."""
    try:
        return json.loads((folder / "result.json").read_bytes())["control_on"] not in FIELD_KINDS
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _files(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return [path for pattern in patterns for path in folder.glob(pattern)]
