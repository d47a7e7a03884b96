"""Formulas, against Python's own arithmetic."""

import contextlib
import math

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ouu_torch as ouu
from ouu_torch.app.formula import Formula

POINT = torch.tensor([[0.3, 1.7]], dtype=torch.float64)
NAMES = {"x": 0.3, "y": 1.7, "r": math.hypot(0.3, 1.7), "pi": math.pi, "sin": math.sin}


def grown(parts):
    infix = st.sampled_from([" + ", "-", "*", " / ", "**", "<", " <= ", ">", ">="])
    return st.one_of(
        st.tuples(parts, infix, parts).map("".join),
        st.builds(str.format, st.sampled_from(["({})", "-{}", "+{}", "sin({})", "abs( {} )", "(not {})"]), parts),
        st.builds(str.format, st.sampled_from(["min({}, {})", "({} > 1 and {} > 1 or not x < 1)"]), parts, parts),
    )


@settings(max_examples=300)
@given(st.recursive(st.sampled_from(["x", "y", "r", "pi", "2.", ".5", "1.5e-1", "1_0.0"]), grown, max_leaves=8))
def test_any_formula_means_what_it_does_in_python(text):
    expected = None
    with contextlib.suppress(ArithmeticError, TypeError, ValueError):
        expected = float(eval(text, dict(NAMES)))
    assume(expected is not None and abs(expected) < 1e6)
    assert Formula("target", text)(POINT).item() == pytest.approx(expected, abs=1e-9)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"xz1.e(),-^<=! _²`", "==", "not ", "min", "sin"]) | st.text(max_size=2)).map("".join))
def test_any_text_gives_values_or_a_plain_input_error(text):
    message = ""
    try:
        assert Formula("target", text)(POINT).shape == (1,)
    except ouu.InputError as error:
        message = str(error)
    assert message.isprintable()
    assert message.count("`") <= 2


def test_long_formulas():
    assert Formula("target", " + ".join(f"{k} * x" for k in range(5000)))(POINT).item() == pytest.approx(0.3 * 12497500)
    assert Formula("target", "(1 + " * 400 + "x" + ")" * 400)(POINT).item() == pytest.approx(400.3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x+" * 500_001, "limit is 1,000,000"),
        ("(" * 2000, "nested more than 1,000 deep"),
        ("2 x", "'x' is out of place at character 3"),
        ("x = 1", "'=' is out of place"),
        ("(x, y)", "',' is out of place"),
        ("sin(x", "without closing a bracket"),
        ("z", "since the domain is 2-D"),
        ("min(x)", "cannot use 'min' with 1 argument"),
    ],
    ids=range(8),
)
def test_refusals(text, cause):
    with pytest.raises(ouu.InputError, match=cause) as refusal:
        Formula("target", text)(POINT)
    assert len(str(refusal.value)) < 400


@pytest.mark.parametrize(("size", "origin"), [(1, 0), (1e-13, 0), (1e9, 0), (1, 5.8e6)])
def test_equality_assumes_no_units(size, origin):
    x = torch.tensor([0.1 + 0.2 - 0.3, 1e-4, 0.1 + 0.2, 0.3001, 1], dtype=torch.float64) * size + origin
    points = torch.stack([x, x.flip(0)], dim=1)
    assert Formula("part", f"x == {origin}")(points).tolist() == [1, 0, 0, 0, 0]
    assert Formula("part", f"1e-20 * (x - {origin}) / {size} == 3e-21")(points).tolist() == [0, 0, 1, 0, 0]
    assert Formula("part", f"x != {origin + size}")(points).tolist() == [1, 1, 1, 1, 0]
    assert Formula("part", f"(x <= {origin + size}) == 0")(points).tolist() == [0] * 5
