"""The problems behind the samples of format 2. Together they use every variance reduction and kind of input."""

import torch
from format1_cases import square

import ouu_torch as ouu


def rough(**options):
    return ouu.Problem(ouu.unit_box(2, 3), ouu.Matern(0.5, 2.0, 0.1), square, **options)


def general(**options):
    random = {"k": ouu.Matern(1.5, 0.2, 0.5), "wind": ouu.Uniform(1, 2)}
    equation = ouu.Equation(lambda k: k.exp(), velocity=lambda wind: (wind, 0.0), reaction=lambda u: u**3)
    return ouu.Problem(ouu.unit_box(2, 2), random=random, equation=equation, target=square, **options)


def layers():
    mild = ouu.Matern(0.5, 0.3, 0.5)
    flow = ouu.Problem(ouu.unit_box(2, 3), mild, square, dirichlet={"left": 1.0}, risk=ouu.CVaR(0.8))
    return torch.nn.ModuleDict(
        {
            "windows": ouu.ExpectedLoss(ouu.Problem(ouu.unit_box(2, 3), mild, square), samples=8, sampler="guided"),
            "spots": ouu.ExpectedLoss(rough(), samples=4, seed=3),
            "flow": ouu.ExpectedLoss(flow, samples=4),
            "general": ouu.ExpectedState(general(), samples=2),
        }
    )


RUNS = {
    "train": lambda **options: ouu.minimize(rough(), 1e-3, **options),
    "bounded": lambda **options: ouu.minimize(general(bounds=(0, 10)), 1e-4, **options),
    "gradient": lambda **options: ouu.estimate(rough(), 5.0, 1e-4, **options),
}
