"""The expected state, and the expectation of a user's function of it, as layers."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError
from ouu_torch.layers.level_mesh import LevelMesh
from ouu_torch.layers.multilevel import Estimation, MultilevelLayer
from ouu_torch.model.average import Average
from ouu_torch.model.ensemble import Draw, Values
from ouu_torch.model.integrand import Integrand
from ouu_torch.model.state import State, solve_state, state_inputs
from ouu_torch.multilevel.batches import Batch
from ouu_torch.problem import Problem


class ExpectedState(MultilevelLayer):
    """E u on frozen samples, with its RMSE in L²; see `MultilevelLayer` for the arguments."""

    def forward(self, control: Tensor) -> Tensor:
        """Controls (..., nodes) ↦ E u (..., nodes)."""
        return self._run(control)

    def _is_quadratic(self) -> bool:
        return True

    def _estimate(self, control: Tensor) -> Estimation:
        controls, ensemble = self._controls(control), self._ensemble()
        flat = controls.reshape(-1, controls.shape[-1])
        average = Average(State(ensemble, self._samples(), state_inputs(ensemble, flat)), self._counts)
        return average, lambda: average.mean("value").reshape(controls.shape)


class Expectation(MultilevelLayer):
    """E function(u, mesh, *args) on frozen samples; see `MultilevelLayer` for the other arguments.

    Args:
        function: maps the states (..., samples, nodes) of one level, that level's `LevelMesh`, and the
            further arguments of `forward` to values (..., samples, *shape). It must be deterministic and
            treat each sample alone. If it is a module, its parameters get gradients.
        nodal: the last axis of the values runs over the level's nodes; the result is then a field on
            the finest mesh. Otherwise `shape` must be the same on all levels.

    `rmse` is in L² for a field, and Euclidean otherwise.
    """

    def __init__(
        self, problem: Problem, function: Callable[..., Tensor], *, nodal: bool = False, **options: Any
    ) -> None:
        super().__init__(problem, **options)
        if not callable(function):
            raise InputError(f"`function` must be a function of (state, mesh), not {function!r:.60}.")
        self.function, self._nodal = function, nodal

    def forward(self, control: Tensor, *args: Any) -> Tensor:
        """Controls (..., nodes) ↦ (..., *shape). Gradients reach the tensors among `args` too."""
        return self._run(control, *args)

    def _estimate(self, control: Tensor, *args: Any) -> Estimation:
        controls, ensemble, function = self._controls(control), self._ensemble(), self.function
        batch, flat = controls.shape[:-1], controls.reshape(-1, controls.shape[-1])
        own = dict([*function.named_parameters(), *function.named_buffers()]) if isinstance(function, nn.Module) else {}
        tensors = {f"own {name}": x for name, x in own.items()}
        tensors |= {f"argument {k}": x for k, x in enumerate(args) if isinstance(x, Tensor)}
        tensors = {name: x.to(self._placement.dtype) if x.is_floating_point() else x for name, x in tensors.items()}
        meshes = {level: LevelMesh(self.problem, level, self._placement) for level in self._counts}
        wants_gradients = torch.is_grad_enabled()

        def call(state: Tensor, level: int, inputs: Mapping[str, Tensor]) -> Tensor:
            state = state.mT.reshape(*batch, *state.mT.shape[1:])
            arguments = (state, meshes[level], *(inputs.get(f"argument {k}", x) for k, x in enumerate(args)))
            in_backward = torch.is_grad_enabled()
            with torch.set_grad_enabled(wants_gradients):
                if isinstance(function, nn.Module):
                    values = torch.func.functional_call(function, {k: inputs[f"own {k}"] for k in own}, arguments)
                else:
                    values = function(*arguments)
            _check_values(values, state, self._nodal, hidden_gradients=not in_backward)
            return values.reshape(len(flat), *values.shape[len(batch) :]).movedim(1, -1).to(state.dtype)

        inputs = state_inputs(ensemble, flat) | {(name, level): x for name, x in tensors.items() for level in meshes}
        average = Average(_UserIntegrand(call, self._nodal, ensemble, self._samples(), inputs), self._counts)
        return average, lambda: (mean := average.mean("value")).reshape((*batch, *mean.shape[1:]))


class _UserIntegrand(Integrand):
    def __init__(self, call: Callable[[Tensor, int, Mapping[str, Tensor]], Tensor], nodal: bool, *args: Any) -> None:
        self._call = call
        self._shape: torch.Size | None = None
        self._first: dict[int, tuple[Batch, Tensor]] = {}
        self.nodal = frozenset({"value"} if nodal else ())
        super().__init__(*args)

    def quantity(self, draw: Draw) -> Values:
        values = self._call(solve_state(draw), draw.level, draw.inputs)
        shape = values.shape[: -1 - len(self.nodal)]
        if self._shape not in (None, shape):
            raise InputError("`function` returns another shape on each level. For a field, pass `nodal`=True.")
        self._shape = shape
        batch, first = self._first.setdefault(draw.level, (draw.batch, values.detach()))
        if batch == draw.batch and (values - first).abs().max() > 1e-5 * first.abs().max():
            raise InputError(
                "`function` gave other values in the backward pass than in the forward. It must not draw random "
                "numbers, and whatever changes between calls must be an argument of the layer."
            )
        return {"value": values}


def _check_values(values: object, state: Tensor, nodal: bool, hidden_gradients: bool) -> None:
    """With `hidden_gradients`, all inputs were detached, so a graph can only come from a captured tensor."""
    leading = tuple(state.shape[:-1])
    fits = isinstance(values, Tensor) and values.shape[: len(leading)] == leading and not values.is_complex()
    if not isinstance(values, Tensor) or not fits or (nodal and values.shape[len(leading) :][-1:] != state.shape[-1:]):
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        wanted = (*leading, "...", state.shape[-1])[: len(leading) + 1 + nodal]
        raise InputError(
            f"`function` must return a real value for each sample, of shape ({', '.join(map(str, wanted))}), "
            f"not {found}."
        )
    if hidden_gradients and values.requires_grad:
        raise InputError(
            "`function` captures a tensor that requires a gradient, and would lose it. Pass the tensor as an "
            "argument of the layer, or make `function` an nn.Module that owns it."
        )
