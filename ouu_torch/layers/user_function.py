"""A user's function of the state, as a quantity."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import InputError
from ouu_torch.quantities.base import Quantity, Values
from ouu_torch.quantities.state import solve
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.systems import BatchOnMesh
from ouu_torch.statement.probe import placed


class FunctionInputs(NamedTuple):
    parameters: dict[str, Tensor]  # And buffers, if the function is a module.
    arguments: dict[int, Tensor]  # Those that are tensors, by position.


class UserFunction(Quantity[FunctionInputs]):
    """`function(u, mesh, *arguments)` for controls with the leading axes `batch`, on the device and dtype of `like`."""

    def __init__(
        self,
        function: Callable[..., Tensor],
        arguments: Sequence[object],
        nodal: bool,
        batch: torch.Size,
        problem: DiscreteProblem,
        like: Tensor,
    ) -> None:
        self._function, self._arguments, self._batch = function, arguments, batch
        self.ladders = {"value": problem.discretization.nodal} if nodal else {}
        self._problem, self._like = problem, like
        self._wants_gradients = torch.is_grad_enabled()
        self._shape: torch.Size | None = None
        self._first_values: dict[int, tuple[Batch, Tensor]] = {}

    def own_inputs(self, level: int) -> FunctionInputs:
        def cast(tensor: Tensor) -> Tensor:
            return placed(tensor, tensor.device, self._like.dtype)

        function = self._function
        owned = [*function.named_parameters(), *function.named_buffers()] if isinstance(function, nn.Module) else []
        return FunctionInputs(
            parameters={name: cast(tensor) for name, tensor in owned},
            arguments={k: cast(x) for k, x in enumerate(self._arguments) if isinstance(x, Tensor)},
        )

    def evaluate(self, samples: BatchOnMesh, own: FunctionInputs) -> Values:
        level = samples.level.number
        state = solve(samples).state.mT
        values = self._call(state.reshape(*self._batch, *state.shape[1:]), level, own)
        values = values.reshape(len(state), *values.shape[len(self._batch) :]).movedim(1, -1).to(state.dtype)
        self._check_repeatable(values, level, samples.batch)
        return {"value": values}

    def _call(self, state: Tensor, level: int, inputs: FunctionInputs) -> Tensor:
        mesh = self._problem.level_mesh(level, self._like)
        arguments = (state, mesh, *(inputs.arguments.get(k, x) for k, x in enumerate(self._arguments)))
        in_backward = torch.is_grad_enabled()
        with torch.set_grad_enabled(self._wants_gradients):
            if isinstance(self._function, nn.Module):
                values = torch.func.functional_call(self._function, inputs.parameters, arguments)
            else:
                values = self._function(*arguments)
        _check_values(values, state, bool(self.ladders), hidden_gradients=not in_backward)
        return values

    def _check_repeatable(self, values: Tensor, level: int, batch: Batch) -> None:
        shape = values.shape[: -2 if self.ladders else -1]
        if self._shape not in (None, shape):
            raise InputError("`function` returns another shape on each level. For a field, pass `nodal`=True.")
        self._shape = shape
        first_batch, first = self._first_values.setdefault(level, (batch, values.detach()))
        if batch == first_batch and (values - first).abs().max() > 1e-5 * first.abs().max():
            raise InputError(
                "`function` gave other values in the backward pass than in the forward. It must not draw random "
                "numbers, and whatever changes between calls must be an argument of the layer."
            )


def _check_values(values: object, state: Tensor, nodal: bool, hidden_gradients: bool) -> None:
    """With `hidden_gradients`, all inputs were detached, so a graph can only come from a captured tensor."""
    *leading, nodes = state.shape
    shape = list(values.shape) if isinstance(values, Tensor) and not values.is_complex() else []
    own_axes = shape[len(leading) :]
    if not isinstance(values, Tensor) or shape[: len(leading)] != leading or (nodal and own_axes[-1:] != [nodes]):
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        wanted = ", ".join(map(str, [*leading, "...", nodes] if nodal else [*leading, "..."]))
        raise InputError(f"`function` must return a real value for each sample, of shape ({wanted}), not {found}.")
    if hidden_gradients and values.requires_grad:
        raise InputError(
            "`function` captures a tensor that requires a gradient, and would lose it. Pass the tensor as an "
            "argument of the layer, or make `function` an nn.Module that owns it."
        )
