"""Save a run so that no failure loses its last good state, and load it again."""

import io
import sys
import zipfile
from pathlib import Path
from typing import Any

import torch

from ouu_torch.errors import InputError
from ouu_torch.files.atomic import write_atomically
from ouu_torch.runs.stored import FORMAT_VERSION, check_format

LATEST, PREVIOUS = "checkpoint.pt", "checkpoint.previous.pt"


def save(folder: Path, content: dict[str, Any]) -> None:
    """The last checkpoint becomes the previous one, but only if it is whole and the new one is on disk."""
    torch.save({"format_version": FORMAT_VERSION, **content}, buffer := io.BytesIO())
    latest = folder / LATEST
    write_atomically(latest, buffer.getvalue(), backup=folder / PREVIOUS if _is_whole(latest) else None)


def load(folder: Path) -> dict[str, Any] | None:
    """The newest whole checkpoint; None if the run never wrote one."""
    present = [path for path in (folder / LATEST, folder / PREVIOUS) if path.exists()]
    for path in present:
        if _is_whole(path):
            try:
                content = torch.load(path, map_location="cpu", weights_only=True)
                version = content["format_version"]
            except Exception:  # Whatever a foreign archive makes the unpickler raise.
                raise InputError(f"{path} is not a checkpoint of this package.") from None
            check_format(version, str(path))
            return content
        print(f"warning: {path} is truncated or damaged.", file=sys.stderr)
    if present:
        raise InputError(f"No checkpoint in {folder} is whole. Delete them to start this run again with `resume`.")
    return None


def _is_whole(path: Path) -> bool:
    """torch.load does not check the archive's checksums."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except Exception:  # A damaged directory can raise nearly anything.
        return False
