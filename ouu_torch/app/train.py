"""The command that minimizes J."""

from functools import partial
from typing import Any

import torch._dynamo  # noqa: F401  torch.optim imports it on first use, a second that is not training's.

import ouu_torch as ouu
from ouu_torch.app import build
from ouu_torch.app.launch import launch
from ouu_torch.app.run import run
from ouu_torch.app.schema import Config


def _compute(config: Config, problem: ouu.Problem, arguments: dict[str, Any]) -> ouu.Optimum:
    optimizer = config.optimizer
    initial = build.control("initial", optimizer.initial, problem, config.problem.fill)
    return ouu.minimize(
        problem, optimizer.tolerance, initial=initial, max_evaluations=optimizer.max_evaluations, **arguments
    )


def main() -> None:
    launch("train", partial(run, "train", _compute), Config)
