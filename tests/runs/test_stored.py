"""What a release stored still opens, and brings back its own samples."""

import json
import shutil

import format1_cases
import format2_cases
import numpy as np
import pytest
import release2_cases
import release3_cases
import torch
from commands import ROOT, call, result
from common import bump, problem

import ouu_torch as ouu

STORED = ROOT / "tests" / "stored" / "format1"
RELEASE_2 = STORED.parent / "format2" / "release"
RELEASE_3 = STORED.parent / "format3"


def test_a_stored_checkpoint_resumes_to_the_stored_result(tmp_path):
    shutil.copytree(STORED / "interrupted", tmp_path / "run")
    assert call("train", f"resume={tmp_path / 'run'}") == 0
    stored = json.loads((STORED / "finished" / "result.json").read_text())
    assert stored.keys() <= result(tmp_path / "run").keys()
    assert result(tmp_path / "run")["objective"] == pytest.approx(stored["objective"], rel=1e-8)


def test_a_stored_estimate_continues(tmp_path):
    shutil.copytree(STORED / "estimate", tmp_path / "run")
    assert call("gradient", f"resume={tmp_path / 'run'}", "estimator.tolerance=2e-5") == 0
    whole = json.loads((STORED / "estimate_whole.json").read_text())  # The release's own run to that tolerance.
    assert result(tmp_path / "run")["objective"] == pytest.approx(whole["objective"], rel=1e-9)


def test_a_stored_result_serves_as_data():
    domain = ouu.unit_box(2, 2)
    control = ouu.read_data(STORED / "finished", domain)(domain.points)
    assert np.allclose(control, np.load(STORED / "finished" / "result.npz")["control"])
    stored = json.loads((STORED / "finished" / "result.json").read_text())
    whole = ouu.estimate(problem(2), control, 2e-6)
    assert whole.objective == pytest.approx(stored["objective"], rel=2e-3)


def stored_layers():
    task = problem(2, field={"correlation_length": torch.nn.Parameter(torch.tensor(0.3).double())})
    layers = {name: ouu.ExpectedLoss(task, sampler=name) for name in ("dense", "circulant", "guided")}
    layers |= {"lattice": ouu.ExpectedLoss(task, points="lattice"), "mc": ouu.ExpectedLoss(task, estimator="mc")}
    return torch.nn.ModuleDict(layers | {"field": ouu.RandomField(task.domain, task.field, sampler="circulant")})


def outputs(layers):
    *losses, field = layers.values()
    normals = torch.arange(field.dimension).double().sin()
    return torch.stack([*(loss(bump(loss.problem.points)) for loss in losses), field(normals).sum()]).detach()


def test_a_stored_state_dict_brings_back_its_samples():
    stored, layers = torch.load(STORED / "layers.pt", weights_only=True), stored_layers()
    layers.load_state_dict(stored["state_dict"])
    assert torch.allclose(outputs(layers), stored["outputs"], rtol=1e-9, atol=0)


def test_a_stored_run_under_bounds_goes_on_with_its_samples_to_the_same_optimum(tmp_path):
    """Its release had another optimizer for bounds, so the further steps differ."""
    shutil.copytree(STORED / "bounded", tmp_path / "run")
    stored = torch.load(STORED / "bounded" / "checkpoint.pt", weights_only=True)["history"]
    assert call("train", f"resume={tmp_path / 'run'}") == 0
    history = torch.load(tmp_path / "run" / "checkpoint.pt", weights_only=True)["history"]
    before, after = (record["runs"]["."]["progress/objective"] for record in (stored[-1], history[len(stored)]))
    assert after == pytest.approx(before, rel=1e-10)
    whole, resumed = json.loads((STORED / "bounded" / "whole.json").read_text()), result(tmp_path / "run")
    assert resumed["objective"] == pytest.approx(whole["objective"], abs=resumed["objective_rmse"] / 10)
    assert resumed["evaluations"] <= whole["evaluations"]


def test_stored_layers_keep_the_defaults_of_their_release_also_when_stored_again():
    stored = torch.load(STORED / "more_layers.pt", weights_only=True)
    state = stored["state_dict"]
    for _ in range(2):
        layers = format1_cases.layers()
        layers.load_state_dict(state)
        for name, values in format1_cases.outputs(layers).items():
            expected = stored["outputs"][name]
            assert torch.allclose(values, expected, rtol=1e-8, atol=1e-9 * expected[1:].abs().max()), name
        state = layers.state_dict()


@pytest.mark.parametrize("name", format1_cases.RUNS)
def test_stored_states_on_one_fine_mesh_continue_with_their_samples(name):
    stored = torch.load(STORED / "states.pt", weights_only=True)[name]
    resumed = format1_cases.RUNS[name](resume=stored["state"])
    assert resumed.objective == pytest.approx(stored["objective"], rel=1e-8)
    assert resumed.gradient_norm == pytest.approx(stored["gradient_norm"], rel=1e-6)


def test_layers_of_format_2_bring_back_their_samples():
    stored, layers = torch.load(STORED.parent / "format2" / "layers.pt", weights_only=True), format2_cases.layers()
    layers.load_state_dict(stored["state_dict"])
    outputs = format1_cases.outputs(layers)
    flow = outputs.pop("flow")
    for name, values in outputs.items():
        expected = stored["outputs"][name]
        assert torch.allclose(values, expected, rtol=1e-7, atol=1e-8 * expected[1:].abs().max()), name
    # Its stored gradient is off by 5e-5, for the error of CVaR's threshold. The derivative of the value is the truth.
    assert flow[0].item() == pytest.approx(stored["outputs"]["flow"][0].item(), rel=1e-8)
    control = 1 + torch.arange(len(flow) - 1).double().sin()
    difference = layers["flow"](control + 1e-3) - layers["flow"](control - 1e-3)
    assert flow[1:].sum().item() == pytest.approx(difference.item() / 2e-3, rel=2e-6)


@pytest.mark.parametrize("name", format2_cases.RUNS)
def test_states_of_format_2_continue_with_their_samples(name):
    stored = torch.load(STORED.parent / "format2" / "states.pt", weights_only=True)[name]
    resumed = format2_cases.RUNS[name](resume=stored["state"])
    assert resumed.objective == pytest.approx(stored["objective"], rel=1e-7)


def assert_same_outputs(layers, stored):
    for name, values in format1_cases.outputs(layers).items():
        assert torch.allclose(values, stored[name], rtol=1e-7, atol=1e-8 * stored[name][1:].abs().max()), name


def test_layers_of_release_2_bring_back_their_samples_also_when_stored_again():
    stored = torch.load(RELEASE_2 / "layers.pt", weights_only=True)
    state = stored["state_dict"]
    for _ in range(2):
        layers = release2_cases.layers()
        layers.load_state_dict(state)
        assert_same_outputs(layers, stored["outputs"])
        state = layers.state_dict()


def test_layers_of_release_1_that_release_2_stored_again_bring_back_their_samples():
    layers = format1_cases.layers()
    layers.load_state_dict(torch.load(RELEASE_2 / "layers.pt", weights_only=True)["state_dict of format 1"])
    assert_same_outputs(layers, torch.load(STORED / "more_layers.pt", weights_only=True)["outputs"])


@pytest.mark.filterwarnings("ignore:Not converged. With 4 levels")
@pytest.mark.parametrize("name", release2_cases.RUNS)
def test_states_of_release_2_continue_with_their_samples(name):
    for stored in torch.load(RELEASE_2 / "states.pt", weights_only=True)[name]:
        resumed = release2_cases.RUNS[name](resume=stored["state"])
        assert resumed.objective == pytest.approx(stored["objective"], rel=1e-7)
        assert resumed.gradient_norm == pytest.approx(stored["gradient_norm"], rel=1e-4, abs=1e-12)


@pytest.mark.parametrize(
    "folder", [RELEASE_2 / "matern05", RELEASE_2 / "wind", RELEASE_3 / "matern05", RELEASE_3 / "transient_burgers"]
)
def test_run_folders_resume_to_their_results(folder, tmp_path):
    shutil.copytree(folder, tmp_path / "run")
    assert call("train", f"resume={tmp_path / 'run'}", "optimizer.max_evaluations=200") == 0
    whole, resumed = json.loads((folder / "whole.json").read_text()), result(tmp_path / "run")
    assert whole.keys() <= resumed.keys()
    assert resumed["objective"] == pytest.approx(whole["objective"], rel=1e-8)
    assert resumed["evaluations"] == whole["evaluations"]


@pytest.mark.parametrize("name", ["chance", "gradient"])
def test_results_of_release_2_open_whole(name):
    loaded, arrays = ouu.load_result(RELEASE_2 / f"{name}.npz"), dict(np.load(RELEASE_2 / f"{name}.npz"))
    summary = json.loads(str(arrays.pop("summary")))
    assert (loaded.objective, len(loaded.constraints)) == (summary["objective"], len(summary["constraints"]))
    assert all(np.array_equal(getattr(loaded, key), array) for key, array in arrays.items())


def test_layers_of_release_3_bring_back_their_samples_also_when_stored_again():
    stored = torch.load(RELEASE_3 / "layers.pt", weights_only=True)
    state = stored["state_dict"]
    for _ in range(2):
        layers = release3_cases.layers()
        layers.load_state_dict(state)
        for name, values in release3_cases.outputs(layers).items():
            expected, accuracy = stored["outputs"][name], 1e-5 if name == "optimum" else 1e-7
            assert torch.allclose(values, expected, rtol=accuracy, atol=1e-8 * expected[1:].abs().max()), name
        state = layers.state_dict()


@pytest.mark.parametrize("name", release3_cases.PROBLEMS)
def test_states_of_release_3_continue_with_their_samples(name):
    stored = torch.load(RELEASE_3 / "states.pt", weights_only=True)[name]
    resumed = release3_cases.minimize(name, resume=stored["state"])
    assert resumed.objective == pytest.approx(stored["objective"], rel=1e-7)
    assert resumed.gradient_norm == pytest.approx(stored["gradient_norm"], rel=1e-4, abs=1e-12)


@pytest.mark.parametrize("name", ["chance", "schedule", "system", "body", "simulator"])
def test_results_of_release_3_open_whole(name, tmp_path):
    ouu.load_result(RELEASE_3 / f"{name}.npz").save(tmp_path / "again.npz")
    stored, again = (dict(np.load(path)) for path in (RELEASE_3 / f"{name}.npz", tmp_path / "again.npz"))
    summary, summary_again = (json.loads(str(arrays.pop("summary"))) for arrays in (stored, again))
    del summary["format_version"]
    assert {key: summary_again[key] for key in summary} == summary
    assert all(np.array_equal(again[key], array) for key, array in stored.items())
