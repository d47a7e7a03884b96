"""Gradients, fluxes, tensors and lines in configs."""

import pytest
from commands import call, result

BASIN = """defaults: [base, _self_]
levels: 1
domain: {box: [[0, 1000], [0, 1000]], cells: [20, 20]}
random: {k: "Matern(nu=1.5, variance=0.1, correlation_length=500)"}
equation:
  diffusion: 100 * exp(k)
  source: 0.001 + control
  flux: {left: 0, right: 0, top: 0, bottom: 0}
  reaction: %s
target: null
alpha: 0
control: 0.0
loss: %s
"""
SQUARE = """defaults: [base, _self_]
levels: 2
equation: {diffusion: [[3, 1], [1, 2]], dirichlet: x + 2 * y, reaction: "grad_u[0] * grad_u[1] - 2"}
target: null
alpha: 0
control: 0.0
constraints:
  left: {function: outflow, over: left}
  weighted: {function: outflow * y, over: [left, bottom]}
  along: {function: u, over: top}
  half: {function: "grad_u[1]**2", over: x < 0.5}
  line: {function: "grad_u[0] * y", over: x == 0.25}
  slope: {function: "grad_u[1] + u", points: [[0.5, 0.5]]}
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(config, *overrides):
        (tmp_path / "problem").mkdir(exist_ok=True)
        (tmp_path / "problem" / "own.yaml").write_text(config)
        return call("gradient", "--config-dir", tmp_path, "problem=own", "hydra.run.dir=run", *overrides)

    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.parametrize(
    ("term", "goal"),
    [
        ("(500 < x < 550) * 0.02 * (u - 10)",) * 2,
        ("(500 <= x <= 550) * 0.02 * (u - 10)",) * 2,
        ("(500 < x < 550) * exp(k) * y * (u - 10) / 1e4",) * 2,
        ("{500 < x < 550: exp(k) * (u - 10)}", "{function: exp(k) * (u - 10), over: 500 < x < 550}"),
        ("{x == 500: exp(k) * (u - 10)}", "{function: exp(k) * (u - 10), over: x == 500}"),
        ("{x == 500: exp(k) * (u - 10)}", "{function: outflow, over: x == 500}"),
    ],
)
def test_a_river_that_drains_a_closed_basin_takes_all_of_the_recharge(run, term, goal):
    assert run(BASIN % (term, goal), "estimator.tolerance=1") == 0
    assert result("run")["objective"] == pytest.approx(1000, rel=1e-9)


def test_a_lake_takes_all_of_the_recharge_too(run):
    text = BASIN % ("null", "{function: outflow, over: 500 < x < 550}")
    assert run(text, "problem.equation.fixed={500 < x < 550: 10}", "estimator.tolerance=1") == 0
    assert result("run")["objective"] == pytest.approx(1000, rel=1e-9)


def test_a_tensor_a_gradient_and_outflows(run):
    """u = x + 2y, and a ∇u = (5, 5)."""
    assert run(SQUARE) == 0
    *integrals, (at_point,) = (own["value"] for own in result("run")["constraints"])
    assert [*integrals, at_point] == pytest.approx([5, 2.5, 2.5, 2, 0.5, 3.5])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("problem.loss=outflow", "needs a part"),
        ("problem.loss=grad_u", "as in grad_u[0]"),
        ("problem.loss='grad_u[2]'", "cannot use grad_u[2]"),
        ("problem.loss={function:outflow,over:'x<0.5'}", "takes 'outflow'"),
        ("problem.loss={function:u,over:west}", "names the part 'west'"),
        ("problem.loss={function:u,over:left,points:[[0,0]]}", "both points and over"),
    ],
)
def test_errors_name_their_cause(run, capsys, override, message):
    assert run(SQUARE, override) == 2
    assert message in capsys.readouterr().err
