"""Water cools an aluminium plate that hot air heats: the Stefan–Boltzmann example of Sandia's ROL.

The plate (0, 5) × (½, 1) lies on the channel (1, 5) × (0, ½). The controls are the water's speed, and the temperature
of a coolant below it. Two of the source's inputs are random here, and the others are at their means.
"""

import numpy as np
import torch

import ouu_torch as ouu

WATER = (-0.515821909, 5.98648176e-3, -7.4500206e-6)  # Polynomials in u that fit ROL's tables of conductivities.
ALUMINIUM = (154.718602, 0.585530972, -1.38546003e-3, 1.32736986e-6, -4.78761764e-10)


def graded(low, high, cells):
    """Finer towards both ends."""
    return low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, cells + 1))) / 2


def mesh():
    x = np.concatenate([graded(0, 1, 3)[:-1], graded(1, 5, 12)])
    y = np.concatenate([graded(0, 0.5, 12)[:-1], graded(0.5, 1, 3)])
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    corners = np.arange(len(points)).reshape(len(x), len(y))[:-1, :-1].ravel()
    cells = np.concatenate([corners[:, None] + np.array(own) for own in ((0, len(y), len(y) + 1), (0, len(y) + 1, 1))])
    centres = points[cells].mean(axis=1)
    used, cells = np.unique(cells[(centres[:, 0] > 1) | (centres[:, 1] > 0.5)], return_inverse=True)
    return points[used], cells.reshape(-1, 3)


def conductivity(x, u):
    water, aluminium = (sum(factor * u**k for k, factor in enumerate(own)) for own in (WATER, ALUMINIUM))
    return torch.where(x[..., 1] > 0.5, aluminium.clamp(min=100), water.clamp(min=0.1))


def flow(x, peak, speed):
    """Its profile is a hat, whose top is at the height `peak`."""
    return -speed * torch.minimum(x[..., 1] / peak, (0.5 - x[..., 1]) / (0.5 - peak)).relu()


def from_air(u, air, transfer):
    return 0.09 * 5.67e-8 * (air**4 - u**4) + transfer * (air - u)


def plate(x):
    return x[..., 1] > 0.5


def bottom(x):
    return x[..., 1] < 1e-9


def overheating(u, mesh):
    return mesh.integrate((u - 363).relu() ** 2, over=plate) / 2.5 / 2


def effort(speed, coolant, weights):
    return 0.05 * speed[0] ** 2 + 0.05 * (weights["coolant"] * (coolant - 293) ** 2).sum() / 4


def problem(levels=4):
    flux = {
        bottom: lambda u, coolant: 440 * (coolant - u),
        lambda x: (x[..., 0] < 1 - 1e-9) & (x[..., 1] < 1 - 1e-9): lambda u, hot: from_air(u, hot, 40),
        lambda x: (x[..., 0] > 5 - 1e-9) & plate(x): lambda u: from_air(u, 293, 5),
        lambda x: (x[..., 0] > 5 - 1e-9) & ~plate(x): lambda u: from_air(u, 318.15, 440),
        lambda x: (x[..., 1] > 1 - 1e-9) | ((x[..., 0] - 1).abs() < 1e-9): 0.0,
    }
    return ouu.Problem(
        ouu.mesh_domain(mesh(), levels),
        random={"hot": ouu.Uniform(400, 600), "peak": ouu.Uniform(0.05, 0.45)},
        equation=ouu.Equation(diffusion=conductivity, velocity=(flow, 0.0), flux=flux, initial_state=350.0),
        actuator={"speed": ouu.Basis([1.0]), "coolant": ouu.OnBoundary(bottom)},
        bounds={"speed": (-100, 100), "coolant": (280, 370)},
        loss=overheating,
        cost=effort,
        alpha=0,
    )
