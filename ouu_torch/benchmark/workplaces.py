"""Whole processes: their start-up, and two of them on the same cores."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ouu_torch.benchmark.timing import table

_ROUNDS = 3
_TRAIN = ["-c", "from ouu_torch.app.train import main; main()"]
_PROGRAM = """
import ouu_torch as ouu
from ouu_torch.benchmark.problems import paper_problem
print(ouu.minimize(paper_problem(0.5), device="cpu").seconds)
"""


def _timed(arguments: list[str], copies: int = 1) -> tuple[float, float]:
    """The seconds until all copies have ended, and the most that one of them computed."""
    with tempfile.TemporaryDirectory() as folder:
        started, quiet = time.perf_counter(), subprocess.DEVNULL
        command = [sys.executable, *arguments]
        running = [subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=quiet) for _ in range(copies)]
        outputs = [process.communicate()[0] for process in running]
        whole = time.perf_counter() - started
        computed = [json.loads(path.read_text())["seconds"] for path in Path(folder).rglob("result.json")]
    return whole, max(map(float, outputs) if _PROGRAM in arguments else computed, default=0.0)


def start_up() -> None:
    commands = {
        "`import torch`": ["-c", "import torch"],
        "the default training, less its computation": [*_TRAIN, "device=cpu"],
        "`--help`": [*_TRAIN, "--help"],
        "a misspelt key": [*_TRAIN, "problem.alpah=1"],
        "an invalid value": [*_TRAIN, "problem.alpha=-1"],
    }
    rounds = [[_timed(arguments) for arguments in commands.values()] for _ in range(_ROUNDS)]
    times = [min(whole - computed for whole, computed in own) for own in zip(*rounds, strict=True)]
    rows = [
        {"command": name, "s": x, "over `import torch`": x / times[0]} for name, x in zip(commands, times, strict=True)
    ]
    table(f"Start-up, the best of {_ROUNDS}", rows)


def two_at_once() -> None:
    rows = []
    for name, arguments in {"command": [*_TRAIN, "device=cpu"], "Python program": ["-c", _PROGRAM]}.items():
        rounds = [(*_timed(arguments), *_timed(arguments, 2)) for _ in range(_ROUNDS)]
        alone, computed_alone, both, computed_both = map(statistics.median, zip(*rounds, strict=True))
        rows.append(
            {
                "default training": name,
                "alone, s": alone,
                "two at once / alone": both / alone,
                "its computation alone, s": computed_alone,
                "two computations / one": computed_both / computed_alone,
            }
        )
    table(f"Two runs on the same cores, medians of {_ROUNDS}", rows)
