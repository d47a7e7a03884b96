"""What a run prints: a bar on terminals, plain lines elsewhere, and a summary."""

import math
import os
import shlex
import sys
from pathlib import Path

from tqdm import tqdm

import ouu_torch as ouu


class Console:
    """The bar shows how many of the digits between the first error and the tolerance are gained."""

    def __init__(self, command: str, tolerance: float) -> None:
        self._training, self._tolerance = command == "train", tolerance
        self._first: float | None = None
        self._bar: tqdm | None = None

    def update(self, progress: ouu.Progress) -> None:
        samples = sum(level.samples * level.shifts for level in progress.levels)
        line = (
            f"J {progress.objective:.6g}  |gradient| {progress.gradient_norm:.1e}  "
            f"RMSE {progress.rmse:.1e}  samples {samples}"
        )
        if not sys.stderr.isatty():
            print(f"step {progress.step:3d}  {line}", flush=True)
            return
        error = max(progress.rmse, progress.gradient_norm if self._training else 0, self._tolerance)
        remaining = math.log(error / self._tolerance)
        self._first = max(self._first or 1e-9, remaining)
        if self._bar is None:
            self._bar = tqdm(total=1, bar_format="{percentage:3.0f}%|{bar}| {elapsed} {desc}", dynamic_ncols=True)
        self._bar.n = max(self._bar.n, 1 - remaining / self._first)
        self._bar.set_description_str(line)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def summary(result: ouu.Estimate | ouu.Optimum, comparison: ouu.Comparison | None, tolerance: float) -> str:
    if isinstance(result, ouu.Optimum):
        work = f"{result.iterations} iterations, {result.evaluations} evaluations"
    else:
        work = f"the work of {result.cost:.4g} samples on the finest mesh"
    bias = "unknown" if result.bias is None else f"{result.bias:.1e}"
    lines = [
        f"{'Converged' if result.converged else 'NOT CONVERGED'} after {result.seconds:.1f} s ({work}).",
        *([] if result.converged else [f"  {result.reason}"]),
        f"  J            {result.objective:.6g} +- {result.objective_rmse:.1e}  (tracking {result.tracking:.6g})",
        f"  |gradient|   {result.gradient_norm:.3e}  (RMSE {result.rmse:.1e}, mesh bias {bias})",
    ]
    if isinstance(result, ouu.Optimum):
        lines.append(f"  |control|    {result.control_norm:.5g}")
    if result.converged and (result.bias or 0) > tolerance:
        lines.append("  The mesh's bias exceeds the tolerance. Raise problem.levels, or set estimator.max_levels.")
    if result.covariance_error:
        lines.append(f"  Clipped eigenvalues changed the covariance by up to {result.covariance_error:.1e}.")
    if comparison:
        heads = ["mean", "std", *(f"{quantile:.0%}" for quantile in comparison.given.quantiles), "alpha term"]
        lines.append(
            f"  {f'Tracking error, {len(comparison.given.errors)} samples':30}" + "".join(f"{x:>11}" for x in heads)
        )
        for label, spread in {
            "this control": comparison.given,
            "ignoring the uncertainty": comparison.deterministic,
        }.items():
            values = (spread.mean, spread.std, *spread.quantiles.values(), spread.control_cost)
            lines.append(f"    {label:28}" + "".join(f"{x:11.4g}" for x in values))
    return "\n".join(lines)


def locations(folder: Path) -> str:
    return f"  Run folder   {shown(folder)}\n  TensorBoard  tensorboard --logdir {shown(folder)}"


def shown(folder: Path) -> str:
    """As the user would type it."""
    return shlex.quote(os.path.relpath(folder) if folder.is_relative_to(Path.cwd()) else str(folder))
