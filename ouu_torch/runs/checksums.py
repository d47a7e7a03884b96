"""The values of a problem's functions at arguments of all sizes. An edit may change a function at some sizes alone."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.estimator.program import Program
from ouu_torch.model.base import TRIAL_SAMPLES, Model, trial_pattern
from ouu_torch.model.checks import wide_range
from ouu_torch.model.goal_checks import variables_of
from ouu_torch.model.user_functional import UserFunctional
from ouu_torch.nests import tensors_in
from ouu_torch.problems.statement import Statement
from ouu_torch.risks.measures import CVaR, Risk

_RATIO = 3.0  # Of the largest made-up value to the least, and so of one size to the next.
_SIZES = [sign * _RATIO**exponent for sign in (1, -1) for exponent in range(-18, 27, TRIAL_SAMPLES)]
_INPUT_SIZES = (-10.0, -3.0, -1.0, 3.0, 10.0)


def values_at_all_sizes(statement: Statement, program: Program) -> dict[str, list[Tensor]]:
    """By the function's name, in pieces whose values are of like size. A piece that cannot be computed is empty."""
    model, pieces = program.model, dict[str, list[Callable[[], Tensor]]]()
    named = [("loss", part) for part in program.loss_parts]
    named += [("constraints", part) for own in program.constraints for part in own.functional.parts]
    for name, functional in named:
        if isinstance(functional, UserFunctional):
            pieces.setdefault(name, []).extend(_of_goal(functional, model))
    if statement.cost is not None:
        control = trial_pattern(0, len(program.control_space.weights))
        pieces["cost"] = [partial(program.penalty, size * control, alpha=0.0) for size in _SIZES]
    for risk in program.measures:
        if isinstance(risk, Risk) and not isinstance(risk, CVaR):
            pieces.setdefault("risk", []).extend(partial(risk.regret, x[None]) for x in wide_range().split(120))
    for name, piece in statement.forward.at_all_sizes(model, statement.goals):
        pieces.setdefault(name, []).append(piece)
    return {name: list(map(_computed, own)) for name, own in pieces.items()}


def _of_goal(functional: UserFunctional, model: Model) -> Iterator[Callable[[], Tensor]]:
    def scale(names: set[str], sizes: Tensor, given: dict[str, Any]) -> None:
        for name in names & given.keys():
            for values in tensors_in(given[name]):
                values.mul_(sizes.to(values).reshape(-1, *[1] * (values.ndim - 1)))

    steps = _RATIO ** torch.arange(TRIAL_SAMPLES, dtype=torch.float64, device="cpu")
    changes = [partial(scale, {"u", *variables_of(functional, model)}, size * steps) for size in _SIZES]
    changes.append(partial(scale, set(model.description.inputs), steps.new_tensor(_INPUT_SIZES)))
    return (partial(functional.tried, model, model.description.pilot_level, change) for change in changes)


def _computed(piece: Callable[[], Tensor]) -> Tensor:
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # Whatever a function raises far from its range.
        return piece()
    return torch.empty(0)
