"""The solvers of a system's equations and cycles on one level."""

import threading
from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from ouu_torch.discretization.blocks import BlockGraph
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.solvers.base import Solver
from ouu_torch.statement.system import System
from ouu_torch.system.factors import CommonFactor, SharingSolver

Group = tuple[str, ...]
Solvers = Callable[[Group], Solver]


class SystemSolvers:
    """For states with these `graphs`. It has `make` analyse each graph once, even if two states have it."""

    def __init__(self, graphs: Mapping[str, Stiffness], make: Callable[[Stiffness], Solver]) -> None:
        self._graphs, self._make = graphs, make
        self._known: dict[Group, Solver] = {}
        self._common: dict[Solver, CommonFactor] = {}
        self._analysing = threading.Lock()

    def __call__(self, group: Group) -> Solver:
        with self._analysing:
            if group not in self._known:
                first, *others = graphs = [self._graphs[name] for name in group]
                graph = BlockGraph(first.mesh, np.concatenate([own.fixed for own in graphs])) if others else first
                twins = (own for own in self._known.values() if _are_equal(own.stiffness, graph))
                self._known[group] = solver = next(twins, None) or self._make(graph)
                self._common.setdefault(solver, CommonFactor(solver))
        return self._known[group]

    def for_batch(self, system: System, is_steady: bool) -> Solvers:
        """Linear equations on one graph then share their factors."""
        sharing = cache(lambda solver: SharingSolver(solver, self._common[solver] if is_steady else None))

        def of(group: Group) -> Solver:
            is_linear = len(group) == 1 and system.members[group[0]].terms.is_linear
            return sharing(self(group)) if is_linear else self(group)

        return of


def _are_equal(first: Stiffness, second: Stiffness) -> bool:
    return np.array_equal(first.fixed, second.fixed) and np.array_equal(first.edges, second.edges)
