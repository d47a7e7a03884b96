"""Every public name explains all its arguments and fields, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re

import pytest
import torch

import ouu_torch as ouu

NAMES = [name for name in ouu.__all__ if callable(getattr(ouu, name))]


@pytest.mark.own_device
@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        getattr(ouu, name).__doc__, {"ouu": ouu, "torch": torch}, name, None, 0
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried
    assert not failed


@pytest.mark.parametrize("name", [name for name in NAMES if not name.endswith(("Error", "Warning"))])
def test_all_arguments_and_fields_are_explained(name):
    own = getattr(ouu, name)
    bases = [base for base in getattr(own, "__mro__", [own]) if base is own or dataclasses.is_dataclass(base)]
    explained = re.findall(r"^ +\**(\w+): ", "".join(base.__doc__ for base in bases), re.MULTILINE)
    assert {key for key in inspect.signature(own).parameters if key[0] != "_"} <= set(explained)
    assert not inspect.isfunction(own) or ("Returns:" in own.__doc__ and "Raises:" in own.__doc__)
