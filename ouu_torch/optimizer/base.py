"""What training asks of an optimizer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Generic, Protocol, TypeVar

from torch import Tensor

from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.program import Program
from ouu_torch.optimizer.differences import DifferenceCurvature
from ouu_torch.optimizer.iterate import Iterate

Evaluate = Callable[[Tensor], SampleObjective]
"""At a control (m,), on the samples of the descent. It raises a `SampleFailure` if one has no solution there."""


class OptimizerState(Protocol):
    """A value that never changes."""

    @property
    def is_descending(self) -> bool: ...

    def ended(self) -> Any:
        """The same, with no descent under way."""

    def stored(self) -> dict[str, Any]:
        """As plain data and tensors."""


State = TypeVar("State", bound=OptimizerState)


class Optimizer(ABC, Generic[State]):
    """Takes steps from one explicit state to the next. A descent is a run of steps on the same samples."""

    def __init__(self, program: Program) -> None:
        self._program, self._curvature = program, program.curvature or DifferenceCurvature(program)

    @abstractmethod
    def init(self, objective: SampleObjective) -> State:
        """The state at the first control."""

    @abstractmethod
    def restored(self, stored: Mapping[str, Any]) -> State:
        """From what a state has `stored`."""

    @abstractmethod
    def assess(self, state: State, objective: SampleObjective) -> Iterate:
        """How near to optimal the objective's control is."""

    @abstractmethod
    def gap(self, state: State, iterate: Iterate) -> float:
        """The decrease of J that a Newton step still promises."""

    @abstractmethod
    def newton_step(self, state: State, iterate: Iterate) -> Tensor:
        """That step, (m,)."""

    @abstractmethod
    def begin(self, state: State, iterate: Iterate) -> State:
        """Start a descent."""

    @abstractmethod
    def step(self, state: State, start: Iterate, evaluate: Evaluate) -> tuple[State, Iterate, bool]:
        """One iteration, and whether it made progress. It may end the descent, to begin it anew."""
