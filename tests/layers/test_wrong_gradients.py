"""A layer's gradient is that of the value it returned, or else there is a message."""

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import ouu_torch as ouu

DOMAIN = ouu.unit_box(2, 2)


def ones():
    return torch.ones(len(DOMAIN.points), dtype=torch.float64, requires_grad=True)


def parameter(value):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


@pytest.mark.parametrize("reentrant", [False, True])
def test_resampling_under_a_checkpoint_is_refused(reentrant):
    layer = ouu.ExpectedState(ouu.Problem(DOMAIN, ouu.Matern(variance=1.0), 0.1), estimator="mc", samples=1)

    def block(z, resamples):
        if resamples:
            layer.resample()
        return layer(z).square().sum()

    plain, checkpointed = ones(), ones()
    block(plain, False).backward()
    checkpoint(block, checkpointed, False, use_reentrant=reentrant).backward()
    torch.testing.assert_close(checkpointed.grad, plain.grad)
    with pytest.raises(ouu.InputError, match="outside the checkpointed function"):
        checkpoint(block, ones(), True, use_reentrant=reentrant).backward()


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight, self.dropout = parameter(0.5), nn.Dropout(0.5)

    def forward(self, k):
        return (k + self.weight * self.dropout(k)).exp()


@pytest.mark.own_device
def test_dropout_in_a_term_is_refused():
    with torch.random.fork_rng(), pytest.warns(ouu.InputWarning, match="two values"):
        problem = ouu.Problem(DOMAIN, random={"k": ouu.Matern()}, equation=ouu.Equation(diffusion=Noisy()), target=0.1)
    with torch.random.fork_rng(), pytest.raises(ouu.InputError, match="other values in the backward pass"):
        ouu.ExpectedLoss(problem, memory=0)(ones()).backward()


def test_a_function_that_changes_before_the_backward_pass_is_refused():
    weight = [1.0]
    layer = ouu.Expectation(ouu.Problem(DOMAIN, ouu.Matern()), lambda u, mesh: weight[0] * mesh.squared_norm(u))
    value = layer(ones())
    weight[0] = 2.0
    with pytest.raises(ouu.InputError, match="other values in the backward pass"):
        value.backward()


@pytest.mark.parametrize("kind", ["Solve", "ExpectedState"])
def test_a_change_in_place_does_not_open_the_way_to_wrong_third_derivatives(kind):
    equation, z = ouu.Equation(diffusion=lambda k: k.exp(), reaction=lambda u: 50 * u**3), ones()
    if kind == "Solve":
        u = ouu.Solve(DOMAIN, equation=equation)(k=0 * z.detach(), control=z)
    else:
        u = ouu.ExpectedState(ouu.Problem(DOMAIN, random={"k": ouu.Matern()}, equation=equation), samples=1)(z)
    u -= 0.1
    for _ in range(2):
        (u,) = torch.autograd.grad(u.square().sum(), z, create_graph=True)
    with pytest.raises(ouu.InputError, match="no third derivatives"):
        u.sum().backward()


class Spread(ouu.Risk):
    def __init__(self, weight):
        self.weight = weight

    def regret(self, excess):
        return excess + self.weight * excess**2


class Captured(ouu.Risk):
    def __init__(self, weight):
        self.get = lambda: weight

    def regret(self, excess):
        return excess + self.get() * excess**2


class Decay(ouu.Covariance):
    rate = None

    def correlation(self, lags):
        return (-self.rate.to(lags) * lags.norm(dim=-1)).exp()


def _decay(rate):
    return type("Learnt", (Decay,), {"rate": rate})()


def _general(p, random=None, **terms):
    terms = {"diffusion": lambda k: k.exp()} | terms
    return ouu.Problem(DOMAIN, random=random or {"k": ouu.Normal(0, 0.3)}, equation=ouu.Equation(**terms), target=0.1)


def _paper(field=None, **given):
    return ouu.Problem(DOMAIN, field or ouu.Matern(), **{"target": 0.1} | given)


PLACES = {
    "Basis": lambda p: _paper(actuator=ouu.Basis([lambda x: p * x[:, 0], 1.0])),
    "Basis data": lambda p: _paper(actuator=ouu.Basis([p, 1.0])),
    "wells": lambda p: _paper(actuator=ouu.Wells([(p, 0.5)], 0.2)),
    "radius": lambda p: _paper(actuator=ouu.Wells([(0.5, 0.5)], p)),
    "Normal": lambda p: _general(p, {"k": ouu.Normal([p, 0.0], 0.3)}, diffusion=lambda k: k.sum(-1).exp()),
    "Uniform": lambda p: _general(p, {"k": ouu.Uniform(0.0, p)}),
    "cut": lambda p: _general(p, {"k": ouu.Normal(0, 1, cut=p)}),
    "Series": lambda p: _general(p, {"k": ouu.Series(lambda x: p * x, ouu.Normal())}),
    "Risk": lambda p: _paper(risk=Spread(p)),
    "captured by a Risk": lambda p: _paper(risk=Captured(p)),
    "MeanVariance": lambda p: _paper(risk=ouu.MeanVariance(p)),
    "CVaR": lambda p: _paper(risk=ouu.CVaR(p)),
    "mesh": lambda p: ouu.Problem(ouu.mesh_domain((p * DOMAIN.points, DOMAIN.cells)), ouu.Matern(), 0.1),
    "box": lambda p: ouu.Problem(ouu.box([(0, p), (0, 1)], cells=4, levels=2), ouu.Matern(), 0.1),
    "variance": lambda p: _paper(ouu.Matern(variance=p)),
    "length": lambda p: _paper(ouu.Matern(correlation_length=[p, 1.0])),
    "nu": lambda p: _paper(ouu.Matern(nu=p)),
    "mean": lambda p: _paper(ouu.Matern(mean=lambda x: p * x[:, 0])),
    "Stationary": lambda p: _paper(ouu.Stationary(lambda lags: (-p.to(lags) * lags.norm(dim=-1)).exp())),
    "Covariance": lambda p: _paper(_decay(p)),
    "measurements": lambda p: _paper(ouu.Matern(measurements=([(0.5, 0.5)], [p]))),
    "target": lambda p: _paper(target=lambda x: p * x[:, 0]),
    "source": lambda p: _paper(source=lambda x: p * x[:, 0]),
    "dirichlet": lambda p: _paper(dirichlet={"left": p}),
    "alpha": lambda p: _paper(alpha=p),
    "sparsity": lambda p: _paper(sparsity=p),
    "clamp": lambda p: _paper(coefficient_bounds=(p, 9.0)),
    "cost": lambda p: _paper(cost=lambda control: p * control.sum()),
    "loss": lambda p: _paper(loss=lambda u, mesh: p * mesh.integrate(u)),
    "probe": lambda p: _paper(loss=lambda u, mesh: mesh.probe(u, [(p, 0.5)]).sum(-1)),
    "velocity": lambda p: _general(p, velocity=(p, 1.0)),
    "velocity of x": lambda p: _general(p, velocity=lambda x: (p * x[..., 0], x[..., 1])),
    "tensor": lambda p: _general(p, diffusion=((1.0, p), (p, 1.0))),
    "flux": lambda p: _general(p, flux={"left": p}),
    "gain": lambda p: _general(p, source=lambda control: p * control),
    "factor": lambda p: _general(p, {"k": ouu.Matern()}, diffusion=lambda k: p * k.exp()),
    "zone": lambda p: _general(p, reaction={(lambda x: x[:, 0] < 0.5): lambda u: p * u**3}),
}


@pytest.mark.parametrize("place", PLACES)
def test_no_tensor_is_silently_frozen(place):
    learnt = parameter(0.6)
    try:
        problem = PLACES[place](learnt)
        ouu.ExpectedLoss(problem, samples=4)(
            torch.ones(len(problem.points), dtype=torch.float64).requires_grad_()
        ).backward()
    except (ouu.InputError, ouu.InputWarning):
        return
    assert learnt.grad is not None
    assert learnt.grad != 0
