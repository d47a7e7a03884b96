"""Equations in configs, and problems from Python files."""

import json
import runpy

import numpy as np
import pytest
import torch
from commands import ROOT, call, result
from common import bump, random, square

import ouu_torch as ouu

SMALL = ["problem.levels=2", "estimator.tolerance=1e-3", "optimizer.tolerance=1e-3", "device=cpu"]
PROGRAM = """
import ouu_torch as ouu

def make():
    equation = ouu.Equation(lambda c: c)
    return ouu.Problem(ouu.unit_box(2, 2), random={"c": ouu.Uniform(1, 2)}, equation=equation, target=1.0)

problem = make()
"""


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


def test_formulas_give_the_numbers_of_functions(tmp_path):
    (tmp_path / "k.csv").write_text("x,y,k\n0.3,0.3,0.5\n0.8,0.6,-0.2\n")
    overrides = [
        "problem.equation.reaction='u**3 * max(v[1], 0) + s'",
        'problem.random.k=\'Matern(1.5, 0.1, 0.5, mean="x", measurements="k.csv", measurement_std=0.1)\'',
        "+problem.random.v={law:normal,size:2}",
        "+problem.random.s={modes:[x,1],law:'Uniform(-1, 1)'}",
    ]
    assert call("gradient", "problem=wind", *SMALL, *overrides, "hydra.run.dir=run") == 0
    random = {
        "k": ouu.Matern(1.5, 0.1, 0.5, lambda x: x[:, 0], measurements="k.csv", measurement_std=0.1),
        "wind": ouu.Uniform(5, 10),
        "v": ouu.Normal(size=2),
        "s": ouu.Series(lambda x: torch.stack([x[:, 0], 0 * x[:, 0] + 1], 1), ouu.Uniform(-1, 1)),
    }
    equation = ouu.Equation(
        lambda k: k.exp(),
        lambda x, wind: (wind - x[..., 0], x[..., 1]),
        lambda u, v, s: u**3 * v[..., 1].relu() + s,
        flux={"right": lambda u: 3 * (0.5 - u)},
    )
    expected = ouu.estimate(
        ouu.Problem(ouu.unit_box(2, 2), random=random, equation=equation, target=square), bump, 1e-3
    )
    assert result("run")["objective"] == pytest.approx(expected.objective, rel=1e-9)
    assert call("gradient", "resume=run", "estimator.tolerance=5e-4") == 0


def test_formulas_get_the_fast_paths():
    assert call("train", *SMALL, "hydra.run.dir=short") == 0
    assert (
        call(
            "train", *SMALL, "+problem.random.k='Matern()'", "problem.equation.diffusion='exp(k)'", "hydra.run.dir=long"
        )
        == 0
    )
    assert result("long")["objective"] == pytest.approx(result("short")["objective"], rel=1e-12)


@pytest.mark.parametrize("reference", ["own.py", "own.py:make", "own:problem"])
@pytest.mark.slow
def test_python_builds_the_problem(tmp_path, reference):
    (tmp_path / "own.py").write_text(PROGRAM)
    assert call("train", f"problem={reference}", "optimizer.tolerance=1e-3", "compare=20", "hydra.run.dir=run") == 0
    expected = ouu.minimize(runpy.run_path("own.py")["problem"], 1e-3)
    assert result("run")["objective"] == pytest.approx(expected.objective)
    assert call("train", "resume=run") == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            ["problem=wind", "problem.equation.source=wnid"],
            "uses 'wnid', which is not known. It may use: x, y, z, r, u, control, k, wind",
        ),
        (["problem=wind", "problem.random.wind='Unifrom(1, 2)'"], "The distributions are matern, stationary, normal"),
        (["problem=wind", "problem.random.wind='Uniform(1)'"], "'high'"),
        (["problem=wind", "problem.field.nu=2"], "belongs to the short form"),
        (["problem=wind", "problem.source=1"], "problem.source belongs to the short form"),
        (["problem=missing.py"], "no such file"),
        (["problem=broken.py"], "broken.py, line 2: ZeroDivisionError"),
        (["problem=math:pi"], "must define 'pi' as a Problem"),
    ],
)
def test_mistakes_get_one_line(tmp_path, capsys, arguments, message):
    (tmp_path / "broken.py").write_text("\n1 / 0\n")
    assert call("train", *SMALL, *arguments) == 2
    assert message in capsys.readouterr().err


def test_the_error_bar_study_takes_an_equation(tmp_path):
    arguments = ["study.parts=[error_bars]", "study.seeds=2", "study.error_bar_levels=1", "problem.levels=1"]
    assert call("study", "problem=wind", *arguments, "hydra.run.dir=run") == 0
    (file,) = tmp_path.glob("run/*/study.json")
    assert len(json.loads(file.read_text())["error_bars"]) == 12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "idle", "best", "norm"),
    [("interface", 0.57206, 0.56983, 0.020137), ("burgers", 0.008312, 0.006291, 0.829)],
)
def test_the_examples_meet_their_reference_values(name, idle, best, norm):
    assert (
        call("gradient", f"problem={name}", "hydra.run.dir=idle")
        == call("train", f"problem={name}", "hydra.run.dir=best")
        == 0
    )
    found = result("idle")["objective"], result("best")["objective"], result("best")["control_norm"]
    assert found == pytest.approx((idle, best, norm), rel=0.005)


@pytest.mark.slow
def test_cookies_meets_the_benchmark():
    assert runpy.run_path(str(ROOT / "docs/examples/cookies.py"))["main"](levels=4) == pytest.approx(
        0.0642024, rel=0.005
    )


@pytest.mark.parametrize("members", ["'k/*.npy'", "'all.npy'", "['k/0.npy', 'k/1.npy', 'k/2.npy']"])
def test_an_ensemble_of_files_and_given_data(tmp_path, members):
    domain, fields = ouu.unit_box(2, 2), random(3, 9, 9) / 2
    (tmp_path / "k").mkdir()
    np.save("all.npy", fields.numpy())
    for k, field in enumerate(fields):
        np.save(f"k/{k}.npy", field.numpy())
    overrides = [
        f'+problem.random.k="Ensemble({members})"',
        "+problem.given={load:x,price:2.0,pair:[0,3]}",
        "problem.equation.diffusion='exp(k)'",
        "problem.equation.source='control + load + pair[1]'",
        "problem.loss={function:'price * u * load', points:[[0.5,0.5]]}",
    ]
    assert call("gradient", "problem=matern05", *SMALL, *overrides, "hydra.run.dir=run") == 0
    problem = ouu.Problem(
        domain,
        random={"k": ouu.Ensemble(fields.flatten(1))},
        equation=ouu.Equation(lambda k: k.exp(), source=lambda control, x: control + x[..., 0] + 3),
        target=square,
        loss=lambda u, mesh: mesh.probe(u, [(0.5, 0.5)])[:, 0],
    )
    assert result("run")["objective"] == pytest.approx(ouu.estimate(problem, bump, 1e-3).objective, rel=1e-3)
    assert f"{tmp_path}/" in (tmp_path / "run" / "config.yaml").read_text().split("Ensemble")[1].split(")")[0]


def test_a_fields_mean_is_a_formula_with_or_without_quotes(tmp_path, capsys):
    def run(name, distribution):
        arguments = ["problem=wind", "problem.levels=2", f'problem.random.k="{distribution}"']
        return call("gradient", *arguments, f"hydra.run.dir={tmp_path / name}")

    assert run("plain", "Matern(1.5, mean=log(2) * x)") == run("quoted", "Matern(1.5, mean='log(2) * x')") == 0
    assert result(tmp_path / "plain")["objective"] == result(tmp_path / "quoted")["objective"]
    assert run("variance", "Matern(variance=log(2))") != 0
    assert "Write log(2) as a number" in capsys.readouterr().err
