"""The command that estimates J and its gradient at one control."""

from functools import partial
from typing import Any

import ouu_torch as ouu
from ouu_torch.app import build
from ouu_torch.app.launch import launch
from ouu_torch.app.run import run
from ouu_torch.app.schema import Config


def _compute(config: Config, problem: ouu.Problem, arguments: dict[str, Any]) -> ouu.Estimate:
    control = build.control("control", config.problem.control, problem, config.problem.fill)
    return ouu.estimate(problem, control, config.estimator.tolerance, **arguments)


def main() -> None:
    launch("gradient", partial(run, "gradient", _compute), Config)
