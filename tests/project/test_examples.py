"""The examples in docs/examples and the README's code run, and do what they claim."""

import math
import re
import runpy

import pytest
import torch
from commands import ROOT

import ouu_torch as ouu

pytestmark = pytest.mark.placed


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        yield


def example(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))["main"]


@pytest.mark.slow
def test_the_network_comes_close_to_the_optimum():
    learnt, best = example("amortized_control")(levels=2, steps=600)
    assert best < learnt < 1.1 * best


@pytest.mark.slow
def test_a_decoder_is_a_better_prior_for_channels_than_a_gaussian_field():
    values = example("decoder_prior")(levels=3, steps=1000)
    assert values["new channels"] < values["decoder"] < 1.02 * values["new channels"] < values["Gaussian field"]


@pytest.mark.slow
def test_learnt_prices_protect_the_wetland():
    before, after = example("water_price")(levels=2, steps=40)
    assert before > 0.3
    assert after == pytest.approx(0.25, abs=0.01)


def test_the_field_is_recovered():
    assert example("field_recovery")(levels=2, samples=(256, 64)) == pytest.approx((0.4, 0.3), rel=0.1)


@pytest.mark.slow
def test_a_penalty_on_overshoot_lowers_the_state():
    even, lopsided = example("custom_loss")(levels=3, steps=100)
    assert lopsided < 0.85 * even


@pytest.mark.slow
def test_distancing_keeps_the_epidemic_within_capacity():
    assert example("epidemic")(levels=2) == pytest.approx([0.9, 0.5], abs=0.03)


def test_the_beam_has_its_closed_form_and_is_straightened():
    """Under its weight alone, the middle sags by 5 / (384 E), and E 1/E = exp(4 + 0.15)."""
    program = runpy.run_path(str(ROOT / "docs" / "examples" / "beam.py"))
    sag = ouu.ExpectedState(program["problem"](levels=4), samples=256)(torch.zeros(3))[8].item()
    assert sag == pytest.approx(-5 / 384 * math.exp(4.15), rel=0.003)
    assert program["main"](levels=2).mean_state.abs().max() < 0.02 * -sag


def pages_with_python():
    tested_elsewhere = ("architecture", "checks", "data", "extending", "meshes")
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    pages = [page for page in pages if "```python" in page.read_text() and page.stem not in tested_elsewhere]
    return [str(page.relative_to(ROOT)) for page in pages]


@pytest.mark.parametrize("page", pages_with_python())
def test_python_blocks_run(page, capsys):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    exec("\n".join(blocks), {})
    output = capsys.readouterr().out
    assert re.search(r"\d", output)
    assert "nan" not in output


def test_the_page_on_checks_shows_the_message_that_is_raised(capsys):
    block = re.search(r"```python\n(.*?)```", (ROOT / "docs/checks.md").read_text(), re.DOTALL)[1]
    exec(block, {})
    assert capsys.readouterr().out.startswith(re.search(r"# (.*) \.\.\.", block)[1])


def test_the_robust_cantilever_is_far_stiffer():
    comparison = example("cantilever")()
    assert comparison.given.mean < 32.5 < comparison.deterministic.mean / 2
