"""Two problems without α whose controls take only the values 0 and their bounds, after Milz and Walter."""

import numpy as np
import scipy.optimize
import torch
from torch import pi

import ouu_torch as ouu


def frequency(i):
    """Of eigenfunction i of the covariance exp(−|s − t|) on (0, 1)."""
    phase = (i - 1) * pi / 2
    return scipy.optimize.brentq(lambda w: np.cos(w / 2 - phase) - w * np.sin(w / 2 - phase), (i - 1) * pi, i * pi)


def modes(points):
    """√(λ_i λ_k) φ_i(x) φ_k(y) for i, k ≤ 10."""
    omega = points.new_tensor([frequency(i) for i in range(1, 11)])
    is_odd = torch.arange(1, 11) % 2 == 1
    angles = omega * (points[..., None] - 0.5)
    squared_norms = 0.5 + torch.where(is_odd, 1, -1) * omega.sin() / (2 * omega)
    along = torch.where(is_odd, angles.cos(), angles.sin()) * (2 / (1 + omega**2) / squared_norms).sqrt()
    return (along[:, 0, :, None] * along[:, 1, None, :]).flatten(1)


def load(x):
    return 10 * torch.sin(2 * pi * x[..., 0] - x[..., 1]) * torch.cos(2 * pi * x[..., 1])


def target(x):
    return torch.sin(2 * pi * x).prod(-1) * torch.exp(2 * x[..., 0]) / 6


def _problem(levels, std, terms, **goals):
    return ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=8, levels=levels),
        random={"k": ouu.Series(modes, ouu.Normal(std=std, cut=3))},
        equation=ouu.Equation(diffusion=lambda k: k.exp(), **terms),
        actuator=ouu.PerCell(),
        target=target,
        alpha=0,
        **goals,
    )


def bang_bang(levels=4, std=1.0):
    return _problem(levels, std, {"source": lambda x, control: control + load(x)}, bounds=(-1, 1), sparsity=0.0075)


def bilinear(levels=4, std=1.0):
    terms = {"reaction": lambda u, control: control * u, "source": load}
    return _problem(levels, std, terms, bounds=(0, 1), sparsity=0.00055)
