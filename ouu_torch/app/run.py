"""Training and the gradient command: resuming, ranks, progress, files and the summary."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

import ouu_torch as ouu
from ouu_torch.app import build, console, messages, output, ranks, resume
from ouu_torch.app.folder import FIELD_KINDS, claim, protect
from ouu_torch.app.keys import Keys
from ouu_torch.app.outcome import UNCONVERGED, Outcome
from ouu_torch.app.recorder import Recorder
from ouu_torch.app.schema import Config
from ouu_torch.app.start import importing
from ouu_torch.app.torchrun import RANK
from ouu_torch.errors import check_integer, check_number
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import statement_of
from ouu_torch.runs.compare import QUANTILES, compare_on
from ouu_torch.runs.stored import reopen
from ouu_torch.text import files_read


def run(command: str, given: DictConfig, folder: Path, keys: Keys, check_signals: Callable[[], None]) -> Outcome:
    with contextlib.ExitStack() as stack:
        stack.enter_context(console.warnings_as_lines(keys))
        warnings.simplefilter("ignore", ouu.ConvergenceWarning)  # The summary says it.
        if RANK == 0:
            stack.enter_context(claim(folder, given.overwrite, resume.continues_in(folder, given)))
        stack.enter_context(ranks.joined(check_number("timeout", given.timeout, 0)))
        raw, saved = ranks.from_first(resume.restore(given) if RANK == 0 else None)
        config: Config = messages.typed(raw, Config)
        keys.follow(config.problem)
        check_integer("compare", config.compare, 0)
        device = ranks.own_device(config.device, config.solver)
        options: dict[str, Any] = build.options(config) | {"device": device}
        arguments = {**options, "group": ranks.group_for(device, config.timeout), "resume": saved and saved["state"]}
        with files_read() as inputs:
            problem = build.problem(config.problem)
            compute = _computation(command, config, problem, is_resumed=saved is not None)
            probes = build.probes(config, problem)
        if RANK > 0:
            return Outcome(0, compute(**arguments).objective)

        statement = statement_of(problem)
        protect(folder, inputs + resume.config_files(), has_table=statement.forward.actuation.kind not in FIELD_KINDS)
        recorder = stack.enter_context(contextlib.closing(Recorder(folder, raw, saved, console.Console(command))))

        inherited = reopen(saved["state"], statement, "The checkpoint")["inherited"] if saved else {}

        def callback(progress: ouu.Progress) -> None:
            inherited.update(progress.state["inherited"])
            recorder(progress)
            check_signals()

        try:
            result = compute(**arguments, callback=callback)
        except torch.OutOfMemoryError:
            raise ouu.Error("The device has no memory for the meshes. Free some, or use `device`=cpu.") from None
        result = replace(result, seconds=recorder.seconds, reason=keys(result.reason))
        recorder.save()
        while statement.forward.levels + statement.forward.levels_beneath <= result.levels[-1].level:
            statement = statement.refined()
        warnings.simplefilter("default", ouu.ConvergenceWarning)
        sampling = replace(Options.parse(options), **inherited)
        comparison = None
        if config.compare:
            comparison = compare_on(statement, result, config.compare, QUANTILES, config.optimizer.tolerance, sampling)
        events = recorder.events
        output.write_result(folder, statement, result, comparison, console.parts(statement))
        try:
            with importing("matplotlib"):
                from ouu_torch.app.pictures import write_figures
            write_figures(folder, statement, result, comparison, sampling, events, probes)
        except Exception as error:  # Such as matplotlib's on a bad MPLBACKEND.
            warnings.warn(f"Figures are missing: {type(error).__name__}: {error}", ouu.InputWarning, stacklevel=1)
        check_signals()
    print(console.summary(statement, result, comparison), messages.locations(folder), sep="\n")
    return Outcome(0 if result.converged else UNCONVERGED, result.objective)


def _computation(
    command: str, config: Config, problem: ouu.Problem, is_resumed: bool
) -> Callable[..., ouu.Estimate | ouu.Optimum]:
    """With its control read. Resumed training needs no first one, whose file may be gone."""
    estimator, optimizer = config.estimator, config.optimizer
    if command == "gradient":
        control = build.control("control", config.problem.control, problem, config.problem)
        return partial(ouu.estimate, problem, control, estimator.tolerance, max_levels=estimator.max_levels)
    initial = 0.0 if is_resumed else build.control("initial", optimizer.initial, problem, config.problem)
    limits: dict[str, Any] = {"max_evaluations": optimizer.max_evaluations, "max_levels": estimator.max_levels}
    return partial(ouu.minimize, problem, optimizer.tolerance, initial=initial, **limits)
