"""The inputs that the caller of `Solve` gives, in place of random ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import placed
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.layers.base import broadcast, check_floating
from ouu_torch.model.inputs import format_numbers
from ouu_torch.nests import mapped
from ouu_torch.statement.distributions import CallersField, RandomInput, variables_like
from ouu_torch.statement.residual import CELLS, PlaceKey
from ouu_torch.statement.steady import SteadyProblem
from ouu_torch.statement.time import Time
from ouu_torch.steady.equation import BatchEquation, Forcing
from ouu_torch.transient.grid import TimeGrid, finest_nodes
from ouu_torch.transient.tables import table_jumps


@dataclass(frozen=True, eq=False)
class GivenValues:
    """The caller's inputs, each (B, nodes, cells or components), in place of random ones."""

    problem: DiscreteProblem
    columns: dict[str, Tensor]

    def at(self, name: str, place: PlaceKey) -> Tensor:
        values = self.columns[name]
        if isinstance(self.problem.statement.inputs[name], CallersField):
            own = self.problem.discretization.places(place)[-1]
            if values.shape[1] == len(self.problem.statement.finest.mesh.points):
                return own.midpoints(values.T)
            return values.T if place == CELLS else own.from_cells(values.T)
        return values if values.shape[1] > 1 else values[:, 0]

    def exponential(self, name: str, place: PlaceKey) -> Tensor:
        return self.at(name, place).exp()

    def describe(self, sample: int) -> str:
        words = "".join(f", with {name} = {format_numbers(x.detach()[sample])}" for name, x in self.columns.items())
        return f" It is entry {sample} of the batch{words}."


def given_equation(problem: DiscreteProblem, columns: dict[str, Tensor], like: Tensor, load: Tensor) -> BatchEquation:
    """On the finest mesh, for a batch as long as `like`, under a `load` beside that of the fixed data."""
    load = load if problem.fixed_load is None else load + problem.fixed_load.to(load)
    fixed = problem.discretization.boundary_values
    forcing = Forcing(load, None if fixed is None else fixed[-1].to(load), None, {})
    tensors = mapped(lambda x: placed(x, like.device, like.dtype), problem.term_tensors[-1])
    inputs = GivenValues(problem, columns)
    return BatchEquation(problem, problem.discretization.finest, len(like), inputs, tensors, forcing)


def time_grid(time: Time, times: np.ndarray, problems: Sequence[SteadyProblem]) -> TimeGrid:
    """Its steps meet the `times`, and the jumps of the tables in the `problems`."""
    grid = TimeGrid(finest_nodes(time, times))
    jumps = table_jumps(problems, [], grid)
    return TimeGrid(finest_nodes(time, np.union1d(times, jumps))) if len(jumps) else grid


def as_columns(given: dict[str, Tensor]) -> tuple[torch.Size, dict[str, Tensor]]:
    """The batch's shape, and each input as (B, last axis) in one dtype."""
    given = given or {"control": torch.zeros((), dtype=torch.float64)}
    for name, values in given.items():
        check_floating(name, values)
    widest = max(given.values(), key=lambda x: (x.ndim > 0, x.dtype.itemsize))
    shape = broadcast(**{name: values.shape[:-1] for name, values in given.items()})
    expanded = {name: torch.atleast_1d(values).to(widest).expand(*shape, -1) for name, values in given.items()}
    return shape, {name: values.reshape(-1, values.shape[-1]) for name, values in expanded.items()}


def input_like(values: Tensor, *field_sizes: int) -> RandomInput:
    """An input of the same kind as `values` (B, last axis)."""
    if values.shape[1] in field_sizes:
        return CallersField()
    return variables_like(values[0].detach() if values.shape[1] > 1 else values[0, 0].detach())
