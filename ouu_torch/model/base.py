"""The model interface: all that the method asks of a PDE or a simulator."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ouu_torch.model.functional import Functional
from ouu_torch.model.inputs import ModelInput, Variables
from ouu_torch.model.outcomes import Outcomes
from ouu_torch.model.solution import Samples, Solution
from ouu_torch.model.space import ControlSpace, Space

TRIAL_SAMPLES = 5  # No mesh has as many axes, so the components of a made-up argument are not taken for samples.


@dataclass(frozen=True, eq=False)
class Workspace:
    """Where samples are computed. It outlives a model, which may leave set-up work in the `cache` for the next one."""

    device: torch.device
    dtype: torch.dtype
    free_memory: float  # In bytes, and the same on all processes.
    workers: int = 1  # How many batches may be solved at once, each on a thread of its own.
    cache: dict[Any, Any] = field(default_factory=dict)

    @property
    def like(self) -> Tensor:
        """An empty tensor of this device and dtype."""
        return torch.empty(0, device=self.device, dtype=self.dtype)


class Resolution(NamedTuple):
    """How fine one level is."""

    nodes: int  # What results report as its size.
    work: float  # Of one sample, in any unit. It is a formula and no timing, so that runs repeat.
    refinement: float  # The step size of the level below over its own.
    has_unknowns: bool = True
    steps: int = 1  # In time.

    @property
    def size(self) -> int:
        """The nodes of a steady sample that would cost about as much."""
        return self.nodes * self.steps


class Scaling(NamedTuple):
    """Says that adding a constant c to the input `field` turns the state u₀ + u₁ into u₀ + exp(−c) u₁."""

    field: str
    has_offset: bool  # Whether u₀ may be other than zero.


@dataclass(frozen=True, eq=False)
class Description:
    """What the method knows of a model without solving it. Level 0 is the coarsest.

    Attributes:
        state_shape: of one state on the finest level, as users see it. The method sees it flattened.
        first_level: the coarsest that may be used.
        first_given_level: the user's coarsest. Those beneath it only save work, and are dropped if they fail.
        pilot_level: a cheap one that is fine enough to tell the size of a gradient.
        is_affine: whether the state is an affine function of the control.
        is_certain: whether no input varies, so that one sample says all.
        is_linear: whether no state comes from Newton's method, so that autograd is right beyond second derivatives.
        is_learnt: whether anything in the `parameters` or the `forcing` needs a gradient, other than the control.
        is_thread_safe: whether several threads may solve a batch each.
        given: the names of the data that it takes beside the random `inputs`, and whether each is one number.
        nodal: the space of one field at one time, if the states are more than that.
    """

    inputs: Mapping[str, ModelInput]
    levels: Sequence[Resolution]
    controls: ControlSpace
    states: Space
    state_shape: torch.Size
    first_level: int = 0
    first_given_level: int = 0
    pilot_level: int = 0
    is_affine: bool = False
    is_certain: bool = False
    is_linear: bool = True
    is_learnt: bool = False
    is_thread_safe: bool = False
    scaling: Scaling | None = None
    given: Mapping[str, bool] = field(default_factory=dict)
    nodal: Space | None = None

    @property
    def has_discrete_inputs(self) -> bool:
        """Whether one takes only a few values. Its samples have weights, and results may have no density."""
        return any(isinstance(own, Variables) and own.weights for own in self.inputs.values())

    @property
    def finest(self) -> int:
        return len(self.levels) - 1

    def may_drop(self, level: int | None) -> bool:
        return level is not None and self.first_level <= level < self.first_given_level


class Model(ABC):
    """On each of its levels, it maps controls and a batch of random inputs to states, and gives their adjoints.

    It is the problem at one moment, and lives for one of a user's calls. `solve` must take all that may need a gradient
    from the tensors that it is given, since a layer's backward pass substitutes those.
    """

    description: Description
    workspace: Workspace

    @abstractmethod
    def parameters(self, level: int) -> Any:
        """The tensors that a solve needs whatever the control, in tuples and dicts, and on the workspace's device."""

    @abstractmethod
    def forcing(self, controls: Tensor) -> Sequence[Any]:
        """For each level, the tensors that bring the `controls` (C, m) into a solve."""

    @abstractmethod
    def solve(self, samples: Samples) -> Solution:
        """It raises a `SampleFailure` if a sample has no solution."""

    @abstractmethod
    def batch_size(self, levels: list[int], controls: int, adjoints: int = 1) -> int:
        """How many samples to solve at once on these `levels`, under that many `controls` with `adjoints` each."""

    @abstractmethod
    def accuracy(self) -> float:
        """The relative error that the solver leaves in a sample."""

    @abstractmethod
    def trial_arguments(self, names: Collection[str], level: int, leading: torch.Size) -> dict[str, Any]:
        """Made-up values in the form of `Arguments.named`, for up to `TRIAL_SAMPLES` samples. They never change."""

    def evaluate(self, samples: Samples, functionals: Sequence[Functional], tensors: Sequence[Any]) -> Outcomes:
        """Solve the samples, for these functionals. This is the estimator's one way into a model."""
        return Outcomes(samples, self.solve(samples), functionals, tensors)

    def solve_split(self, samples: Samples) -> tuple[Solution, Tensor | None]:
        """For a model with a `Scaling`: u₁, and u₀ (1, n, B) unless that is zero."""
        raise NotImplementedError

    def fingerprint(self) -> list[Tensor] | None:
        """Copies of what the factors in a `SolveCache` depend on. Without any, no later model reuses those."""
        return None


def trial_pattern(phase: int, *shape: int) -> Tensor:
    """Made-up numbers between 0.3 and 0.9, on the host."""
    steps = torch.arange(phase, phase + torch.Size(shape).numel(), dtype=torch.float64, device="cpu")
    return steps.sin_().mul_(0.3).add_(0.6).reshape(shape)


def trial_variables(variables: Variables, phase: int) -> Tensor:
    """Made-up values of random numbers: (`TRIAL_SAMPLES`, m) for a vector, and else (`TRIAL_SAMPLES`,)."""
    offset, scale = variables.affine
    values = (offset + scale * trial_pattern(phase, TRIAL_SAMPLES, len(variables))).detach()
    return values if variables.is_vector else values[:, 0]


def trial_samples(values: Tensor, leading: torch.Size) -> Tensor:
    """(`TRIAL_SAMPLES`, ...) ↦ (*leading, ...): the first few, or all in reverse, so that trials differ in order."""
    chosen = values.flip(0) if leading[-1] == TRIAL_SAMPLES else values[: leading[-1]]
    return chosen.expand(*leading, *values.shape[1:])
