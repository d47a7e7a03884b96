"""What training asks of a method of descent."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.quantities.linearization import NominalEquation
from ouu_torch.sampling.systems import SystemSampler

Evaluate = Callable[[Tensor], SampleObjective]
"""At a control (m,), on the samples of the descent. It raises a `SampleFailure` if one has no solution there."""


class Method(ABC):
    """A descent runs on fixed samples, from `begin` to `end`."""

    def __init__(self, problem: DiscreteProblem, sampler: SystemSampler) -> None:
        self._problem, self._sampler = problem, sampler

    @property
    @abstractmethod
    def is_descending(self) -> bool: ...

    @abstractmethod
    def assess(self, objective: SampleObjective) -> Iterate: ...

    @abstractmethod
    def gap(self, iterate: Iterate) -> float:
        """The decrease of J that the method's model still promises."""

    @abstractmethod
    def begin(self, iterate: Iterate) -> None: ...

    @abstractmethod
    def step(self, start: Iterate, evaluate: Evaluate) -> tuple[Iterate, bool]:
        """One iteration, and whether it made progress. It may end the descent, to begin it anew."""

    @abstractmethod
    def end(self) -> None: ...

    @abstractmethod
    def state_dict(self) -> dict[str, object]:
        """Entries for training's state."""

    @abstractmethod
    def restore(self, state: Mapping[str, Any], iterate: Iterate) -> Iterate:
        """Go on from training's `state`, at its control."""

    @cached_property
    def _nominal(self) -> NominalEquation:
        return NominalEquation(self._problem.statement)
