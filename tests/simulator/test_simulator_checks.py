"""Slips in a simulator that would give a wrong number, and controls in units of any size."""

import math
import warnings

import numpy as np
import pytest
import torch

import ouu_torch as ouu

RATE = {"rate": ouu.Uniform(0.5, 2)}


def problem(function, size=3, **options):
    return ouu.Problem(ouu.Simulator(function, size), random=RATE, **{"target": 1.0} | options)


MIXING = {
    "a number against a column": lambda control, rate: control[:, :1] * rate,
    "the same, summed": lambda control, rate: (control[:, :1] * rate).mean(-1),
    "a mean of the input": lambda control, rate: control * rate.mean(),
    "a maximum of the input": lambda control, rate: rate.max() * control.sum(-1),
    "a minimum of the input": lambda control, rate: rate.min() * control.sum(-1),
    "a norm of the control": lambda control, rate: control.norm() * rate,
}


@pytest.mark.parametrize("name", MIXING)
def test_mixing_samples_is_refused(name):
    with pytest.raises(ouu.InputError, match="must treat each sample alone"):
        ouu.estimate(problem(MIXING[name]), 1.0)


def test_drawing_random_numbers_is_refused():
    generator = torch.Generator().manual_seed(0)
    with pytest.raises(ouu.InputError, match="two results for the same arguments"):
        problem(lambda control, rate: control[:, 0] * rate + torch.randn(len(rate), generator=generator).to(rate))


class WrongAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 3 * x

    @staticmethod
    def backward(ctx, cotangent):
        return 2 * cotangent


HIDDEN = {
    "one number": lambda control, rate: rate * (control[:, :2].sum(-1) + 1e-2 * control[:, 2].detach()),
    "one factor": lambda control, rate: rate * (control * control.detach()).sum(-1),
    "an adjoint": lambda control, rate: rate * WrongAdjoint.apply(control).sum(-1),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_gradient_that_autograd_gets_wrong_is_reported(name):
    with pytest.warns(ouu.InputWarning, match="disagrees with its difference quotients"):
        ouu.estimate(problem(HIDDEN[name]), 1.0)


SOUND = {
    "kinks": lambda control, rate: rate * (control - 0.6).abs().amax(-1),
    "float32": lambda control, rate: rate.float() * control.float().exp().sum(-1),
    "a number without effect": lambda control, rate: rate * control[:, 0],
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_simulator_gets_no_warning(name):
    with warnings.catch_warnings(action="error"):
        assert ouu.estimate(problem(SOUND[name]), 1.0).converged


DOUBTS = {
    "another value in another batch": lambda: ouu.estimate(
        problem(lambda control, rate: rate * control[:, 0], loss=lambda u: (u - u.mean()) ** 2), 1.0
    ),
    "does not take `level`": lambda: ouu.Problem(ouu.Simulator(lambda control: control, 1, 3), target=0.0),
    "Did you mean 'rate'": lambda: problem(lambda rates, rate_=None: rates),
    "may be a maximum, a saddle": lambda: ouu.minimize(problem(lambda control, rate: rate * control.prod(-1))),
}


@pytest.mark.filterwarnings("ignore:No term takes")
@pytest.mark.parametrize("message", DOUBTS)
def test_doubts_are_voiced(message):
    with pytest.warns(ouu.InputWarning, match=message):
        DOUBTS[message]()


def test_a_slip_in_broadcasting_shows_the_shapes():
    with pytest.raises(RuntimeError, match=r"called with the shapes control \(5, 3\), rate \(5,\)"):
        problem(lambda control, rate: control * rate)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_control_in_any_unit(unit):
    """E (r·e − 3)² is least at e = 3 E r / E r², where E r = 1.25 and E r² = 1.75."""
    task = problem(lambda control, rate: rate * (control[:, 0] / unit).exp(), 1, target=3.0, alpha=0)
    assert ouu.minimize(task).control.item() / unit == pytest.approx(math.log(3 * 1.25 / 1.75), rel=5e-3)


def test_numbers_in_different_units():
    units = torch.tensor([1e-3, 1.0, 1e3], dtype=torch.float64)
    task = ouu.Problem(ouu.Simulator(lambda control: control / units.to(control), 3), target=2.0, alpha=0)
    assert np.allclose(ouu.minimize(task).control / units, 2, rtol=1e-3)


def test_a_first_step_far_beyond_the_optimum_is_shortened():
    """The loss is nearly straight at the start, so Newton's step is 1e8 times too long."""
    task = ouu.Problem(
        ouu.Simulator(lambda control: control[:, 0], 1), loss=lambda u: (1 + (u - 1e3) ** 2) ** 0.5, alpha=0
    )
    assert ouu.minimize(task, 1e-6).control.item() == pytest.approx(1e3, abs=1e-3)


def test_a_control_whose_hessian_has_a_high_rank():
    """The running sum of 200 numbers must follow a sine, which its differences do."""
    target = torch.linspace(0, 3, 200, dtype=torch.float64).sin()
    result = ouu.minimize(
        ouu.Problem(ouu.Simulator(lambda control: control.cumsum(-1), 200), target=target, alpha=0), 1e-8
    )
    assert torch.allclose(result.control, target.diff(prepend=target[:1]), atol=1e-6)
    assert result.evaluations < 15
