"""Training on hard problems, alone and beside release 0.2.0."""

import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ouu_torch.benchmark import cases
from ouu_torch.benchmark.solvers import superlu_seconds
from ouu_torch.benchmark.timing import table

_RELEASE = "c738a62"  # 0.2.0
_CHECKOUT = Path(__file__).parents[2]


def hard_problems() -> None:
    """The release takes turns with this code, if git has it. Each has one process, in which its kernels stay loaded."""
    unit, rows, gains = superlu_seconds(), list[dict[str, Any]](), []
    with _release() as release, _worker(_CHECKOUT) as ours, _worker(release) as theirs:
        for name in cases.CASES:
            new, old = _trained(ours, name), _trained(theirs, name)
            row = {"problem": name, "s": new.get("seconds", "fails"), "evaluations": new.get("evaluations", "")}
            row["J"] = f"{new['objective']:.5g}" if new["converged"] else "not converged"
            row["0.2.0: s"] = old["seconds"] if old["converged"] else "no result"
            row["0.2.0: J"] = f"{old['objective']:.5g}" if old["converged"] else ""
            row["0.2.0 / ours"] = ""
            if new["converged"] and old["converged"]:
                gains.append(old["seconds"] / new["seconds"])
                row["0.2.0 / ours"] = gains[-1]
            rows.append(row)
    table(f"Training on hard problems, for at most {cases.MAX_SECONDS} s; one solve is {unit:.3f} s", rows)
    if gains:
        print(f"\nThe geometric mean of the ratios is {statistics.geometric_mean(gains):.2f}.")


@contextlib.contextmanager
def _release() -> Iterator[Path | None]:
    """A folder with its package."""
    try:
        command = ["git", "archive", _RELEASE, "ouu_torch"]
        archive = subprocess.run(command, cwd=_CHECKOUT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"Release 0.2.0 is left out: this is no git checkout with the commit {_RELEASE}.")
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def _worker(folder: Path | None) -> contextlib.AbstractContextManager["subprocess.Popen[str] | None"]:
    """It trains with the package in that `folder`."""
    if folder is None:
        return contextlib.nullcontext()
    environment, pipe = os.environ | {"PYTHONPATH": str(folder)}, subprocess.PIPE
    worker = subprocess.Popen(
        [sys.executable, "-P", cases.__file__], env=environment, stdin=pipe, stdout=pipe, text=True
    )
    assert worker.stdout is not None
    worker.stdout.readline()
    return worker


def _trained(worker: "subprocess.Popen[str] | None", name: str) -> dict[str, Any]:
    if worker is None:
        return {"converged": False}
    assert worker.stdout is not None
    print(name, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())
