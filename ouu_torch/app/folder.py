"""Give a run its folder for itself."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import filelock

from ouu_torch.errors import InputError

_RESULTS = (
    "result.json",
    "result.npz",
    "result.vtu",
    "control.csv",
    "study.json",
    "checkpoint.pt",
    "checkpoint.previous.pt",
)
_WRITTEN = (*_RESULTS, "config.yaml")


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
                f"{folder} holds another run. Choose a new hydra.run.dir, continue it with `resume`={folder}, "
                "or replace it with `overwrite`=true."
            )
        yield
    finally:
        lock.release()
        if [path.name for path in folder.iterdir()] == [".lock"]:
            (folder / ".lock").unlink()


def protect(folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse a run that would replace one of its own `inputs`. It could then be neither resumed nor repeated."""
    own = _files(folder, _WRITTEN)
    for path in inputs:
        if path.exists() and any(path.samefile(other) for other in own if other.exists()):
            raise InputError(f"This run reads {path}, and would replace it. Choose another hydra.run.dir.")


def clear(folder: Path, keep_checkpoints: bool) -> None:
    """Remove an earlier run's events, which would show twice, and unless it is continued, its results."""
    for path in _files(
        folder, ("events.out.tfevents.*", "*/events.out.tfevents.*", *(() if keep_checkpoints else _RESULTS))
    ):
        if path.parent == folder or not (path.parent / "config.yaml").exists():  # Not those of a run within.
            path.unlink()


def _files(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return [path for pattern in patterns for path in folder.glob(pattern)]
