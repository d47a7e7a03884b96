"""Find the tables over time that a problem uses, check them, and tell where they jump."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch

from ouu_torch.discretization.levels import discretize
from ouu_torch.errors import InputError, InputWarning
from ouu_torch.files.data.time_table import TimeTable, called_tables
from ouu_torch.geometry.sites import Sites
from ouu_torch.model.binding import TIME
from ouu_torch.statement.data import Data
from ouu_torch.statement.probe import Probe
from ouu_torch.statement.residual import PlaceKey
from ouu_torch.statement.steady import SteadyProblem
from ouu_torch.statement.terms import Pointwise
from ouu_torch.text import listed
from ouu_torch.transient.grid import TimeGrid


def table_jumps(problems: Sequence[SteadyProblem], targets: Sequence[Data], grid: TimeGrid) -> np.ndarray:
    """The times that steps like those of the `grid` should meet. A table with more jumps than steps adds none."""
    tables, end = _tables(problems, targets, grid.times[[1, -1]]), grid.nodes[-1]
    for table in tables:
        if (rows := np.count_nonzero((table.times > 0) & (table.times <= end))) > 2 * grid.steps and table.is_rough:
            message = (
                f"{table.source} has {rows:,} times, and {grid.steps} steps are too few to see all its peaks. "
                f"Raise `steps` to {rows:,}, or average its rows."
            )
            warnings.warn(message, InputWarning, stacklevel=3)
    if len(starts := {table.start: table.source for table in tables if table.start}) > 1:
        raise InputError(
            f"{listed(starts.values())} begin on different dates, so t = 0 would mean another in each. Say which is "
            f'meant, as with `start`="{max(starts):%Y-%m-%d}".'
        )
    jumps = [table.jumps[(table.jumps > 0) & (table.jumps < end)] for table in tables]
    return np.unique(np.concatenate([[], *(own for own in jumps if len(own) <= grid.steps)]))


@torch.no_grad()
def _tables(problems: Sequence[SteadyProblem], targets: Sequence[Data], times: np.ndarray) -> list[TimeTable]:
    """Those that the terms and the targets call at some `times`. One that does not reach so far raises."""
    placed = [(problem, *own) for problem in problems for own in problem.terms.placed()]
    with called_tables() as tables:
        for problem, place, whole in placed:
            for term in whole.members():
                if isinstance(term, Pointwise) and TIME in term.depends:
                    probe = Probe(_a_point(problem, place), problem.inputs)
                    term.values(probe.replaced({TIME: torch.tensor(times, device="cpu")[:, None, None]}))
        for target in targets:
            if target.varies_in_time:
                target.at_times(times).at(Sites.quadrature(problems[0].finest, problems[0].setting.observed_cells))
    return list(tables)


def _a_point(problem: SteadyProblem, place: PlaceKey) -> np.ndarray:
    """(1, d), or (0, d) if the place is empty. A table need not cover any other."""
    return discretize(problem.setting).places(place)[-1].points[:1]
