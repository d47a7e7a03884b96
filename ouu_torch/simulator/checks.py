"""Try a simulator once on its coarsest level: that it treats each sample alone, and that autograd sees all of it."""

import math
import warnings
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.model.base import TRIAL_SAMPLES, trial_pattern, trial_variables
from ouu_torch.model.checks import contradicts_derivative, depends_on_batch
from ouu_torch.model.inputs import Draw, Field, GridValues, ModelInput, Variables
from ouu_torch.simulator.solution import BROADCASTING, SimulatorSolution

Simulate = Callable[[Tensor, list[int], bool], SimulatorSolution]
"""Takes controls (C, m), the numbers of some made-up samples, and whether an adjoint will be needed."""

_SOLVER_SHARE = 0.05  # Of the difference between samples: what an adaptive solver may take from its batch.


class TrialDraw(Draw):
    """The made-up samples of some `numbers`, on level 0. They differ from each other, and lie near the mean."""

    def __init__(self, inputs: Mapping[str, ModelInput], like: Tensor, numbers: list[int]) -> None:
        self.inputs, self.level, self.first, self.size = inputs, 0, 0, len(numbers)
        self._like, self._numbers = like, numbers

    def variables(self, name: str) -> Tensor:
        source = self.inputs[name]
        assert isinstance(source, Variables)
        values = trial_variables(source, list(self.inputs).index(name)).reshape(TRIAL_SAMPLES, -1)
        return values.to(self._like)[self._numbers]

    def field(self, name: str, level: int) -> GridValues:
        source = self.inputs[name]
        assert isinstance(source, Field)
        values = math.sqrt(source.distribution.variance) * (trial_pattern(0, TRIAL_SAMPLES)[self._numbers] - 0.6)
        return GridValues(source.box, values.to(self._like).repeat(source.box.size, 1))


def check_simulator(simulate: Simulate, lower: Tensor, upper: Tensor, accuracy: float) -> None:
    """For a control between `lower` and `upper` (m,), and states of this relative `accuracy`."""
    controls = _within(trial_pattern(0, len(lower), 3).T, lower, upper)
    try:
        is_random, is_mixing = _depends_on_others(simulate, controls)
        is_misled = _has_wrong_gradient(simulate, controls[0], lower, upper, accuracy)
    except Exception:  # The made-up arguments may not suit it. If the real ones fail too, they will say why.
        return
    if is_random:
        raise InputError(
            "The simulator gives two results for the same arguments. Draw no random numbers inside: take them as "
            "inputs, from `random`. If it is a network, call .eval() on it."
        )
    if is_mixing:
        raise InputError(
            "The simulator must treat each sample alone, but a sample's result changes with the others in its batch. "
            f"Look for a sum, a mean, a maximum or an index along the first axis. {BROADCASTING}"
        )
    if is_misled:
        warnings.warn(
            "The simulator's gradient disagrees with its difference quotients on level 0, so an optimum may be wrong. "
            "Look for .detach() or .item(), or check a hand-written adjoint with torch.autograd.gradcheck.",
            InputWarning,
            stacklevel=2,
        )


def _within(shares: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`shares` (..., m) between 0 and 1, as they are if the bounds allow that, and else moved between those."""
    low = lower.where(lower.isfinite(), upper - upper.abs())
    high = upper.where(upper.isfinite(), lower + lower.abs())
    return shares.where((lower <= 0) & (upper >= 1), low + shares * (high - low))


def _depends_on_others(simulate: Simulate, controls: Tensor) -> tuple[bool, bool]:
    """Whether a result changes from call to call, and whether it does from batch to batch."""
    whole, again = (simulate(controls, [0, 1, 2], False).state for _ in range(2))

    def by_sample(states: Tensor) -> Tensor:
        return states.cpu().mT.flatten(0, 1)

    def differs(part: list[int]) -> bool:
        apart = simulate(controls[part], part, False).state
        return depends_on_batch(by_sample(whole.cpu()[part][..., part]), by_sample(apart), _SOLVER_SHARE)

    is_random = depends_on_batch(by_sample(whole), by_sample(again), 1e-3)
    return is_random, any(map(differs, ([2, 1], [0, 2], [1, 0])))  # One of them lacks any maximum.


def _has_wrong_gradient(simulate: Simulate, control: Tensor, lower: Tensor, upper: Tensor, accuracy: float) -> bool:
    """Along all of the control, and along those of its numbers that autograd thinks have no effect."""
    solution = simulate(control[None], [0], True)
    weights = trial_pattern(0, solution.state.shape[1])
    gradient = solution.gradient({"state": weights.to(solution.state)[None, :, None]}).flatten().double().cpu()
    reach = torch.minimum(control.abs(), torch.minimum(control - lower, upper - control))
    step = accuracy ** (1 / 3) * reach
    for direction in (step, step * (gradient == 0)):
        if direction.any():
            line = control + torch.arange(-2, 3, device="cpu")[:, None] * direction
            values = simulate(line, [0], False).state[..., 0].double().cpu() @ weights
            if contradicts_derivative(values, gradient * direction, accuracy):
                return True
    return False
