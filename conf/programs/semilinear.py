"""A semilinear equation with a sparse, bounded control, after Milz and Ulbrich. It has 100 uniform inputs."""

import torch
from torch import pi

import ouu_torch as ouu


def series(term, coefficients):
    """Σ term(k, coefficient k) / k², one at a time to stay in the cache."""
    return sum(term(k, own) / k**2 for k, own in enumerate(coefficients.movedim(-1, 0), 1))


def diffusion(x, p, q):
    x, y = x.unbind(-1)
    pairs = torch.stack([p, q])
    left = series(lambda k, pq: 2.5 * torch.sin(4 * k * pi * pq[0] * x) * torch.sin(4 * k * pi * pq[1] * y), pairs)
    right = series(lambda k, q: 10 * q * torch.cos((10 + q) * x * y), q)
    return torch.where(x <= 0.5, left.exp(), 1.5 + right.abs())


def source(x, control, r, t):
    x, y = x.unbind(-1)
    gain = series(lambda k, r: 5 * r * torch.sin(2 * (4 + k) * r * x * y), r).clamp(min=1)
    k = torch.arange(1, 26).to(x)
    left = (5 * x * y * torch.cos(4 * pi * k * x) * torch.sin(4 * pi * k * y) / k**2) @ t.T
    right = (
        series(lambda k, t: (t * torch.cos(3 * pi * (x - k * t * y))).abs(), t) * (3 * y * torch.sin(3 * pi * y)).abs()
    )
    return gain * control + 1 + torch.where(x <= 0.75 + t[..., 0] / 2, left, right)


def problem(levels=4, spread=1.0):
    return ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=8, levels=levels),
        random={name: ouu.Uniform(-spread, spread, size=25) for name in "pqrt"},
        equation=ouu.Equation(diffusion=diffusion, reaction=lambda u: u**3, source=source),
        actuator=ouu.PerCell(),
        target=lambda x: 1 - 2 * ((x - 0.5).abs() < 0.25).all(-1).double(),
        alpha=1e-3,
        sparsity=0.00748,
        bounds=(-10, 10),
    )
