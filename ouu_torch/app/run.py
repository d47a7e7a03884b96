"""Training and the gradient command: resuming, ranks, progress, files and the summary."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

import ouu_torch as ouu
from ouu_torch.app import build, console, messages, output, ranks, resume
from ouu_torch.app.folder import claim, protect
from ouu_torch.app.outcome import UNCONVERGED, Outcome
from ouu_torch.app.recorder import Recorder
from ouu_torch.app.schema import Config
from ouu_torch.app.start import importing
from ouu_torch.app.torchrun import RANK
from ouu_torch.errors import check_integer, check_number
from ouu_torch.runs.compare import QUANTILES, compare_on
from ouu_torch.statement.problem import statement_of


def run(command: str, given: DictConfig, folder: Path, check_signals: Callable[[], None]) -> Outcome:
    with contextlib.ExitStack() as stack:
        stack.enter_context(console.warnings_as_lines(Config, command))
        warnings.simplefilter("ignore", ouu.ConvergenceWarning)  # The summary says it.
        if RANK == 0:
            stack.enter_context(claim(folder, given.overwrite, resume.continues_in(folder, given)))
        stack.enter_context(ranks.joined(check_number("timeout", given.timeout, 0)))
        raw, saved = ranks.from_first(resume.restore(given) if RANK == 0 else None)
        config: Config = messages.typed(raw, Config)
        check_integer("compare", config.compare, 0)
        device = ranks.own_device(config.device, config.solver)
        options: dict[str, Any] = build.options(config) | {"device": device}
        arguments = {**options, "group": ranks.group_for(device, config.timeout), "resume": saved and saved["state"]}
        if RANK > 0:
            return Outcome(0, _compute(command, config, build.problem(config.problem), arguments).objective)

        protect(folder, build.input_files(raw) + resume.config_files())
        recorder = stack.enter_context(contextlib.closing(Recorder(folder, raw, saved, console.Console(command))))

        def callback(progress: ouu.Progress) -> None:
            recorder(progress)
            check_signals()

        problem = build.problem(config.problem)
        try:
            result = _compute(command, config, problem, {**arguments, "callback": callback})
        except torch.OutOfMemoryError:
            raise ouu.Error("The device has no memory for the meshes. Free some, or use `device`=cpu.") from None
        result = replace(result, seconds=recorder.seconds, reason=messages.with_keys(result.reason, Config, command))
        recorder.save()
        statement = statement_of(problem)
        while len(statement.finest.mesh.points) < len(result.points):
            statement = statement.refined()
        warnings.simplefilter("default", ouu.ConvergenceWarning)
        comparison = None
        if config.compare:
            comparison = compare_on(statement, result, config.compare, QUANTILES, config.optimizer.tolerance, options)
        events = recorder.events
        output.write_result(folder, statement, result, comparison, console.parts(statement))
        with importing("matplotlib"):
            from ouu_torch.app.pictures import write_figures
        write_figures(folder, statement, result, comparison, options, events)
        check_signals()
    print(console.summary(statement, result, comparison), messages.locations(folder), sep="\n")
    return Outcome(0 if result.converged else UNCONVERGED, result.objective)


def _compute(
    command: str, config: Config, problem: ouu.Problem, arguments: dict[str, Any]
) -> ouu.Estimate | ouu.Optimum:
    estimator, optimizer, fill = config.estimator, config.optimizer, config.problem.fill
    arguments = {**arguments, "max_levels": estimator.max_levels}
    if command == "gradient":
        control = build.control("control", config.problem.control, problem, fill)
        return ouu.estimate(problem, control, estimator.tolerance, **arguments)
    initial = build.control("initial", optimizer.initial, problem, fill)
    return ouu.minimize(
        problem, optimizer.tolerance, initial=initial, max_evaluations=optimizer.max_evaluations, **arguments
    )
