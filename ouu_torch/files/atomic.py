"""Write a file whole or not at all."""

import os
from pathlib import Path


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
