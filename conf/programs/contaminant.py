"""Nine sinks clean up five random sources of a contaminant in a random wind, after Kouri and Surowiec."""

import math

import torch
from torch import pi

import ouu_torch as ouu

# For each source, the ranges of its height, x₀, width along x, y₀, and width along y.
SOURCES = torch.tensor(
    [
        [(1.5, 2.5), (0.45, 0.55), (0.03, 0.07), (0.25, 0.35), (0.04, 0.12)],
        [(1.2, 1.8), (0.75, 0.85), (0.02, 0.04), (0.55, 0.65), (0.01, 0.05)],
        [(1.5, 1.9), (0.40, 0.60), (0.01, 0.05), (0.50, 0.70), (0.02, 0.04)],
        [(1.2, 2.6), (0.05, 0.35), (0.02, 0.04), (0.45, 0.65), (0.02, 0.04)],
        [(1.1, 1.5), (0.85, 0.95), (0.015, 0.025), (0.45, 0.55), (0.01, 0.03)],
    ],
    dtype=torch.float64,
)
LENGTH = 1 / 16


def diffusion(x, xi):
    i = torch.arange(10).to(x)
    n = ((i + 1) / 2).floor()
    weights = math.sqrt(3 * math.sqrt(pi) * LENGTH) * torch.where(
        i == 0, 0.5**0.5, torch.exp(-((n * pi * LENGTH) ** 2) / 8)
    )
    angles = n * pi * x[:, 0, :1]
    modes = weights * torch.where((i % 2 == 1) | (i == 0), angles.cos(), angles.sin())
    return 0.5 + 2 * torch.exp(modes @ xi.T - modes.abs().sum(-1, keepdim=True))


def source(x, control, plumes):
    total = -control
    for height, x0, width, y0, depth in plumes.T.reshape(5, 5, -1):
        total = total + height * torch.exp(-(((x[..., 0] - x0) / width) ** 2 + ((x[..., 1] - y0) / depth) ** 2) / 2)
    return total


def sink(*centre):
    return lambda x: torch.exp(-(x - x.new_tensor(centre)).square().sum(-1) / (2 * 0.05**2))


def problem(levels=4, risk=None):
    return ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=16, levels=levels),
        random={
            "b": ouu.Uniform(5, 10),
            "c": ouu.Uniform(0, 5),
            "xi": ouu.Uniform(-1, 1, size=10),
            "plumes": ouu.Uniform(*SOURCES.reshape(25, 2).T),
        },
        equation=ouu.Equation(
            diffusion=diffusion,
            velocity=lambda x, b, c: (b - c * x[..., 0], c * x[..., 1]),
            source=source,
            flux={"right": 0.0},
        ),
        actuator=ouu.Basis([sink(x, y) for y in (0.25, 0.5, 0.75) for x in (0.25, 0.5, 0.75)]),
        loss=lambda u, mesh: 1e5 * mesh.squared_norm(u) / 2,
        cost=lambda control: control.sum(),
        alpha=0,
        bounds=(0, 1),
        risk=risk,
    )


def cvar():
    return problem(risk=ouu.CVaR(0.9))
