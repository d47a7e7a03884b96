"""What a config's strings mean, whatever their characters, and from whichever directory."""

import os
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from commands import SMALL, call, result, spawn
from rasters import write_asc

from ouu_torch.app import output

TABLE = "x,y,K (m/s),Head (m)\n0,0,1,2\n1,0,1,2\n0,1,1,2\n1,1,1,2\n"
DECK = (
    "*Part, name=Plate\n*Node\n1, 0., 0.\n2, 1., 0.\n3, 0., 1.\n4, 1., 1.\n*Element, type=DC2D4\n1, 1, 2, 4, 3\n"
    "*Nset, nset={}\n1, 2\n*End Part\n*Assembly, name=Assembly\n*Instance, name=Plate-1, part=Plate\n*End Instance\n"
    "*End Assembly\n"
)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")


def objective(*overrides, folder="run"):
    """J of the gradient command, by default at the control 0."""
    assert call("gradient", *SMALL, "problem.control=0", *overrides, f"hydra.run.dir={folder}") == 0
    return result(folder)["objective"]


def resumes_from_elsewhere(folder="run"):
    folder, before = Path(folder).absolute(), result(folder)["objective"]
    os.chdir("..")
    return call("gradient", f"resume={folder}") == 0 and result(folder)["objective"] == pytest.approx(before)


@pytest.mark.parametrize("name", ["wells.csv", "höhe.csv", "a (1), b.csv", "[old] wells.csv", "x-y", "it's:2.txt"])
def test_a_path_and_a_column_may_hold_any_characters(name):
    Path(name).write_text(TABLE)
    assert objective(f"problem.target={name}:K (m/s)") == pytest.approx(1 / 2)
    assert resumes_from_elsewhere()


@pytest.mark.parametrize("target", ["2*sin(pi/2)", "'2*sin(pi/2)'", "max(2, x)", "2 * (x > -1)"])
def test_a_formula_needs_no_second_quotes(target):
    assert objective(f"problem.target={target}") == pytest.approx(2)


def test_nor_does_one_within_braces():
    overrides = ["problem.target={x < 0.5: max(2, (x)), x >= 0.5: 2^1}", "problem.loss={function: 1 + grad_u[0]}"]
    assert objective(*overrides) == pytest.approx(3)
    assert resumes_from_elsewhere()


def test_a_formula_wins_over_a_file_of_its_name():
    Path("x").write_text(TABLE)
    assert objective("problem.target=x") == pytest.approx(1 / 6)


@pytest.mark.parametrize(("name", "part"), [("Bottom", "Plate-1.Bottom"), ("Γ_N", "Γ_N"), ("a<b", "a<b")])
def test_a_part_may_have_any_name(name, part):
    Path("plate.inp").write_text(DECK.format(name), encoding="utf-8")
    objective("problem.domain.mesh=plate.inp", f"problem.no_flux={part}")
    assert any(part in str(use.values()) for use in result("run")["parts"])
    assert resumes_from_elsewhere()


@pytest.mark.parametrize("part", ["Plate-1.Γ", "Γ"])
def test_a_key_may_be_any_name(part):
    Path("plate.inp").write_text(DECK.format("Γ"), encoding="utf-8")
    overrides = ["problem.domain.mesh=plate.inp", "problem.target=0", f"++problem.dirichlet.{part}=1"]
    assert objective(*overrides) > 0.01
    assert resumes_from_elsewhere()


@pytest.mark.parametrize("name", ["lambda", "κ", "in"])
def test_an_input_may_have_a_name_that_python_reserves(name):
    """With u = 1 on the boundary and no source, the loss has the mean of the input."""
    terms = [
        f"+problem.random.{name}=Uniform(1,2)",
        f"problem.equation.diffusion={name}",
        "problem.equation.dirichlet=1",
    ]
    assert objective(*terms, "problem.target=null", f"problem.loss={name} * u") == pytest.approx(1.5, rel=0.02)


def test_a_program_is_resumed_with_its_own_files():
    Path("wells.csv").write_text(TABLE)
    Path("mine.py").write_text(
        "import ouu_torch as ouu\ndomain = ouu.unit_box(2, 2)\n"
        "problem = ouu.Problem(domain, ouu.Matern(), ouu.read_data('wells.csv', domain, 'Head'))\n"
    )
    assert objective("problem=mine.py") == pytest.approx(2)
    assert resumes_from_elsewhere()


def test_files_serve_in_formulas_and_tables_give_points():
    """Under a unit flux through blocks of 1 and 4, u is 5/8 and 1/8 at the two gauges."""
    write_asc(Path("k.asc"), [[1, 4], [1, 4]], 0.5)
    Path("gauges.csv").write_text("Name,x,y\nA,0,0.5\nB,0.5,0.5\n")
    overrides = [
        "problem.domain.mesh=k.asc",
        "+problem.data.K=k.asc",
        "problem.per_cell=true",
        "problem.equation.diffusion=2 * K",
        "problem.equation.flux={left: 2, top: 0, bottom: 0}",
        "problem.target=null",
        "problem.loss={function: u, points: gauges.csv}",
    ]
    assert objective(*overrides) == pytest.approx(5 / 8 + 1 / 8)
    assert resumes_from_elsewhere()


@pytest.mark.parametrize("law", ["{law:matern,measurements:wells.csv}", "Matern(measurements='wells.csv')"])
def test_a_remedy_names_a_key_that_works(law, capsys):
    Path("wells.csv").write_text("x,y,logK\n0.5,0.5,1\n0.5,0.5,2\n0.1,0.1,0\n")
    overrides = ["problem.equation.diffusion=exp(k)", f"+problem.random.k={law}"]
    assert call("gradient", *SMALL, *overrides) == 2
    message = capsys.readouterr().err
    assert "measurement_std" in message
    assert "problem.field" not in message
    if law.startswith("{"):
        key = re.search(r"\S*measurement_std", message)[0]
        assert objective(*overrides, f"{key}=0.5") > 0
        assert resumes_from_elsewhere()


@pytest.mark.parametrize("law", ["Series([x]," * 500 + "Normal()" + ")" * 500, "{law:" * 500 + "normal" + "}" * 500])
def test_a_deeply_nested_distribution_is_refused(law, capsys):
    assert call("gradient", *SMALL, "problem.equation.diffusion=exp(k)", f"+problem.random.k={law}") == 2
    assert "problem.random.k" in capsys.readouterr().err


def test_the_command_to_resume_can_be_pasted(monkeypatch, capsys):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(output, "write_result", full_disk)
        assert call("train", *SMALL, "hydra.run.dir=Läufe (alt)/it's [1]") == 1
    (argument,) = shlex.split(capsys.readouterr().err.rpartition("Continue with ")[2])
    assert call("train", argument) == 0
    assert result("Läufe (alt)/it's [1]")["converged"]


def test_each_output_file_is_replaced_whole():
    """A file that is written in place would write through a link."""
    assert call("train", *SMALL, "hydra.run.dir=run") == 0
    Path("other").write_text("kept")
    outputs = [path for path in Path("run").iterdir() if path.suffix in (".json", ".npz", ".vtu", ".png")]
    for path in outputs:
        path.unlink()
        path.symlink_to("../other")
    assert call("train", "resume=run") == 0
    assert Path("other").read_text() == "kept"
    assert len(outputs) > 4
    assert not any(path.is_symlink() for path in outputs)
    assert np.load("run/result.npz")["control"].any()


@pytest.mark.own_device
def test_the_summary_survives_a_code_page():
    Path("plate.inp").write_text(DECK.format("Γ_N"), encoding="utf-8")
    overrides = [*SMALL, "problem.domain.mesh=plate.inp", "problem.no_flux=Γ_N"]
    process = spawn("train", *overrides, cwd=".", env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
    summary, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    assert "Converged" in summary
    assert "_N" in summary
