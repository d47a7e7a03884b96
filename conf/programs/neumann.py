"""A boundary value that is to give a wanted flux, after Van Barel and Vandewalle."""

import torch

import ouu_torch as ouu


def mismatch(u, mesh):
    """½‖k ∂u/∂n − sin πx‖² along the bottom. The outflow is −k ∂u/∂n."""
    inflow = -mesh.outflow(u, "bottom", nodal=True)
    return mesh.integrate((inflow - torch.sin(torch.pi * mesh.points[:, 0])) ** 2, over="bottom") / 2


def problem(levels=4, field=None):
    """`field` is log k above y = 1/4. Below, k is 1."""
    equation = ouu.Equation(
        diffusion=lambda x, g: torch.where(x[..., 1] > 0.25, g.exp(), 1.0),
        dirichlet={"bottom": lambda control: control},
    )
    return ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=8, levels=levels),
        random={"g": field or ouu.Matern(nu=0.5, variance=0.1, correlation_length=0.3)},
        equation=equation,
        actuator=ouu.OnBoundary("bottom"),
        loss=mismatch,
        alpha=1e-6,
    )
