"""What a run prints: a bar on terminals, plain lines elsewhere, and a summary."""

import contextlib
import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

import ouu_torch as ouu
from ouu_torch.app.folder import table_of
from ouu_torch.app.keys import Keys
from ouu_torch.app.torchrun import RANK
from ouu_torch.errors import format_point
from ouu_torch.problems.statement import Statement
from ouu_torch.runs.bar import Bar, describe
from ouu_torch.runs.compare import COMPARED
from ouu_torch.runs.results import Result, each_actuator, kind_of

_MAX_ROWS, _MAX_COLUMNS = 25, 8
_MEASURES = {1: "points", 2: "length", 3: "area", 4: "volume"}  # By the vertices of a simplex.


class Console:
    def __init__(self, command: str) -> None:
        self._bar = Bar(training=command == "train")

    def update(self, progress: ouu.Progress) -> None:
        if sys.stderr.isatty():
            self._bar.update(progress)
        else:
            print(f"step {progress.step:3d}  {describe(progress)}", flush=True)

    def close(self) -> None:
        self._bar.close()


@contextlib.contextmanager
def warnings_as_lines(keys: Keys) -> Iterator[None]:
    """Print each of the library's warnings once, in terms of config keys."""
    shown: set[str] = set()
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, ouu.InputWarning | ouu.ConvergenceWarning):
                show_others(message, category, *place, **more)
            elif RANK == 0 and str(message) not in shown:
                shown.add(str(message))
                tqdm.write(f"warning: {keys(str(message))}", sys.stderr)

        warnings.showwarning = show
        warnings.simplefilter("always", ouu.InputWarning)
        yield


def parts(statement: Statement) -> list[dict[str, Any]]:
    """The parts that the problem uses, each with its measure."""
    if statement.forward.meshes is None:
        return []
    points = statement.forward.meshes.finest.mesh.points
    # The components of a tensor each name the same zones.
    uses = dict.fromkeys((x.role, x.label, x.simplices.shape[1], x.measure(points)) for x in statement.uses())
    return [{"use": role, "name": name, _MEASURES[corners]: measure} for role, name, corners, measure in uses]


def summary(statement: Statement, result: ouu.Estimate | ouu.Optimum, comparison: ouu.Comparison | None) -> str:
    used = parts(statement)
    finest = "mesh" if statement.forward.state_is_on_mesh else "level"
    if isinstance(result, ouu.Optimum):
        work = f"{result.iterations} iterations, {result.evaluations} evaluations"
    else:
        work = f"the work of {result.cost:.4g} samples on the finest {finest}"
    bias, objective_bias = ("unknown" if x is None else f"{x:.1e}" for x in (result.bias, result.objective_bias))
    wanted = "" if result.objective_tolerance is None else f"tolerance {result.objective_tolerance:.1e}, "
    sizes = [level.nodes if statement.forward.meshes else level.level for level in result.levels]
    lines = [
        f"{'Converged' if result.converged else 'NOT CONVERGED'} after {result.seconds:.1f} s ({work}).",
        *([] if result.converged else [f"  {result.reason}"]),
        f"  J            {result.objective:.6g} +- {result.objective_rmse:.1e}  "
        f"({wanted}bias {objective_bias}, tracking {result.tracking:.6g})",
        f"  |gradient|   {result.gradient_norm:.3e}  "
        f"(tolerance {result.tolerance:.1e}, RMSE {result.rmse:.1e}, bias {bias})",
        f"  Levels       {', '.join(map(str, sizes))}{' nodes' if statement.forward.meshes else ''}",
    ]
    if isinstance(result, ouu.Optimum):
        lines.insert(-1, f"  |control|    {result.control_norm:.5g}")
        lines.insert(-1, f"  Mean state   RMSE {result.mean_state_rmse:.1e}")
    width = max((len(part["name"]) for part in used), default=0)
    for k, part in enumerate(used):
        use, name, (kind, measure) = part["use"], part["name"], list(part.items())[-1]
        lines.append(f"  {'' if k else 'Parts':13}{use:17}{name:{width}}  {kind} {measure:.6g}")
    if result.converged and (result.objective_bias or 0) > (result.objective_tolerance or math.inf):
        lines.append("  J's bias exceeds the tolerance. Set estimator.max_levels to refine until it does not.")
    elif result.converged and (result.bias or 0) > (result.tolerance or math.inf):
        lines.append("  The gradient's bias exceeds the tolerance. If J's is too large too, set estimator.max_levels.")
    if result.heavy_tail:
        lines.append("  The samples have a heavy tail, so the error bars may be too small. Compare a few seeds.")
    if result.covariance_error > 1e-9:
        lines.append(f"  The field's covariance is off by up to {result.covariance_error:.1e}.")
    for name, own in each_actuator(result).items():
        if kind_of(own) in ("numbers", "basis", "wells"):
            lines += _coefficients(own, name)
    lines += _constraints(result, comparison)
    if comparison:
        heads = ["mean", "std", *(f"{quantile:.0%}" for quantile in comparison.given.quantiles), "control cost"]
        lines.append(f"  {f'Loss, {len(comparison.given.errors)} samples':30}" + "".join(f"{x:>13}" for x in heads))
        for name, label in COMPARED.items():
            spread = getattr(comparison, name)
            values = (spread.mean, spread.std, *spread.quantiles.values(), spread.control_cost)
            lines.append(f"    {label:28}" + "".join(f"{x:13.4g}" for x in values))
    return "\n".join(lines)


def _coefficients(result: Result, actuator: str) -> list[str]:
    title, file = "" if actuator == "control" else f"{actuator} ", table_of(actuator)
    places = [format_point(point) if point else "" for point in result.control_points.tolist()]
    width = max(map(len, places))
    if len(result.periods):
        heads = "".join(f"{k:12}" for k in range(len(places))[:_MAX_COLUMNS])
        rows = [f"{'from t':>10}{heads}{' ...' * (len(places) > _MAX_COLUMNS)}"]
        pairs = zip(result.periods.tolist(), result.control[:, :_MAX_COLUMNS].tolist(), strict=False)
        rows += [f"{start:10.6g}" + "".join(f"{x:12.5g}" for x in row) for start, row in pairs]
        return _table(title or "Schedule", rows, file)
    rows = [f"{k:3}  {place:{width}}{x:14.6g}" for k, (place, x) in enumerate(zip(places, result.control, strict=True))]
    return _table(title or ("Wells" if width else "Coefficients"), rows, file)


def _constraints(result: ouu.Estimate | ouu.Optimum, comparison: ouu.Comparison | None) -> list[str]:
    rows = []
    for number, own in enumerate(result.constraints):
        width = max(len(own.label(k)) for k in range(own.value.numel()))
        columns = (own.value, own.rmse, own.at_most, own.multiplier, own.holds)
        for k, (value, rmse, at_most, multiplier, holds) in enumerate(
            zip(*(x.flatten() for x in columns), strict=True)
        ):
            row = f"{own.label(k):{width}}  {value:.6g} +- {rmse:.1e} <= {at_most:g}"
            if own.probability is not None:
                row = f"{own.label(k):{width}}  P(<= {at_most:g}) = {value:.4f} +- {rmse:.4f} >= {own.probability:g}"
            row += "" if own.bias is None else f" (bias {own.bias.flatten()[k]:.1e})"
            row += f"  {'holds' if holds else 'FAILS'}, multiplier {multiplier:<8.4g}"
            if comparison:
                other = comparison.deterministic.constraints[number].value.flatten()[k]
                row += f" ({COMPARED['deterministic']}: {other:.4g})"
            rows.append(row.rstrip())
    return _table("Constraints", rows, "result.json")


def _table(title: str, rows: list[str], file: str) -> list[str]:
    shown = rows if len(rows) <= _MAX_ROWS else [*rows[:_MAX_ROWS], f"and {len(rows) - _MAX_ROWS} more in {file}"]
    return [f"  {'' if k else title:13}{row}" for k, row in enumerate(shown)]
