"""Write a file whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


def write_atomically(path: Path, content: bytes, backup: Path | None = None) -> None:
    """After any failure the old content or the new is whole, in `path` or in `backup`."""
    with replacing(path, backup) as partial:
        partial.write_bytes(content)


@contextlib.contextmanager
def replacing(path: Path, backup: Path | None = None) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is whole and on the disk."""
    partial = path.with_name(f".{path.name[:50]}.partial")
    try:
        yield partial
        with partial.open("ab") as file:
            os.fsync(file.fileno())
        if backup:
            path.replace(backup)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
