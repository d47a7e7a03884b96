"""A whole problem at one moment, in the one form that runs and layers work with."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, InputWarning, check_type
from ouu_torch.estimator.penalty import Penalty
from ouu_torch.estimator.program import Inequality, Program
from ouu_torch.fields.correlation import GivenCorrelation
from ouu_torch.model.base import Workspace
from ouu_torch.model.binding import UserFunction
from ouu_torch.model.functional import Functional
from ouu_torch.model.inputs import Affine, Variables
from ouu_torch.model.user_functional import Call, UserFunctional
from ouu_torch.problems.constraint import Constraint, checked_bound
from ouu_torch.problems.forward import Forward, Goal
from ouu_torch.problems.options import Options
from ouu_torch.risks.measures import CVaR
from ouu_torch.risks.quantile import Measure, Quantile
from ouu_torch.statement.covariance import Matern, distribution_of
from ouu_torch.statement.data import ByZone, Data
from ouu_torch.statement.distributions import FieldOfVariables, GaussianField, RandomInput
from ouu_torch.statement.generated import Generator
from ouu_torch.statement.given import Given
from ouu_torch.statement.integral import Integral
from ouu_torch.statement.parts import Use, zone_uses
from ouu_torch.statement.several import Several
from ouu_torch.text import plain


class StatedConstraint(NamedTuple):
    """measure(goal) ≤ at_most."""

    goal: Goal
    at_most: Tensor
    measure: Measure

    def inequality(self, functional: Functional) -> Inequality:
        """With its goal's `functional`. A list of limits runs over the times if it does not fit the components."""
        times, at_most, shape = getattr(self.goal, "times", None), self.at_most, functional.shape
        if times is not None and len(shape) > 1 and at_most.shape == shape[:1] != (1,):
            if at_most.shape != shape[-1:]:
                at_most = at_most.reshape(-1, *[1] * (len(shape) - 1))
            elif at_most.min() < at_most.max():
                message = (
                    f"`{functional.name}` has as many times as components, and its `at_most` is taken for the "
                    "components. Say which is meant: [[a, b]] for components, or [[a], [b]] for times."
                )
                warnings.warn(message, InputWarning, stacklevel=2)
        return Inequality(functional, at_most, self.measure, times)


@dataclass(frozen=True, eq=False)
class Statement:
    """The `forward` problem, its random inputs, and what is asked of it. Tensors keep their graph to the user's.

    Attributes:
        declared: all of the user's random inputs, and their given data.
        taken: the names of those in use.
        is_nominal: whether each is held at its mean.
        alphas: by actuator, if they differ. `alpha` is then the least.
    """

    forward: Forward[Any]
    declared: dict[str, RandomInput]
    taken: frozenset[str]
    target: Data | None = None
    alpha: float = 0.0
    risk: Measure = None
    loss: Goal | None = None
    final_loss: Goal | None = None
    cost: UserFunction | None = None
    sparsity: float = 0.0
    constraints: tuple[StatedConstraint, ...] = ()
    is_nominal: bool = False
    alphas: Mapping[str, float] | None = None

    @property
    def inputs(self) -> dict[str, RandomInput]:
        """Those in use."""
        return {name: source for name, source in self.declared.items() if name in self.taken}

    @property
    def has_random_inputs(self) -> bool:
        return not all(isinstance(source, Given) for source in self.inputs.values())

    @property
    def losses(self) -> dict[str, Goal]:
        """Those that it has, by the names of their arguments."""
        return {name: goal for name in ("final_loss", "loss") if (goal := getattr(self, name)) is not None}

    @property
    def goals(self) -> list[Goal]:
        """Any losses, and then the functions of the constraints."""
        return [*self.losses.values(), *(own.goal for own in self.constraints)]

    @property
    def further_alphas(self) -> Tensor | None:
        """What each of the control's numbers adds to `alpha`, (m,)."""
        if self.alphas is None or not isinstance(several := self.forward.actuation, Several):
            return None
        excesses = [self.alphas[name] - self.alpha for name in several.parts]
        return torch.from_numpy(np.repeat(excesses, several.sizes))

    def program(self, options: Options, workspace: Workspace, call: Call = Call()) -> Program:
        """On its levels, for one of a user's calls. `call` says how the loss is called."""
        forward, inputs = self.forward, self.inputs
        model = forward.model(
            inputs, self.goals, options, workspace, is_certain=self.is_nominal or not self.has_random_inputs
        )
        losses = [(goal, forward.functional(model, goal, call)) for goal in self.losses.values()]
        tracking = [] if self.target is None else [forward.tracking(model, self.target)]
        actuation, space = forward.actuation, model.description.controls
        risk = self.risk
        if isinstance(risk, CVaR) and risk.smoothing is None and options.default_smoothing:
            risk = replace(risk, smoothing=options.default_smoothing)
        return Program(
            model=model,
            loss=forward.total([*tracking, *(own for _, own in losses)]),
            risk=risk,
            penalty=Penalty(
                space,
                self.alpha,
                self.sparsity,
                self.cost,
                actuation.shape,
                actuation.cost_arguments,
                self.further_alphas,
            ),
            constraints=tuple(own.inequality(forward.functional(model, own.goal)) for own in self.constraints),
            box=forward.box,
            has_densities=forward.is_density is not None,
            curvature=forward.curvature(model, self.target is not None, losses),
        )

    def check_functions(self, program: Program, wants_gradient: bool = True) -> None:
        """Warn of what would make the goals or the cost of its plain `program` mislead."""
        for functional in (part for whole in program.functionals for part in whole.parts):
            if isinstance(functional, UserFunctional):
                self.forward.check_goal(program.model, functional, wants_gradient)
        if wants_gradient:
            program.penalty.check_cost()

    def check_gradients(self, program: Program) -> None:
        """For a layer: raise or warn if a tensor that needs a gradient would get none."""
        self.forward.check_gradients(program.model)
        for source in self.inputs.values():
            if isinstance(source, Generator):
                source.check_gradients()
            elif isinstance(source, GaussianField) and isinstance(source.distribution.correlation, GivenCorrelation):
                lags = torch.arange(2, dtype=torch.float64, device="cpu")
                source.distribution.correlation.table([lags] * len(source.distribution.cells))  # It raises then.

    def check_objective(self) -> None:
        if self.target is None and self.cost is None and not self.goals:
            raise InputError("This problem has no `target`, `loss` or `cost`, so it has no objective. Give one.")

    def asking_for(self, goal: Goal | None, risk: Measure = None) -> "Statement":
        """With nothing but this goal. It keeps the inputs in use, and so the samples."""
        taken = self.taken if goal is None else self.taken | goal.depends
        return Statement(self.forward, self.declared, taken, risk=risk, loss=goal)

    def nominal(self) -> "Statement":
        """The problem that ignores the uncertainty."""
        constraints = tuple(own._replace(measure=None) for own in self.constraints)
        declared = {name: self._at_its_mean(source) for name, source in self.declared.items()}
        return replace(self, declared=declared, risk=None, constraints=constraints, is_nominal=True)

    def refined(self) -> "Statement":
        """The same problem with one more level."""
        forward, declared = self.forward.refined(), dict(self.declared)
        for name, source in self.declared.items():
            if isinstance(source, GaussianField) and forward.meshes is not None:
                declared[name] = replace(source, mean=source.mean.refined(forward.meshes.hierarchy.transfers[-1]))
            elif isinstance(source, Given | FieldOfVariables) and forward.meshes is not None:
                declared[name] = source.refined(forward.meshes.hierarchy.transfers[-1])
        finer = replace(self, forward=forward, declared=declared)
        return finer if self.target is None else replace(finer, target=finer.from_below(self.target))

    def from_below(self, data: Data) -> Data:
        """A target or a control of the statement that this one has refined, for this one."""
        meshes = self.forward.meshes
        return data.refined(meshes.hierarchy.transfers[-1]) if meshes and self.forward.state_is_on_mesh else data

    def control(self, data: Data) -> Tensor:
        """Its numbers (m,) on the host, which are zero where nothing is controlled."""
        actuation = self.forward.actuation
        return actuation.at(data).detach().cpu() * actuation.controlled

    def uses(self) -> list[Use]:
        """Every part that an argument names, with its simplices on the finest mesh."""
        means = [getattr(x.mean, "prior", x.mean) for x in self.inputs.values() if isinstance(x, GaussianField)]
        uses, meshes = self.forward.uses(), self.forward.meshes
        for data in (*means, self.target):
            if isinstance(data, ByZone) and meshes is not None:
                uses += [use for part, _ in data.zones for use in zone_uses(data.name, part, meshes.finest)]
        return uses

    def _at_its_mean(self, source: RandomInput) -> RandomInput:
        if isinstance(source, GaussianField):  # Without variance, it needs no grid to speak of.
            return replace(
                source, distribution=distribution_of(Matern(variance=0, cells=1), len(source.distribution.cells))
            )
        if isinstance(source, FieldOfVariables):
            return replace(source, variables=_without_spread(source.variables))
        return _without_spread(source) if isinstance(source, Variables) else source


def stated_constraints(
    constraints: object, forward: Forward[Any], inputs: Sequence[str]
) -> tuple[StatedConstraint, ...]:
    constraints = [constraints] if isinstance(constraints, Constraint) else constraints or []
    check_type("constraints", constraints, Sequence, "[Constraint(function, at_most=1.0)]")
    assert isinstance(constraints, Sequence)
    return tuple(stated_constraint(own, f"constraints[{k}]", forward, inputs) for k, own in enumerate(constraints))


def stated_constraint(
    constraint: Constraint, place: str, forward: Forward[Any], inputs: Sequence[str]
) -> StatedConstraint:
    """It has the name of its function, or else that of its `place`."""
    check_type("constraints", constraint, Constraint, "[Constraint(function, at_most=1.0)]")
    function = constraint.function
    name = function.name if isinstance(function, Integral) else getattr(function, "__name__", "<lambda>")
    goal = forward.goal(place if name == "<lambda>" else plain(name), function, inputs)
    goal = forward.constrained(goal, constraint.times)
    measure = constraint.risk if constraint.probability is None else Quantile(float(constraint.probability))
    return StatedConstraint(goal, checked_bound(constraint.at_most), measure)


def _without_spread(variables: Variables) -> Variables:
    offset, scale = variables.affine
    return replace(variables, affine=Affine(offset, 0 * scale), weights=None)
