"""The paper's problem at any size, and references that share no code with the package."""

import numpy as np
import scipy.special
import torch

import ouu_torch as ouu
from ouu_torch.discretization.levels import discretize
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import statement_of
from ouu_torch.runs.run import Run


def square(points):
    return ((points - 0.5).abs() <= 0.25).all(-1).double()


def bump(points):
    return 5 * (1 - torch.cos(2 * torch.pi * points)).prod(-1)


def problem(levels=3, *, dim=2, field=None, target=square, **options):
    return ouu.Problem(ouu.unit_box(dim, levels), ouu.Matern(**(field or {})), target, **options)


def random(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def matern(points, nu, length=1.0):
    """The correlation matrix, from the Bessel function."""
    distance = np.linalg.norm((points[:, None] - points) / np.asarray(length), axis=-1)
    if nu == np.inf:
        return np.exp(-(distance**2) / 2)
    x = np.sqrt(2 * nu) * np.where(distance > 0, distance, 1)
    return np.where(distance > 0, 2 ** (1 - nu) / scipy.special.gamma(nu) * x**nu * scipy.special.kv(nu, x), 1)


def skfem_mesh(points, cells):
    import skfem

    kind = {1: skfem.MeshLine1, 2: skfem.MeshTri1, 3: skfem.MeshTet1}[points.shape[1]]
    return kind(np.ascontiguousarray(np.asarray(points).T), np.ascontiguousarray(np.asarray(cells).T))


def skfem_matrices(points, cells, coefficient=None):
    """Stiffness and mass by scikit-fem, and the boundary's nodes."""
    import skfem
    from skfem.helpers import dot, grad

    mesh = skfem_mesh(points, cells)
    basis = skfem.Basis(mesh, mesh.elem())
    a = 1.0 if coefficient is None else np.asarray(coefficient)[:, None]
    stiffness = skfem.BilinearForm(lambda u, v, _: a * dot(grad(u), grad(v))).assemble(basis)
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
    return stiffness, mass, mesh.boundary_nodes()


def l2(result, values):
    _, mass, _ = skfem_matrices(result.points.numpy(), result.cells.numpy())
    return float(values.numpy() @ mass @ values.numpy()) ** 0.5


def slope(x, y):
    return np.polyfit(np.log(x), np.log(y), 1)[0]


def sample_objective(task, control, counts, **options):
    """The internal objective, on frozen samples."""
    run = Run(statement_of(task), Options.parse({"device": "cpu", **options}))
    run.start_sampling("always")
    return SampleObjective(run.program, run.sampler, control[None], counts)


def program(task, **options):
    """The internal one, without preintegration or importance sampling."""
    return Run(statement_of(task), Options.parse({"device": "cpu", **options})).plain_program


def discretization(task):
    return discretize(statement_of(task).forward.setting)


def l2_error(domain, state, solution):
    """Between nodal values and a function, by scikit-fem's quadrature."""
    import skfem

    mesh = skfem_mesh(domain.points.numpy(), domain.cells.numpy())
    basis = skfem.Basis(mesh, mesh.elem(), intorder=4)
    square = skfem.Functional(lambda w: (w["u"] - solution(torch.tensor(np.moveaxis(w.x, 0, -1))).numpy()) ** 2)
    return square.assemble(basis, u=basis.interpolate(state.numpy())) ** 0.5
