"""The public surface of every release is still there: names, arguments, result fields, options and config keys."""

import inspect
import json
import tomllib

import pytest
from commands import ROOT
from common import problem

import ouu_torch as ouu
from ouu_torch.app.messages import config_keys
from ouu_torch.app.schema import StudyConfig
from ouu_torch.problems.options import Options

SURFACES = {path.stem: json.loads(path.read_text()) for path in sorted(ROOT.glob("tests/stored/surface-*.json"))}
# These assumed the unit square. None now chooses from the problem, and a given value means what it did.
NOW_CHOSEN = {"tolerance": "1e-05", "smoothing": "0.001", "cells": "64"}


def assert_accepts(function, released):
    """Positions, names and defaults are the same, and any new argument is optional."""
    present = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    by_name = {x.name: x for x in present}
    for position, (name, kind, default) in enumerate(released):
        assert by_name[name].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or present[position].name == name
        if default is not None:
            shown = repr(by_name[name].default).split(" at 0x")[0]
            assert shown == default or (shown, NOW_CHOSEN[name]) == ("None", default)
    new = by_name.keys() - {name for name, _, _ in released}
    required = [x for x in map(by_name.get, new) if x.default is x.empty and x.kind != x.VAR_KEYWORD]
    assert required == []


@pytest.mark.parametrize(("release", "name"), [(key, name) for key, own in SURFACES.items() for name in own["names"]])
def test_names_arguments_and_members(release, name):
    released, present = SURFACES[release]["names"][name], getattr(ouu, name)
    assert name in ouu.__all__
    if "value" in released:
        # The options that it has gained were once implied. A stored run checks that it means the same.
        gained = {"variance_reduction": False, "gradient_correction": False, "interpolate_coefficient": True}
        assert dict(present) == gained | released["value"]
    if "arguments" in released:
        assert_accepts(present.__init__ if inspect.isclass(present) else present, released["arguments"])
    assert set(released.get("bases", [])) <= {base.__name__ for base in getattr(present, "__mro__", [])}
    for member, arguments in released.get("members", {}).items():
        assert any(member in (*vars(base), *inspect.get_annotations(base)) for base in present.__mro__), member
        if arguments is not None:
            assert_accepts(getattr(present, member), arguments)


def test_attributes_that_instances_set():
    task = problem(1, target=1.0, risk=ouu.MeanVariance(1.0))
    assert (task.target, task.source, task.alpha, task.risk.weight, task.field.nu) == (1.0, None, 1e-4, 1.0, 0.5)
    assert (task.field.cells, task.field.max_correlation_length, task.field.clip_eigenvalues) == ([64], None, False)
    layer = ouu.Expectation(task, max)
    assert (layer.problem, layer.function, layer.levels, layer.rmse) == (task, max, [], None)
    assert ouu.RandomField(task.domain, task.field).field is task.field


@pytest.mark.parametrize("surface", SURFACES.values(), ids=SURFACES)
def test_options(surface):
    assert_accepts(ouu.Matern.__mro__[1].__init__, surface["field_options"])
    assert set(surface["options"]) <= set(Options.names())
    assert {name: getattr(Options, name) for name in surface["options"]} == surface["options"]


@pytest.mark.parametrize("surface", SURFACES.values(), ids=SURFACES)
def test_config_keys_groups_and_commands(surface):
    assert set(surface["config_keys"]) <= config_keys(StudyConfig).keys()
    assert all((ROOT / "conf" / f"{group}.yaml").is_file() for group in surface["config_groups"])
    assert set(surface["commands"]) <= tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"].keys()
