"""What training and the gradient command share: resuming, ranks, progress, files and the summary."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

import ouu_torch as ouu
from ouu_torch.app import build, console, launch, messages, output, ranks, resume, signals
from ouu_torch.app.folder import claim
from ouu_torch.app.recorder import Recorder
from ouu_torch.app.schema import Config
from ouu_torch.errors import check_integer, check_number
from ouu_torch.runs.compare import QUANTILES, compare_on
from ouu_torch.statement.problem import statement_of

Compute = Callable[[Config, ouu.Problem, dict[str, Any]], ouu.Estimate | ouu.Optimum]
"""Takes the config, the problem, and the keyword arguments that both entry points accept."""


def run(command: str, compute: Compute, given: DictConfig, folder: Path) -> int:
    with contextlib.ExitStack() as stack:
        check_signals = stack.enter_context(signals.interruptible())
        if ranks.RANK == 0:
            stack.enter_context(claim(folder, given.overwrite, resume.continues_in(folder, given)))
        group = stack.enter_context(
            ranks.joined(ranks.own_device(given.device), check_number("timeout", given.timeout, 0))
        )
        raw, saved = ranks.from_first(resume.restore(given) if ranks.RANK == 0 else None)
        config: Config = launch.typed(raw, Config)
        check_integer("compare", config.compare, 0)
        options: dict[str, Any] = build.options(config) | {"device": ranks.own_device(config.device)}
        arguments = {**options, "group": group, "max_levels": config.estimator.max_levels}
        arguments["resume"] = saved and saved["state"]
        stack.enter_context(console.warnings_as_lines(Config, command))
        warnings.simplefilter("ignore", ouu.ConvergenceWarning)  # The summary says it.
        if ranks.RANK > 0:
            compute(config, build.problem(config.problem), arguments)
            return 0

        recorder = Recorder(folder, raw, saved, console.Console(command))

        def callback(progress: ouu.Progress) -> None:
            recorder(progress)
            check_signals()

        with contextlib.closing(recorder):
            problem = build.problem(config.problem)
            result = compute(config, problem, {**arguments, "callback": callback})
            result = replace(
                result, seconds=recorder.seconds, reason=messages.with_keys(result.reason, Config, command)
            )
            recorder.save()
            statement = statement_of(problem)
            while len(statement.finest.mesh.points) < len(result.points):
                statement = statement.refined()
            warnings.simplefilter("default", ouu.ConvergenceWarning)
            comparison = None
            if config.compare:
                comparison = compare_on(
                    statement, result, config.compare, QUANTILES, config.optimizer.tolerance, options
                )
            events = recorder.board
            output.write_result(folder, statement, result, comparison, console.parts(statement))
            output.write_figures(folder, statement, result, comparison, options, events)
    print(console.summary(statement, result, comparison), console.locations(folder), sep="\n")
    return 0 if result.converged else launch.UNCONVERGED
