"""Imports run one way, the references are complete, and what a release stored still opens."""

import ast
import dataclasses
import json
import shutil

import numpy as np
import pytest
import torch
from commands import ROOT, call, result
from common import bump, problem

import ouu_torch as ouu
from ouu_torch.app.messages import _keys
from ouu_torch.app.schema import StudyConfig
from ouu_torch.benchmark import plain_loop
from ouu_torch.benchmark.problems import paper_problem
from ouu_torch.options import Options

# Each may import only those before it. docs/architecture.md shows the same order.
ORDER = [
    *("errors", "text", "native", "sparse", "points", "fields", "geometry", "files", "fem", "solvers", "multilevel"),
    *("options", "results", "risk", "problem", "model", "gradient", "optimize", "comparison", "layers"),
    *("study", "__init__", "app", "benchmark"),
]
STORED = ROOT / "tests" / "stored" / "format1"


def test_imports_run_one_way():
    for path in (ROOT / "ouu_torch").rglob("*.py"):
        own = path.relative_to(ROOT / "ouu_torch").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            modules = [node.module] if isinstance(node, ast.ImportFrom) else []
            modules += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for package, other, *_ in (f"{module}.__init__".split(".") for module in modules):
                assert package != "ouu_torch" or ORDER.index(other) <= ORDER.index(own), f"{path} imports {other}"


def test_the_api_reference_has_every_name_and_option():
    page = (ROOT / "docs" / "api.md").read_text()
    names = [
        *ouu.__all__,
        *Options.names(),
        *(
            field.name
            for kind in (ouu.Optimum, ouu.Level)
            for field in dataclasses.fields(kind)
            if field.name[0] != "_"
        ),
    ]
    assert [name for name in names if f"`{name}" not in page] == []


def test_the_config_reference_has_every_key():
    page = (ROOT / "docs" / "config.md").read_text()
    leaves = [key for key, kind in _keys(StudyConfig).items() if not dataclasses.is_dataclass(kind)]
    assert [key for key in leaves if f"`{key}`" not in page] == []


def test_the_benchmarks_plain_loop_solves_the_same_problem():
    _, loop = plain_loop.run(0.5, 1e-4, levels=3)
    ours = ouu.estimate(paper_problem(0.5, 3), bump, 2e-5, device="cpu", **ouu.PAPER)
    assert loop.norm(loop.mean("adjoint") - ours.mean_adjoint) < 3e-4


def test_a_stored_checkpoint_resumes_to_the_stored_result(tmp_path):
    shutil.copytree(STORED / "interrupted", tmp_path / "run")
    assert call("train", f"resume={tmp_path / 'run'}") == 0
    stored = json.loads((STORED / "finished" / "result.json").read_text())
    assert stored.keys() <= result(tmp_path / "run").keys()
    assert result(tmp_path / "run")["objective"] == pytest.approx(stored["objective"], rel=1e-8)


def test_a_stored_estimate_continues(tmp_path):
    shutil.copytree(STORED / "estimate", tmp_path / "run")
    assert call("gradient", f"resume={tmp_path / 'run'}", "estimator.tolerance=2e-5") == 0
    assert result(tmp_path / "run")["objective"] == pytest.approx(
        ouu.estimate(problem(2), bump, 2e-5).objective, rel=1e-9
    )


def test_a_stored_result_serves_as_data():
    domain = ouu.unit_box(2, 2)
    control = ouu.read_data(STORED / "finished", domain)(domain.points)
    assert np.allclose(control, np.load(STORED / "finished" / "result.npz")["control"])
    stored = json.loads((STORED / "finished" / "result.json").read_text())
    assert ouu.estimate(problem(2), control).objective == pytest.approx(stored["objective"], rel=2e-3)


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
