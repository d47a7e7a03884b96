"""A user's function of the state, on one batch of samples."""

from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import InputError
from ouu_torch.sampling.equation import BatchEquation
from ouu_torch.statement.distributions import Variables
from ouu_torch.statement.functional import Functional
from ouu_torch.statement.probe import Probe, placed
from ouu_torch.statement.residual import NODES


class Derivatives(NamedTuple):
    """Of K components under C controls, which share the first axis: K·C."""

    values: Tensor  # (K·C, B)
    by_state: Tensor  # (K·C, n, B)
    by_control: Tensor | None  # By the level's values of the control, (K·C, k, B).


class StateFunctional:
    """It is first tried on made-up samples, on the device and in the dtype of `like`.

    A random number may be meant to broadcast against u or against the result, so it is given as (samples, 1) if
    that works, and otherwise as (samples,).

    Attributes:
        trial: its values for those. They have a graph if it uses a parameter that is not its own.
        shape: of one sample's value.
    """

    def __init__(self, functional: Functional, problem: DiscreteProblem, like: Tensor) -> None:
        self.functional, self._problem = functional, problem
        self.tensors = {name: placed(x, like.device, like.dtype) for name, x in functional.tensors.items()}
        inputs = problem.statement.inputs
        self._numbers = {name for name, x in inputs.items() if isinstance(x, Variables) and not x.is_vector}
        self._as_columns = bool(self._numbers & functional.depends)
        try:
            self.trial = self._tried(like)
        except (InputError, RuntimeError):
            if not self._as_columns:
                raise
            self._as_columns = False
            self.trial = self._tried(like)
        self.shape = self.trial.shape[1:]

    def values(self, equation: BatchEquation, state: Tensor, tensors: dict[str, Tensor]) -> Tensor:
        """(K·C, B), for states (C, n, B)."""
        return self._values(equation, state, equation.forcing.control, tensors).flatten(0, 1)

    def derivatives(self, equation: BatchEquation, state: Tensor, tensors: dict[str, Tensor]) -> Derivatives:
        """They have a graph if gradients are enabled."""
        keeps_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            variables = [_variable(state, keeps_graph)]
            if "control" in self.functional.depends:
                assert equation.forcing.control is not None
                variables.append(_variable(equation.forcing.control.expand(-1, -1, equation.samples), keeps_graph))
            values = self._values(equation, variables[0], variables[-1], tensors)
            partials = [_partials(component, variables, keeps_graph) for component in values]
        by_state, *by_control = (torch.cat(own) for own in zip(*partials, strict=True))
        values = values if keeps_graph else values.detach()
        return Derivatives(values.flatten(0, 1), by_state, by_control[0] if by_control else None)

    def _values(
        self, equation: BatchEquation, state: Tensor, control: Tensor | None, tensors: dict[str, Tensor]
    ) -> Tensor:
        """(K, C, B). The user sees C·B samples."""
        controls, level, depends = len(state), equation.level.number, self.functional.depends
        given = {"u": state.mT.flatten(0, 1)}
        if "control" in depends:
            assert control is not None
            field = self._problem.control_space.at(level, NODES)(control)
            given["control"] = field.expand_as(state).mT.flatten(0, 1)
        for name in depends & self._problem.statement.inputs.keys():
            drawn = equation.argument(name, NODES)
            by_sample = drawn if isinstance(self._problem.statement.inputs[name], Variables) else drawn.T
            given[name] = torch.cat([by_sample] * controls)
        values = self._call(given, level, tensors)
        if values.shape != (controls * equation.samples, *self.shape):
            raise InputError(f"`{self.functional.name}` returns another shape on each level. Integrate or probe u.")
        values = values.reshape(controls, equation.samples, -1).permute(2, 0, 1).double()
        if not (is_finite := values.detach().isfinite()).all():
            what = f"`{self.functional.name}` is {float(values.detach()[~is_finite][0])}"
            raise equation.failure(what, int((~is_finite).nonzero()[0, -1]), "Keep it finite for all states.")
        return values

    def _call(self, given: dict[str, Tensor], level: int, tensors: dict[str, Tensor]) -> Tensor:
        columns = {name: given[name][:, None] for name in self._numbers & given.keys() if self._as_columns}
        return self.functional(given | columns | {"mesh": self._problem.level_mesh(level, given["u"])}, tensors)

    def _tried(self, like: Tensor) -> Tensor:
        """Two numbers of samples tell their axis from any other."""
        inputs = self._problem.statement.inputs
        probe = Probe(self._problem.discretization.levels[0].mesh.points, inputs)
        drawn = {name: probe[name].to(like) for name in ("u", "control", *inputs)}
        by_sample = {name: x if isinstance(inputs.get(name), Variables) else x.T for name, x in drawn.items()}
        tensors = {name: x.detach() for name, x in self.tensors.items()}
        with torch.enable_grad():
            few, more = (self._call({name: x[:count] for name, x in by_sample.items()}, 0, tensors) for count in (4, 5))
        if few.shape[:1] != (4,) or more.shape != (5, *few.shape[1:]) or not few.numel():
            raise InputError(
                f"`{self.functional.name}` must treat each sample alone, and map states (samples, nodes) to "
                f"(samples, ...). Of 5 samples it made the shape {tuple(more.shape)}."
            )
        if not few.is_floating_point():
            raise InputError(
                f"`{self.functional.name}` must return a quantity to keep low, not a condition or a count."
            )
        return few


def _variable(tensor: Tensor, keeps_graph: bool) -> Tensor:
    """A tensor of its own to differentiate by."""
    return tensor.clone() if keeps_graph and tensor.requires_grad else tensor.detach().clone().requires_grad_()


def _partials(values: Tensor, variables: list[Tensor], keeps_graph: bool) -> tuple[Tensor, ...]:
    if not values.requires_grad:
        return tuple(torch.zeros_like(variable) for variable in variables)
    total = values.sum()
    return torch.autograd.grad(total, variables, retain_graph=True, create_graph=keeps_graph, materialize_grads=True)
