"""Run a program under release 0.2.0, beside the present code."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

CHECKOUT = Path(__file__).parents[2]
_RELEASE = "c738a62"  # 0.2.0


@contextlib.contextmanager
def release() -> Iterator[Path | None]:
    """A folder with its package."""
    try:
        command = ["git", "archive", _RELEASE, "ouu_torch"]
        archive = subprocess.run(command, cwd=CHECKOUT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"Release 0.2.0 is left out: this is no git checkout with the commit {_RELEASE}.")
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def worker_in(
    folder: Path | None, program: ModuleType
) -> contextlib.AbstractContextManager["subprocess.Popen[str] | None"]:
    """It runs a `program` with the package in that `folder`, and has a first line of output when it is ready."""
    if folder is None:
        return contextlib.nullcontext()
    environment, pipe = os.environ | {"PYTHONPATH": str(folder)}, subprocess.PIPE
    worker = subprocess.Popen(
        [sys.executable, "-P", str(program.__file__)], env=environment, stdin=pipe, stdout=pipe, text=True
    )
    assert worker.stdout is not None
    worker.stdout.readline()
    return worker


def ask(worker: "subprocess.Popen[str]", line: str) -> Any:
    """Its answer, in JSON."""
    assert worker.stdout is not None
    print(line, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())
