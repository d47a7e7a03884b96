"""The problems behind stored/format2/release. This file runs under release 0.2.0 too, which wrote those samples."""

import format1_cases
import torch
from format1_cases import one_fine_mesh, square
from format2_cases import general

import ouu_torch as ouu

MILD = {"nu": 0.5, "variance": 0.3, "correlation_length": 0.5}
BORES = ([(0.2, 0.3), (0.7, 0.2), (0.5, 0.6)], [0.8, -0.5, 0.1])


def heads(u, mesh):
    return mesh.probe(u, [(0.4, 0.5), (0.6, 0.6)])


def paper(**options):
    return ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(**MILD), square, **options)


def wells(**options):
    return ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=6, levels=2),
        random={"k": ouu.Matern(1.5, 0.1, 0.5)},
        equation=ouu.Equation(diffusion=lambda k: k.exp(), source=lambda control: -control, dirichlet=1.0),
        actuator=ouu.Wells([(0.3, 0.4), (0.7, 0.7)], radius=0.05),
        cost=lambda control: control.sum(),
        alpha=0,
        bounds=(0, 5),
        **options,
    )


def mixed(**options):
    """A series, a vector and a number, in the terms and in a loss."""
    series = ouu.Series(lambda x: torch.cat([x, 3 * x.prod(1, keepdim=True)], 1), ouu.Normal(0.0, 0.3))
    equation = ouu.Equation(
        diffusion=lambda s, v: (s.exp(), 1 + v[..., 0] ** 2),
        source=lambda control, f: f + control,
        flux={"right": lambda u, v: v[..., 1] - u},
        dirichlet={"left": lambda f: f / 10},
    )
    return ouu.Problem(
        ouu.unit_box(2, 2),
        random={"s": series, "v": ouu.Normal(0.0, 0.3, size=2), "f": ouu.Uniform(1, 2)},
        equation=equation,
        target=square,
        loss=lambda u, mesh, control, f, s: f * mesh.integrate(u * s + control * u / 100),
        **options,
    )


def boundary():
    equation = ouu.Equation(lambda k: k.exp(), flux={"left": lambda control: control})
    return ouu.Problem(
        ouu.unit_box(2, 2), random={"k": ouu.Matern()}, equation=equation, actuator=ouu.OnBoundary("left"), target=0.1
    )


def layers():
    conditioned = ouu.Problem(ouu.unit_box(2, 3), ouu.Matern(**MILD, measurements=BORES), square)
    chance = ouu.Constraint(heads, 0.8, probability=0.9)
    return torch.nn.ModuleDict(
        {
            "paper": ouu.ExpectedLoss(paper(), samples=4, **ouu.PAPER),
            "circulant": ouu.ExpectedLoss(paper(risk=ouu.CVaR(0.8)), samples=4, sampler="circulant"),
            "cvar": ouu.ExpectedLoss(paper(risk=ouu.CVaR(0.8), dirichlet={"left": 1.0}), samples=4),
            "conditioned": ouu.ExpectedLoss(conditioned, samples=2),
            "state": ouu.ExpectedState(paper(dirichlet={"left": 1.0}), samples=2),
            "mixed": ouu.ExpectedLoss(mixed(actuator=ouu.PerCell()), samples=2),
            "boundary": ouu.ExpectedLoss(boundary(), samples=2),
            "function": ouu.Expectation(paper(), lambda u, mesh: mesh.squared_norm(u), samples=2),
            "nodal": ouu.Expectation(general(), lambda u, mesh: u**2, nodal=True, samples=2),
            "chance": ouu.Expectation(wells(), chance, samples=16),
            "beneath": ouu.ExpectedLoss(one_fine_mesh(), samples=2),
            "field": ouu.RandomField(conditioned.domain, conditioned.field),
        }
    )


RUNS = {
    "paper": lambda **options: ouu.minimize(paper(), 1e-4, **ouu.PAPER, **options),
    "circulant": lambda **options: ouu.minimize(paper(), 1e-4, sampler="circulant", **options),
    "cvar": lambda **options: ouu.minimize(paper(risk=ouu.CVaR(0.8)), 1e-3, **options),
    "sparse": lambda **options: ouu.minimize(paper(sparsity=1e-3, actuator=ouu.PerCell()), 1e-4, **options),
    "chance": lambda **options: ouu.minimize(
        wells(constraints=[ouu.Constraint(heads, 0.8, probability=0.9)]), 0.1, **options
    ),
    "mixed": lambda **options: ouu.minimize(mixed(alpha=1e-2), 3e-4, **options),
    "levels": lambda **options: ouu.minimize(paper(), 3e-4, max_levels=4, **options),
    "gradient": lambda **options: ouu.estimate(mixed(), 1.0, 1e-4, **options),
    "gradient of a risk": lambda **options: ouu.estimate(paper(risk=ouu.MeanVariance(5.0)), 5.0, 3e-5, **options),
    # These were begun by release 0.1.0, and stored again by 0.2.0.
    **{f"{name} of format 1": run for name, run in format1_cases.RUNS.items()},
}
