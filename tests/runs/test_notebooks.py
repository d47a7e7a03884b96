"""What Python users get: pictures, a repr, a bar, stored results and TensorBoard."""

import dataclasses
import json
import math
import sys
import threading

import numpy as np
import pytest
import torch
from commands import ROOT, SMALL, call, result
from common import bump, problem
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ouu_torch as ouu
from ouu_torch.nests import mapped

LIMIT = [ouu.Constraint(lambda u, mesh: mesh.probe(u, [(0.5, 0.5), (0.4, 0.4)]), 0.3, probability=0.8)]
KINDS = {
    "nodes": {},
    "cells": {"actuator": ouu.PerCell()},
    "wells": {"actuator": ouu.Wells([(0.4, 0.5), (0.6, 0.5)], 0.1), "constraints": LIMIT},
    "basis": {"actuator": ouu.Basis([1.0, bump])},
    "line": {"dim": 1},
    "cube": {"dim": 3},
}


def task(kind):
    if kind != "boundary":
        return problem(1, **KINDS[kind])
    equation = ouu.Equation(lambda k: k.exp(), source=0.0, flux={"top": lambda control: control})
    return ouu.Problem(
        ouu.unit_box(2, 2), random={"k": ouu.Matern()}, equation=equation, actuator=ouu.OnBoundary("top"), target=0.2
    )


def plain(record):
    fields = {name: x for name, x in vars(record).items() if name != "_arguments"}
    fields["constraints"] = [vars(own) for own in record.constraints]
    return mapped(lambda tensor: (tensor.dtype, tensor.tolist()), fields)


@pytest.mark.parametrize("kind", [*KINDS, "boundary"])
def test_a_result_is_saved_whole_and_plots_again(kind, tmp_path):
    for own in (ouu.minimize(task(kind), 1e-2), ouu.estimate(task(kind), 1.0, 1e-2)):
        own.save(tmp_path / "saved")
        loaded = ouu.load_result(tmp_path / "saved")
        assert type(loaded) is type(own)
        assert plain(loaded) == plain(own)
    figure = loaded.plot()
    assert figure.axes[0].get_title().startswith("control")
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "matplotlib.pyplot" not in sys.modules or not sys.modules["matplotlib.pyplot"].get_fignums()


def test_a_saved_result_is_data_and_a_start(tmp_path):
    optimum = ouu.minimize(problem(2), 1e-4)
    optimum.save(tmp_path / "best.npz")
    assert torch.allclose(ouu.read_data(tmp_path / "best.npz", ouu.unit_box(2, 2))(optimum.points), optimum.control)
    assert ouu.minimize(problem(2), 1e-3, initial=ouu.load_result(tmp_path / "best.npz")).iterations == 0


def test_run_folders_of_every_format_load(tmp_path):
    assert call("gradient", *SMALL, f"hydra.run.dir={tmp_path}") == 0
    for folder in (ROOT / "tests/stored/format1/finished", ROOT / "tests/stored/format2/finished", tmp_path):
        loaded = ouu.load_result(folder)
        assert loaded.objective == result(folder)["objective"]
        assert np.array_equal(loaded.control, np.load(folder / "result.npz")["control"])
        assert loaded.plot().axes
    with pytest.raises(ouu.InputError, match="Call `estimate` again"):
        loaded.refine(1e-5)


def test_a_saved_result_of_format_2_loads():
    loaded = ouu.load_result(ROOT / "tests/stored/format2/saved.npz")
    assert loaded.objective == result(ROOT / "tests/stored/format2/finished")["objective"]
    assert loaded.constraints[0].holds.all()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": [1]}, "no whole result"),
        ({"summary": "[]"}, "no whole result"),
        ({"summary": json.dumps({"format_version": 2})}, "no whole result"),
        ({"summary": json.dumps({"format_version": 99})}, "Upgrade"),
    ],
)
def test_other_files_are_refused(arrays, message, tmp_path):
    np.savez(tmp_path / "other.npz", **arrays)
    with pytest.raises(ouu.InputError, match=message):
        ouu.load_result(tmp_path / "other.npz")


def test_the_repr_is_one_short_line():
    optimum = ouu.minimize(problem(2), 1e-3)
    assert repr(optimum).startswith(f"<Optimum: J = {optimum.objective:.6g} ± ")
    assert len(repr(optimum)) < 120
    assert "NOT CONVERGED" in repr(dataclasses.replace(optimum, converged=False))


def test_a_bar_comes_on_request_only(capsys):
    ouu.minimize(problem(2), 1e-3)
    assert "%" not in "".join(capsys.readouterr())
    steps = []
    ouu.minimize(problem(2), 1e-3, progress=True, callback=steps.append)
    ouu.estimate(problem(2), bump, 2e-5, progress=True)
    assert steps
    assert [line.split("\r")[-1][:4] for line in capsys.readouterr().err.split("\n")] == ["100%", "100%", ""]


def charted(folder):
    """Each run's last value at each step."""
    runs = {path.name: EventAccumulator(str(path)).Reload() for path in folder.iterdir() if path.is_dir()}
    return {name: {x.step: x.value for x in run.Scalars("levels/log10_variance")} for name, run in runs.items()}


def test_the_variance_chart_keeps_all_levels_when_tensorboard_drops_its_outliers(tmp_path):
    threads = threading.active_count()
    optimum = ouu.minimize(problem(4), callback=ouu.TensorBoard(tmp_path))
    assert threading.active_count() == threads
    runs = charted(tmp_path)
    for level in optimum.levels:
        assert list(runs[f"level_{level.level}"].values())[-1] == pytest.approx(math.log10(level.variance))
    values = sorted(value for run in runs.values() for value in run.values())
    low, high = values[math.ceil(0.05 * (len(values) - 1))], values[math.floor(0.95 * (len(values) - 1))]
    assert (low, high) == (values[0], values[-1])


def test_a_watched_layer_logs_each_call(tmp_path):
    loss = ouu.ExpectedLoss(problem(2))
    handle = ouu.TensorBoard(tmp_path).watch(loss)
    for scale in (1, 2, 3):
        loss(scale * bump(loss.problem.points))
    last = math.log10(loss.levels[1].variance)
    handle.remove()
    loss(bump(loss.problem.points))
    assert list(charted(tmp_path)["level_1"]) == [0, 1, 2]
    assert charted(tmp_path)["level_1"][2] == pytest.approx(last)


def test_a_log_that_cannot_be_written_is_a_warning(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(ouu.InputWarning, match="TensorBoard events cannot be written"):
        assert ouu.minimize(problem(1), 1e-3, callback=ouu.TensorBoard(tmp_path / "file")).converged
