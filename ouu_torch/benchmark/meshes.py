"""Training on one fine mesh from Gmsh, beside a refined hierarchy of the same size."""

import tempfile
import time
from pathlib import Path

import ouu_torch as ouu
from ouu_torch.benchmark.timing import table

# The edge length of one fine mesh; that of a coarse one, with its levels; the field; and the tolerance.
_CASES = {
    "plate": (2, 0.0091, 0.079, 4, ouu.Matern(0.5, 0.1, 1.0), 3e-5),
    "bracket": (3, 0.0385, 0.175, 3, ouu.Matern(1.5, 0.1, 0.5, cells=16), 1e-4),
}


def _write_mesh(path: Path, dim: int, size: float) -> Path:
    """A plate with three holes, or an angle bracket with one."""
    import gmsh

    gmsh.initialize()
    for name, value in {"General.Terminal": 0, "Mesh.MeshSizeMin": size, "Mesh.MeshSizeMax": size}.items():
        gmsh.option.setNumber(name, value)
    shapes = gmsh.model.occ
    if dim == 2:
        holes = [(0.5, 0.5, 0.2), (1.2, 0.3, 0.12), (1.5, 0.7, 0.15)]
        shapes.cut([(2, shapes.addRectangle(0, 0, 0, 2, 1))], [(2, shapes.addDisk(x, y, 0, r, r)) for x, y, r in holes])
    else:
        angle, _ = shapes.fuse([(3, shapes.addBox(0, 0, 0, 2, 1, 0.5))], [(3, shapes.addBox(0, 0, 0, 0.5, 1, 1.2))])
        shapes.cut(angle, [(3, shapes.addCylinder(1.3, 0.5, -1, 0, 0, 3, 0.25))])
    shapes.synchronize()
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


def _train(path: Path, levels: int, field: ouu.Matern, tolerance: float) -> tuple[ouu.Problem, ouu.Optimum, float]:
    """The seconds include reading the mesh and building its levels."""
    started = time.perf_counter()
    problem = ouu.Problem(ouu.mesh_domain(path, levels), field, lambda x: (x[:, 0] - 1).abs() < 0.4)
    optimum = ouu.minimize(problem, tolerance, device="cpu")
    return problem, optimum, time.perf_counter() - started


def one_fine_mesh() -> None:
    rows = []
    for name, (dim, fine, coarse, levels, field, tolerance) in _CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            single, seed = (_write_mesh(Path(folder, f"{size}.msh"), dim, size) for size in (fine, coarse))
            _train(single, 1, field, 1e-1)  # Loads the kernels.
            _, refined, refined_seconds = _train(seed, levels, field, tolerance)
            problem, built, seconds = _train(single, 1, field, tolerance)
        check = ouu.estimate(problem, built, tolerance, estimator="qmc", seed=1, device="cpu")
        spread = (built.objective_rmse**2 + check.objective_rmse**2) ** 0.5
        rows.append(
            {
                "mesh": name,
                "nodes": len(built.points),
                "s": seconds,
                "bias": built.bias,
                "refined: nodes": len(refined.points),
                "refined: bias": refined.bias,
                "one mesh / refined": seconds / refined_seconds,
                "J − J by `qmc`, in error bars": (built.objective - check.objective) / spread,
            }
        )
    table("Training on one fine mesh, and on a refined coarse one", rows)
