"""Heat a plate so that it follows two bumps that circle and merge, in the spirit of Guth, Kaarnioja, Kuo, Schillings
and Sloan. The data was not checked against their paper.
"""

import torch

import ouu_torch as ouu


def diffusion(x, level, modes):
    j = torch.arange(1, 4).to(x)
    waves = j**-1.3 * torch.sin(j * torch.pi * x[..., :1]) * torch.sin(j * torch.pi * x[..., 1:])
    return 0.1 * level.exp() * (1 + (waves * modes).sum(-1) / 2)


def bumps(x, t):
    angle, radius = 4 * torch.pi * t**2, (1 - t**10) / 4
    offset = radius * torch.stack([angle.cos(), angle.sin()])
    return sum(10240 * (0.01 - (x - 0.5 - centre) ** 2).relu().prod(-1) for centre in (offset, -offset))


def final_error(u, mesh):
    """0.1 · ½‖u − g‖² at the end."""
    return 0.05 * mesh.squared_norm(u - bumps(mesh.points, mesh.points.new_ones(())))


def problem(levels=4, steps=64, random=None):
    """The control has a value at each node in each step."""
    equation = ouu.Equation(
        storage=1.0, diffusion=diffusion, initial_state=lambda x: torch.sin(2 * torch.pi * x).prod(-1)
    )
    return ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=8, levels=levels),
        time=ouu.Time(end=1.0, steps=steps),
        random=random or {"level": ouu.Uniform(-1, 1), "modes": ouu.Uniform(-1, 1, size=3)},
        equation=equation,
        actuator=ouu.Schedule(steps),
        target=bumps,
        final_loss=final_error,
        alpha=1e-3,
    )
