"""One linear, one nonlinear and one time-dependent problem, and more, each with given data in its terms."""

import torch
from common import random

import ouu_torch as ouu

DOMAIN = ouu.box([(0, 1)], cells=3, levels=2)
NODES = len(DOMAIN.points)
TIME = ouu.Time(0.2, 2)


def _diffusion(k, rate):
    return (k + rate).exp()


def _source(control, load):
    return control + load


def equation(kind):
    terms = {"diffusion": _diffusion, "source": _source}
    cubic = {"reaction": lambda u: 30 * u**3}
    if kind == "cycle":
        first = ouu.Equation(**terms, reaction=lambda u, v: 20 * u * v)
        return {"a": first, "v": ouu.Equation(source=lambda a, load: 1 + 9 * a**2 + load)}
    if kind == "chain":
        return {"v": ouu.Equation(source=1.0), "a": ouu.Equation(**terms, velocity=lambda v, rate: (9 * v * rate,))}
    more = {
        "linear": {"dirichlet": {"left": lambda rate: rate}},
        "nonlinear": cubic
        | {"diffusion": lambda k, rate, u: (k + rate).exp() * (1 + u**2), "dirichlet": lambda rate: rate},
        "time": {"storage": 1.0, "initial_state": lambda load: load},
        "nonlinear time": cubic | {"storage": lambda rate: 1 + rate**2},
    }
    return ouu.Equation(**terms | more[kind])


def time_of(kind):
    return TIME if "time" in kind else None


def problem(kind, given=None, **goals):
    given = given or {"load": torch.zeros(NODES, dtype=torch.float64), "rate": 0.0}
    target = {"a": 0.1} if kind in ("cycle", "chain") else 0.1
    options = {"target": target, "alpha": 1e-2, "time": time_of(kind)} | goals
    return ouu.Problem(DOMAIN, random={"k": ouu.Matern(1.5, 0.2)}, given=given, equation=equation(kind), **options)


def arguments(*batch):
    """A control, a load and a rate."""
    return 2 + random(*batch, NODES), random(*batch, NODES, seed=1) / 2, 0.3 + random(*batch, seed=2) / 9


def function(layer, kind):
    """Of the `arguments`."""
    is_system = kind in ("cycle", "chain")
    if layer == "Solve":
        solve, k = ouu.Solve(DOMAIN, equation=equation(kind), time=time_of(kind)), random(NODES, seed=3) / 3

        def call(z, load, rate):
            return solve(control=z, load=load, rate=rate[..., None], k=k)
    else:
        squares = (lambda a, mesh: mesh.squared_norm(a)) if is_system else (lambda u, mesh: mesh.squared_norm(u))
        own = getattr(ouu, layer)(problem(kind), *[squares] * (layer == "Expectation"), samples=1, shifts=4)

        def call(z, load, rate):
            return own(z, load=load, rate=rate)

    return (lambda *x: call(*x)["a"]) if is_system and layer in ("Solve", "ExpectedState") else call
