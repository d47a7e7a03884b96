"""Run the scripts as a user would, or in this process, which is much quicker."""

import importlib
import io
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest

ROOT = Path(__file__).parent.parent
SMALL = ["problem.levels=2", "optimizer.tolerance=1e-4", "estimator.tolerance=1e-4", "device=cpu"]


def spawn(script, *arguments, cwd, launcher=(), **options):
    command = [sys.executable, *launcher, str(ROOT / "scripts" / f"{script}.py"), *map(str, arguments)]
    return subprocess.Popen(command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def _sketch(figure):
    """Every artist is drawn, but small and without the layout, which takes half the time of a short run."""
    figure.set_layout_engine("none")
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=30)
    return buffer.getvalue()


def call(script, *arguments):
    """The exit status."""
    with (
        mock.patch.object(sys, "argv", [script, *map(str, arguments)]),
        mock.patch.dict(os.environ),
        mock.patch("ouu_torch.drawing.figures.Picture.png", _sketch),
        warnings.catch_warnings(),
        pytest.raises(SystemExit) as exit_,
    ):
        importlib.import_module(f"ouu_torch.app.{script}").main()
    return exit_.value.code


def result(folder):
    return json.loads((Path(folder) / "result.json").read_text())
