"""49 wells steer a semilinear equation under CVaR, after Luo, O'Leary-Roseberry, Chen and Ghattas."""

import numpy as np
import torch

import ouu_torch as ouu

COSINES, MODES = 32, 256  # Along each axis, and of the series. The modes left out have a variance of 0.003.
THETA = np.array([[1.25, 0.75], [0.75, 1.25]])


def cosines(x):
    """An orthonormal basis on (0, 1), and its derivatives: (n, COSINES) each."""
    waves = np.pi * np.arange(COSINES)
    scales = np.where(waves > 0, np.sqrt(2), 1.0)
    return scales * np.cos(waves * x[:, None]), -scales * waves * np.sin(waves * x[:, None])


def log_conductivity():
    """A⁻¹(white noise) for A = 5 − 0.1 ∇·Θ∇, as a series in A's eigenfunctions. Galerkin's method finds those."""
    points, weights = np.polynomial.legendre.leggauss(4 * COSINES)
    values, slopes = cosines((points + 1) / 2)
    mass, mixed, stiffness = (a.T * weights / 2 @ b for a, b in [(values, values), (slopes, values), (slopes, slopes)])
    diffusion = THETA[0, 0] * np.kron(stiffness, mass) + THETA[1, 1] * np.kron(mass, stiffness)
    diffusion += THETA[0, 1] * (np.kron(mixed, mixed.T) + np.kron(mixed.T, mixed))
    eigenvalues, vectors = np.linalg.eigh(5 * np.eye(COSINES**2) + 0.1 * diffusion)
    coefficients = vectors[:, :MODES] / eigenvalues[:MODES]
    coefficients *= np.sign(np.cos(np.arange(COSINES**2)) @ coefficients)  # The same signs on every machine.

    def modes(x):
        along_x, along_y = (cosines(axis)[0] for axis in x.numpy().T)
        return torch.from_numpy((along_x[:, :, None] * along_y[:, None]).reshape(len(x), -1) @ coefficients)

    return ouu.Series(modes, ouu.Normal())


def well(centre):
    return lambda x: torch.exp(-(x - centre).square().sum(-1) / 0.08**2) / (2 * torch.pi * 0.08**2)


def misfit(u, mesh):
    return mesh.squared_norm(u - torch.sin(2 * torch.pi * mesh.points).prod(-1))


def problem(levels=2):
    ticks = torch.linspace(0.1, 0.9, 7, dtype=torch.float64)
    return ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=16, levels=levels),
        random={"m": log_conductivity()},
        equation=ouu.Equation(diffusion=lambda m: torch.exp(m - 1), reaction=lambda u: u**3),
        actuator=ouu.Basis([well(centre) for centre in torch.cartesian_prod(ticks, ticks)]),
        loss=misfit,
        risk=ouu.CVaR(0.95),
        alpha=0,
        bounds=(-4, 4),
    )
