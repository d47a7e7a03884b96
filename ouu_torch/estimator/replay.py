"""Make sure that a backward pass, which computes the samples anew, meets the functions of the forward pass."""

from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.model.user_functional import UserFunctional
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.sampler import Solved

_REMEDY = (
    "It must draw no random numbers, so call .eval() on a network. Whatever changes between calls must be an argument "
    "of the layer, or be changed after backward()."
)


class _Record(NamedTuple):
    batch: Batch
    state: Tensor
    values: dict[str, Tensor]


class Replay:
    """Remembers the first batch that it sees on each level, and compares whenever that comes again."""

    def __init__(self) -> None:
        self._records: dict[int, _Record] = {}

    @torch.no_grad()
    def check(self, solved: Solved) -> None:
        solution, first = solved.outcomes.solution, self._records.get(solved.level)
        if first is None:
            state = solution.state.detach()
            self._records[solved.level] = _Record(solved.batch, state, _values(solved, state))
        elif first.batch == solved.batch:
            if _differ(first.state, solution.state):
                raise changed_function("A term of the `equation`, or the simulator,")
            # At the first state, since rounding would change a perfect fit beyond any tolerance.
            for name, values in _values(solved, first.state).items():
                if _differ(first.values[name], values):
                    raise changed_function(f"`{name}`")


def changed_function(which: str) -> InputError:
    return InputError(f"{which} gave other values in the backward pass than in the forward. {_REMEDY}")


def _values(solved: Solved, state: Tensor) -> dict[str, Tensor]:
    """Of the user's functions at this `state`."""
    solution = solved.outcomes.solution.at_state(state)
    parts = [pair for whole, tensors in solved.outcomes.functionals for pair in whole.parts_with(tensors)]
    return {own.name: own.values(solution, tensors) for own, tensors in parts if isinstance(own, UserFunctional)}


def _differ(first: Tensor, second: Tensor) -> bool:
    tolerance = max(1e-5, 10 * torch.finfo(first.dtype).eps ** 0.5)
    return bool((first - second).abs().max() > tolerance * first.abs().max())
