"""What training and the gradient command share: progress, files and the summary."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

from omegaconf import DictConfig, OmegaConf

import ouu_torch as ouu
from ouu_torch.app import board, build, console, launch, messages, output
from ouu_torch.app.schema import Config
from ouu_torch.options import Options

Compute = Callable[[Config, ouu.Problem, dict[str, Any]], ouu.Estimate | ouu.Optimum]
"""Takes the config, the problem, and the keyword arguments that both entry points accept."""


def run(command: str, compute: Compute, raw: DictConfig, folder: Path) -> int:
    config: Config = launch.typed(raw, Config)
    options = build.options(config)
    Options.parse(options)  # A missing GPU shows before any set-up.
    started = perf_counter()
    problem = build.problem(config.problem)
    display = console.Console(command, (config.optimizer if command == "train" else config.estimator).tolerance)
    events = board.Board(folder)

    def callback(progress: ouu.Progress) -> None:
        if progress.step == 0:
            output.write_atomically(folder / "config.yaml", OmegaConf.to_yaml(raw).encode())
        display.update(progress)
        events.scalars(**board.record(progress))

    try:
        result = compute(config, problem, {**options, "max_levels": config.estimator.max_levels, "callback": callback})
        result = replace(
            result,
            seconds=perf_counter() - started,
            reason=messages.with_keys(result.reason, Config, command),
        )
        output.write_result(folder, result, {})
        output.write_figures(folder, problem, result, events)
    finally:
        display.close()
        events.close()
    print(console.summary(result, result.reason), console.locations(folder), sep="\n")
    return 0 if result.converged else launch.UNCONVERGED
