"""A steady equation as the forward problem."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import warn_of_frozen
from ouu_torch.geometry.sites import Sites
from ouu_torch.model.base import Workspace
from ouu_torch.model.binding import UserFunction
from ouu_torch.model.curvature import Curvature
from ouu_torch.model.functional import Functional
from ouu_torch.model.goal_checks import check_mesh_independence
from ouu_torch.model.tracking import TrackingError
from ouu_torch.model.user_functional import Call, UserFunctional
from ouu_torch.problems.forward import Forward, Goal, Traits
from ouu_torch.problems.options import Options
from ouu_torch.statement.actuation import OfFunctions
from ouu_torch.statement.data import ByZone, Data, as_data
from ouu_torch.statement.distributions import RandomInput
from ouu_torch.statement.integral import Integral, IntegralGoal
from ouu_torch.statement.parts import Use, zone_uses
from ouu_torch.statement.probe import Probe, check_no_captured_gradients, total_of, wide_probes
from ouu_torch.statement.residual import NODES, Terms
from ouu_torch.statement.setting import Setting
from ouu_torch.statement.steady import SteadyProblem
from ouu_torch.statement.terms import GRADIENT, OUTFLOW, Clamp, DataTerm, Pointwise
from ouu_torch.steady.gauss_newton import GaussNewton
from ouu_torch.steady.integral import TermIntegral
from ouu_torch.steady.model import EquationModel, SteadyModel

_PIECE = 80  # Of the values in a wide probe, which then span two decades.


class EquationForward(Forward[EquationModel]):
    """The `terms` of an equation, in their `setting`."""

    state_is_on_mesh = True

    def __init__(self, setting: Setting, terms: Terms) -> None:
        self.setting, self.terms, self.depends = setting, terms, terms.depends
        self.meshes, self.levels = setting.meshes, len(setting.meshes.hierarchy)
        self.actuation, self.box = setting.actuation, setting.box

    @property
    def levels_beneath(self) -> int:
        return self.setting.meshes.hierarchy.deepened.beneath

    def model(
        self,
        inputs: dict[str, RandomInput],
        goals: Sequence[Goal],
        options: Options,
        workspace: Workspace,
        is_certain: bool,
    ) -> EquationModel:
        return SteadyModel(self._discrete_problem(inputs, goals, options), options, workspace, is_certain)

    def term_inputs(self, inputs: dict[str, RandomInput]) -> dict[str, RandomInput]:
        """All that terms get as they get the random `inputs`."""
        return inputs

    def target(self, given: object, inputs: dict[str, RandomInput]) -> Data:
        return as_data("target", given, self.setting.meshes.finest, batch=True, rest=None)

    def tracking(self, model: EquationModel, target: Data) -> Functional:
        grams = [level.observed_mass for level in model.problem.discretization.levels]
        return TrackingError(grams, model.steady_targets(target), model.workspace.device)

    def refined(self) -> "EquationForward":
        setting = self.setting.refined()
        return EquationForward(setting, self.terms.refined(setting.meshes.hierarchy.transfers[-1]))

    def goal(self, name: str, given: object, inputs: Collection[str]) -> Goal:
        if isinstance(given, Integral):
            named = self.setting.meshes.finest
            return IntegralGoal.parse(
                name, given, named, [*self.names, *inputs], self.setting.conditions.fixed_cells(named)
            )
        return super().goal(name, given, inputs)

    def functional(self, model: EquationModel, goal: Goal, call: Call = Call()) -> Functional:
        if isinstance(goal, IntegralGoal):
            return TermIntegral(_integrated(goal, model.options.integrate_goals_as_terms))
        return super().functional(model, goal, call)

    def curvature(
        self, model: EquationModel, tracks: bool, losses: Sequence[tuple[Goal, Functional]]
    ) -> Curvature | None:
        if any(has_derivatives(*own) for own in losses):
            return None
        return GaussNewton(model, tracks, partial(self.functional, goal=losses[0][0]) if losses else None)

    def control_field(self, model: EquationModel, control: Tensor) -> Tensor:
        return model.problem.control_space.at(model.description.finest, NODES).vector(control)

    def check_gradients(self, model: EquationModel) -> None:
        problem = model.problem.statement
        check_no_captured_gradients(self.terms, problem.finest, problem.inputs)
        if isinstance(actuation := self.setting.actuation, OfFunctions):
            sites = Sites.nodes(problem.finest, np.arange(2))
            if any(function.unchecked(sites).requires_grad for function in actuation.functions):
                warn_of_frozen("The `functions` of a Basis", "Detach them, or learn the control as a field instead.")

    def check_goal(self, model: EquationModel, functional: UserFunctional, wants_gradient: bool) -> None:
        super().check_goal(model, functional, wants_gradient)
        if not functional.is_nodal:
            counts = {"control": len(self.actuation.points)} if self.actuation.has_coefficients else {}
            check_mesh_independence(functional, model, counts)

    def at_all_sizes(self, model: EquationModel, goals: Sequence[Goal]) -> Iterator[tuple[str, Callable[[], Tensor]]]:
        problem = model.problem.statement
        centroids = problem.finest.mesh.centroids
        terms = [member for _, whole in self.terms.placed() for member in whole.members()]
        for term in (*terms, *(goal.integrand for goal in goals if isinstance(goal, IntegralGoal))):
            if isinstance(term, Pointwise):
                for probe in wide_probes(term.depends - {"x"}, centroids, problem.inputs).values():
                    values = cache(partial(total_of, term, probe))
                    for first in range(0, probe.shape[0], _PIECE):
                        yield term.name, partial(lambda get, k: get()[k : k + _PIECE], values, first)

    def uses(self) -> list[Use]:
        setting, terms = self.setting, self.terms
        data = [*(setting.bounds or ())]
        for term in (*terms.transport, *(own.term for own in terms.densities), *filter(None, [terms.storage])):
            data += [member.data for member in term.members() if isinstance(member, DataTerm)][:1]
        regions = [("observed_region", setting.observed_region or ())]
        regions += [(own.name, part) for own in data if isinstance(own, ByZone) for part, _ in own.zones]
        zones = [use for name, part in regions for use in zone_uses(name, part, setting.meshes.finest)]
        return setting.boundary.uses + setting.actuation.uses() + zones

    def traits(self, model: EquationModel) -> Traits:
        setting, problem, given = self.setting, model.problem, self.setting.meshes.last_given.mesh
        clamp = self.terms.lognormal.clamp if self.terms.lognormal else Clamp()
        unrefined = problem.discretization.levels[: self.levels_beneath + setting.meshes.given]
        arrays: dict[str, Tensor | np.ndarray | None] = {
            "domain": given.points[given.cells],
            "levels": np.concatenate([level.mesh.volumes for level in unrefined]),
            "no_flux": setting.boundary.fixed,
            "dirichlet": setting.boundary.values,
            "control_region": setting.controlled,
            "observed_region": setting.observed_cells,
            "source": problem.fixed_load,
            "equation": torch.tensor(self.terms.gain),
        }
        return Traits({"coefficient_bounds": [clamp.lower, clamp.upper]}, arrays | self._probed_terms(problem))

    def field_mean(self, model: EquationModel, name: str) -> Tensor:
        return model.problem.field_mean(name)[-1]

    def goal_arrays(self, model: EquationModel, target: Data | None, control: Tensor) -> dict[str, Any]:
        load = None if target is None else model.problem.targets(target)[-1].load
        return {"target": load, "actuator": model.problem.control_space.load(torch.atleast_2d(control))}

    def trial_values(self, model: EquationModel, goal: Goal, functional: Functional) -> Tensor:
        if not isinstance(goal, IntegralGoal):
            return super().trial_values(model, goal, functional)
        problem, mesh = model.problem, model.problem.discretization.levels[0].mesh
        probe, weights = (
            Probe(mesh.points, problem.statement.inputs),
            problem.calculus.region("over", goal.over).nodal_weights[0],
        )
        (values,) = goal.integrand.values(probe)
        return (torch.from_numpy(weights) @ values.double().expand(probe.shape))[:-1]

    def _discrete_problem(
        self, inputs: dict[str, RandomInput], goals: Sequence[Goal], options: Options
    ) -> DiscreteProblem:
        at_nodes = frozenset().union(*(goal.depends for goal in goals if isinstance(goal, UserFunction)))
        integrals = [_integrated(x, options.integrate_goals_as_terms) for x in goals if isinstance(x, IntegralGoal)]
        densities = tuple(own.density for own in integrals)
        return DiscreteProblem(SteadyProblem(self.setting, self.term_inputs(inputs), self.terms, at_nodes, densities))

    def _probed_terms(self, problem: DiscreteProblem) -> dict[str, Tensor]:
        centroids, values = problem.statement.finest.mesh.centroids, dict[str, list[Tensor]]()
        probe = Probe(centroids[:: 1 + len(centroids) // 1000], problem.statement.inputs)
        for term in dict.fromkeys(member for _, whole in self.terms.placed() for member in whole.members()):
            own = term.values(probe) if isinstance(term, Pointwise) else problem.term_tensors[-1][term].values()
            values.setdefault(f"{term.name} term", []).extend(own)
        return {name: torch.cat([x.detach().cpu().double().flatten() for x in own]) for name, own in values.items()}


def has_derivatives(goal: Goal, functional: Functional) -> bool:
    """Whether a loss takes those of u. Its Hessian by u is then not like any mass matrix."""
    (own,) = functional.parts
    asked_mesh = isinstance(own, UserFunctional) and own.trial_arguments["mesh"].gave_derivatives
    return asked_mesh or bool(goal.depends & {GRADIENT, OUTFLOW})


def _integrated(goal: IntegralGoal, as_term: bool) -> IntegralGoal:
    return goal if as_term else goal.at_nodes()
