"""The parts of the command that redoes the paper's convergence studies."""

import statistics
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from time import perf_counter
from typing import Any

import torch
from omegaconf import DictConfig

import ouu_torch as ouu
from ouu_torch.app import build, console, messages, output, pictures, resume, study_figures
from ouu_torch.app.folder import claim, clear, protect
from ouu_torch.app.keys import Keys
from ouu_torch.app.outcome import Outcome
from ouu_torch.app.schema import StudyConfig
from ouu_torch.board import Events
from ouu_torch.drawing import figures
from ouu_torch.errors import check_choice, check_integer, check_number
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.native.sharing import sharing_cores
from ouu_torch.problems.problem import statement_of
from ouu_torch.study import chances, convergence, error_bars
from ouu_torch.text import files_read


class _Study:
    """Each part returns its data, and leaves its figure and scalars."""

    def __init__(self, config: StudyConfig, folder: Path, board: Events) -> None:
        self._config, self._folder, self._board = config, folder, board
        self._problem = build.problem(config.problem)
        self._control = build.control("control", config.problem.control, self._problem, config.problem)
        self._options: dict[str, Any] = build.options(config) | {"estimator": "mlqmc"}
        if config.study.paper:
            typed = resume.overridden_keys()
            self._options |= {key: value for key, value in ouu.PAPER.items() if f"estimator.{key}" not in typed}
        field = config.problem.field
        is_papers = (field.variance, field.correlation_length, self._problem.points.shape[1]) == (0.1, 1, 2)
        is_papers = is_papers and self._problem.field is not None
        self._paper = convergence.published(field.nu) if is_papers else None

    def fields(self) -> dict[str, Any]:
        result = ouu.estimate(self._problem, self._control, 3e-5, **self._options)
        statement = statement_of(self._problem)
        if statement.forward.meshes is None or not statement.forward.state_is_on_mesh:
            raise ouu.InputError("A simulator has no fields to draw. Drop fields from `parts`.")
        named = statement.forward.meshes.finest
        panels = {} if statement.target is None else {"target": statement.target.at_nodes(named)}
        panels["control"] = result.control_field
        if len(result.gradient) == len(result.points):
            panels["gradient"] = result.gradient
        self._draw("fields", figures.fields, named, panels)
        return {name: getattr(result, name) for name in ("objective", "gradient_norm", "rmse", "bias", "converged")}

    def levels(self) -> dict[str, Any]:
        self._draw("levels", study_figures.levels, self._level_costs, self._paper)
        for level in range(len(self._level_costs["nodes"])):
            self._board.scalars(level, {".": {f"by_level/{k}": v[level] for k, v in self._level_costs.items()}})
        return self._level_costs

    def variances(self) -> dict[str, Any]:
        points = self._config.study.finest_points
        curves = convergence.variance_curves(self._multilevel, points)
        self._draw("variances", study_figures.variances, curves, self._paper)
        for level, curve in curves.items():
            for count, value in curve.items():
                self._board.scalars(count, {f"level_{level}": {"by_points/variance": value}})
        data: dict[str, Any] = {"curves": curves, "rates": convergence.variance_rates(curves)}
        if data["rates"] and len(curves) > 3:
            corrections = [level.correction for level in self._multilevel.mean.levels()]
            costs = self._level_costs
            seconds = [a + b for a, b in zip(costs["field_seconds"], costs["solve_seconds"], strict=True)]
            data["theorem"] = convergence.cost_theorem(data["rates"], corrections, seconds)
        if self._paper:
            data["published_rates"] = convergence.variance_rates(self._paper["variances"])
            data["ratio_to_published"] = convergence.variance_ratios(curves, self._paper["variances"])
        if self._options["generating_vector"]:
            shipped = convergence.variance_curves(self._warm_up(generating_vector=None), points)
            ratios = convergence.variance_ratios(shipped, curves)
            data["shipped_vector_ratio"] = {"mean": statistics.geometric_mean(ratios.values()), "levels": ratios}
        return data

    def costs(self) -> dict[str, Any]:
        curves, study = {}, self._config.study
        for name in ("mlqmc", "mlmc", "qmc", "mc"):
            limit = study.max_cost if name.startswith("ml") else study.max_single_level_cost
            curves[name] = convergence.cost_curve(self._warm_up(estimator=name), limit)
            for step, point in enumerate(curves[name]["points"]):
                run = f"{name}_extrapolated" if point["extrapolated"] else name
                self._board.scalars(
                    step, {run: {"by_tolerance/cost": point["cost"], "by_tolerance/rmse": point["rmse"]}}
                )
        self._draw("costs", study_figures.costs, curves, self._paper)
        return curves

    def error_bars(self) -> list[dict[str, Any]]:
        """Of the configured method, not the paper's. Tolerances are shares of one sample's standard deviation."""
        config, rows = self._config, []
        for case, variant in _variants(config).items():
            problem, options = build.problem(variant.problem), build.options(variant)
            pilot = convergence.warmed_up(problem, self._control, options | {"estimator": "mc"})
            pilot.estimator.extend(pilot.sampler.finest, 1024)
            std = pilot.estimator.rmse * (1024 * config.estimator.shifts) ** 0.5
            shares = {"mlqmc": (10, 30, 150), "mlmc": (10, 30, 60), "qmc": (10, 30, 100), "mc": (10, 20, 40)}
            tolerances = {name: [float(f"{std / k:.2g}") for k in ks] for name, ks in shares.items()}
            for row in error_bars.coverage(problem, self._control, tolerances, config.study.seeds, options):
                variance = None if problem.field is None else variant.problem.field.variance
                rows.append({"case": case, "variance": variance, **row})
                print(f"  {case}:", *(f"{key} {x:.3g}" if isinstance(x, float) else x for key, x in row.items()))
        return rows

    def chances(self) -> dict[str, Any]:
        config = self._config
        options = build.options(config)
        return chances.failures(
            self._problem, config.optimizer.tolerance, config.study.seeds, config.study.samples, options, print
        )

    @cached_property
    def _multilevel(self) -> SampleObjective:
        return self._warm_up()

    @cached_property
    def _level_costs(self) -> dict[str, Any]:
        return convergence.level_costs(self._multilevel)

    def _warm_up(self, **options: Any) -> SampleObjective:
        return convergence.warmed_up(self._problem, self._control, self._options | options)

    def _draw(self, name: str, draw: Callable[..., figures.Picture], *data: Any) -> None:
        pictures.write_figure(self._folder, name, partial(draw, *data), self._board)


def _variants(config: StudyConfig) -> dict[str, StudyConfig]:
    """Of a short-form problem: other variances, a rough field, a risk, Dirichlet values, and plainer sampling."""
    problem = replace(config.problem, levels=config.study.error_bar_levels)
    if build.problem(problem).field is None or problem.python is not None:
        return {"as given": replace(config, problem=problem)}

    def variant(variance: float, length: object = None, **changes: Any) -> StudyConfig:
        field = replace(problem.field, variance=variance, correlation_length=length or problem.field.correlation_length)
        return replace(config, problem=replace(problem, field=field, **changes))

    return {
        **{f"variance {variance:g}": variant(variance) for variance in (0.1, 1.0, 4.0)},
        "rough": variant(4.0, length=0.1),
        "cvar": variant(0.5, risk=replace(problem.risk, name="cvar")),
        "dirichlet": variant(1.0, dirichlet="1 - x"),
        "constant kept": replace(variant(1.0), estimator=replace(config.estimator, integrate_constant=False)),
        "no variance reduction": replace(variant(0.25), estimator=replace(config.estimator, variance_reduction=False)),
    }


def _summary(part: str, data: Any) -> list[str]:
    if part == "costs":
        points = {name: curve["points"][6] for name, curve in data.items()}
        costs = (f"{name} {x['cost']:.0f}{' (extrapolated)' * x['extrapolated']}" for name, x in points.items())
        return [f"cost at an RMSE of 1e-5: {', '.join(costs)}"]
    if part == "variances" and (rates := data["rates"]):
        line = f"variances fall as N^-{rates['decay_in_points']:.2f}, and {rates['factor_per_level']:.1f}-fold a level"
        return [line, *([data["theorem"]["case"]] if "theorem" in data else [])]
    if part == "error_bars":
        return [f"true RMSE over requested: at most {max(row['true_over_requested'] for row in data):.2f}"]
    if part == "chances":
        return [f"within two error bars: {data['seeds_within_two_error_bars']} of {len(data['true'])} seeds"]
    return []


@torch.no_grad()
@sharing_cores()
def run(command: str, raw: DictConfig, folder: Path, keys: Keys, check_signals: Callable[[], None]) -> Outcome:
    config: StudyConfig = messages.typed(raw, StudyConfig)
    keys.follow(config.problem)
    for part in config.study.parts:
        check_choice("parts", part, ("fields", "levels", "variances", "costs", "error_bars", "chances"))
    for name in ("finest_points", "seeds", "samples", "error_bar_levels"):
        check_integer(name, getattr(config.study, name), 1)
    for name in ("max_cost", "max_single_level_cost"):
        check_number(name, getattr(config.study, name), 0)
    if config.resume:
        raise ouu.InputError("A study cannot `resume`. Run the missing `parts` instead.")
    with console.warnings_as_lines(keys):
        with files_read() as inputs:
            study, results = _Study(config, folder, Events(folder)), {}
        with claim(folder, config.overwrite):
            protect(folder, inputs + resume.config_files())
            clear(folder, keep_checkpoints=False)
            output.write_config(folder, raw)
            for part in config.study.parts:
                started = perf_counter()
                results[part] = getattr(study, part)()
                output.write_json(folder / "study.json", results)
                check_signals()
                print(
                    f"{part}: {perf_counter() - started:.0f} s", *_summary(part, results[part]), sep="\n  ", flush=True
                )
    print(messages.locations(folder))
    return Outcome(0, 0.0)
