"""The forward problem: the part of a user's problem that gives the state, whatever is then asked of that."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from ouu_torch.model.base import Model, Workspace
from ouu_torch.model.binding import UserFunction
from ouu_torch.model.curvature import Curvature
from ouu_torch.model.functional import Functional, Sum
from ouu_torch.model.goal_checks import check_goal
from ouu_torch.model.user_functional import Call, UserFunctional
from ouu_torch.problems.options import Options
from ouu_torch.statement.actuation import Actuation
from ouu_torch.statement.data import Data
from ouu_torch.statement.distributions import RandomInput
from ouu_torch.statement.domain import Meshes
from ouu_torch.statement.integral import IntegralGoal
from ouu_torch.statement.parts import Use
from ouu_torch.statement.terms import GRADIENT, OUTFLOW
from ouu_torch.statement.time import needs_time


@dataclass(frozen=True, eq=False)
class AtTimes:
    """A `goal` at some `times`, which give its values a first axis, or else at the end."""

    goal: UserFunction | IntegralGoal
    times: np.ndarray | None

    @property
    def name(self) -> str:
        return self.goal.name

    @property
    def depends(self) -> frozenset[str]:
        return self.goal.depends

    @property
    def function(self) -> object:
        return getattr(self.goal, "function", self.goal)


Goal = UserFunction | IntegralGoal | AtTimes
"""A loss, or the function of a constraint or of an expectation, checked."""

OwnModel = TypeVar("OwnModel", bound=Model)


class Traits(NamedTuple):
    """What tells one problem from another: plain `settings`, and `arrays` of data."""

    settings: dict[str, Any]
    arrays: dict[str, Tensor | np.ndarray | None]


class Forward(ABC, Generic[OwnModel]):
    """An equation on its domain or a simulator, at one moment. It makes the model, and what only it can know of goals.

    Attributes:
        levels: as the user counts them.
        box: the control's lower and upper bounds (m,), if there are any.
        depends: the names that it takes.
        state_is_on_mesh: whether states, targets and controls are functions on its meshes.
        names: what a goal may take beside its `leading` arguments and the random inputs.
        is_density: which of the control's numbers (m,) are a material's density, if any are.
    """

    levels: int
    meshes: Meshes | None
    actuation: Actuation
    box: tuple[Tensor, Tensor] | None
    depends: frozenset[str]
    state_is_on_mesh: bool
    names: tuple[str, ...] = ("control",)
    is_density: np.ndarray | None = None

    @property
    def leading(self) -> tuple[str, ...]:
        """The first arguments of a goal."""
        return ("u",) if self.meshes is None else ("u", "mesh")

    @property
    def levels_beneath(self) -> int:
        """How many levels its model has beneath the user's."""
        return 0

    @property
    def levels_at_risk(self) -> int:
        """How many of its model's coarsest levels only save work, and are dropped if they fail."""
        return self.levels_beneath

    @abstractmethod
    def model(
        self,
        inputs: dict[str, RandomInput],
        goals: Sequence[Goal],
        options: Options,
        workspace: Workspace,
        is_certain: bool,
    ) -> OwnModel: ...

    @abstractmethod
    def target(self, given: object, inputs: dict[str, RandomInput]) -> Data:
        """Whatever a user gives as one. It may have batch axes, if it is `Nodal`."""

    @abstractmethod
    def tracking(self, model: OwnModel, target: Data) -> Functional: ...

    @abstractmethod
    def refined(self) -> "Forward[OwnModel]":
        """With one more level."""

    @abstractmethod
    def traits(self, model: OwnModel) -> Traits:
        """What a resumed run must share with the first. Functions enter by their values at trial arguments."""

    @abstractmethod
    def field_mean(self, model: OwnModel, name: str) -> Tensor:
        """Of a Gaussian input, on the finest level."""

    @abstractmethod
    def goal_arrays(self, model: OwnModel, target: Data | None, control: Tensor) -> dict[str, Any]:
        """What tells its `target` from another, and its actuator by the effect of a `control`."""

    def trial_values(self, model: OwnModel, goal: Goal, functional: Functional) -> Tensor:
        """What tells a goal from another: its values for made-up samples, in float64 on the host."""
        assert isinstance(functional, UserFunctional)
        return functional.trial.detach().flatten().cpu()

    def at_all_sizes(self, model: OwnModel, goals: Sequence[Goal]) -> Iterator[tuple[str, Callable[[], Tensor]]]:
        """Ways to compute its pointwise functions, by their names, each at arguments of one size."""
        return iter(())

    def check_goal(self, model: OwnModel, functional: UserFunctional, wants_gradient: bool) -> None:
        """Warn of what would make a goal's value or its gradient mislead."""
        check_goal(functional, model, wants_gradient)

    @abstractmethod
    def check_gradients(self, model: OwnModel) -> None:
        """For a layer: raise or warn if a tensor that needs a gradient would get none."""

    def goal(self, name: str, given: object, inputs: Collection[str]) -> Goal:
        return UserFunction.parse(
            name, given, self.leading, [*self.names, *inputs], (), self.actuation.has_coefficients
        )

    def functional(self, model: OwnModel, goal: Goal, call: Call = Call()) -> Functional:
        assert isinstance(goal, UserFunction)
        return UserFunctional(goal, model, call)

    def control_data(self, name: str, given: object) -> Data:
        """A control, in whatever form a user gives it."""
        return self.actuation.data(name, given)

    def takes_state(self, goal: Goal) -> bool:
        return bool(goal.depends & {"u", GRADIENT, OUTFLOW})

    def at_times(self, goal: Goal, times: object) -> Goal:
        """A goal at the `times` that a user gives, or if those are None at the end."""
        if times is not None:
            raise needs_time("`times`")
        return goal

    def constrained(self, goal: Goal, times: object) -> Goal:
        """The goal of a constraint with these `times`."""
        return self.at_times(goal, times)

    def with_outputs(self, times: object) -> "Forward[OwnModel]":
        """Its model's state is that at the `times` that a user gives, or if those are None at the end."""
        if times is not None:
            raise needs_time("`times`")
        return self

    def with_snapshots(self) -> "Forward[OwnModel]":
        """Its model's state shows a whole trajectory, if there is one."""
        return self

    def time_fields(self, model: OwnModel) -> dict[str, np.ndarray]:
        """What a result says of time."""
        return {}

    def total(self, parts: Sequence[Functional]) -> Functional:
        """The loss, of its tracking error and its functionals."""
        return parts[0] if len(parts) == 1 else Sum("loss", parts)

    def curvature(self, model: OwnModel, tracks: bool, losses: Sequence[tuple[Goal, Functional]]) -> Curvature | None:
        """Of the tracking error if it `tracks`, plus the `losses`."""
        return None

    def control_field(self, model: OwnModel, control: Tensor) -> Tensor:
        """What the state's equation sees of a control (m,)."""
        return control

    def states(self, values: Tensor) -> Any:
        """A model's states (..., n) as users see them."""
        return values

    def actuator_fields(self, model: OwnModel, arrays: Mapping[str, Tensor]) -> dict[str, dict[str, Any]]:
        """What a result says of each actuator that has a name, given its `arrays` (m,) for all."""
        return {}

    def uses(self) -> list[Use]:
        """Every part that it names, with its simplices on the finest mesh."""
        return []
