"""Meshes as users have them, made by Gmsh."""

import contextlib
import functools
import tempfile
from pathlib import Path

import gmsh

_FOLDER = tempfile.TemporaryDirectory()


@contextlib.contextmanager
def _model(path, dim, size):
    gmsh.initialize(interruptible=False)
    try:
        for name, value in {"General.Terminal": 0, "Mesh.MeshSizeMin": size, "Mesh.MeshSizeMax": size}.items():
            gmsh.option.setNumber(name, value)
        yield gmsh.model.occ
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def _name(name, dim, low, high):
    """The entities of one dimension within a box."""
    found = gmsh.model.getEntitiesInBoundingBox(*(x - 1e-4 for x in low), *(x + 1e-4 for x in high), dim)
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in found], name=name)


@functools.cache
def plate(size):
    """(0, 2) × (0, 1) with a round `hole`, the zones `west` and `east`, the side `left`, a `river` and a `well`."""
    path = Path(_FOLDER.name, f"plate{size}.msh")
    with _model(path, 2, size) as shapes:
        west, _ = shapes.cut([(2, shapes.addRectangle(0, 0, 0, 1, 1))], [(2, shapes.addDisk(0.5, 0.5, 0, 0.2, 0.2))])
        river = shapes.addLine(shapes.addPoint(1.3, 0.2, 0), shapes.addPoint(1.5, 0.8, 0))
        shapes.fragment(west, [(2, shapes.addRectangle(1, 0, 0, 1, 1)), (1, river), (0, shapes.addPoint(1.8, 0.5, 0))])
        shapes.synchronize()
        _name("west", 2, (0, 0, 0), (1, 1, 0))
        _name("east", 2, (1, 0, 0), (2, 1, 0))
        _name("left", 1, (0, 0, 0), (0, 1, 0))
        _name("hole", 1, (0.3, 0.3, 0), (0.7, 0.7, 0))
        _name("river", 1, (1.3, 0.2, 0), (1.5, 0.8, 0))
        _name("well", 0, (1.8, 0.5, 0), (1.8, 0.5, 0))
    return path


@functools.cache
def block(size):
    """(0, 2) × (0, 1) × (0, ½) with a round `hole`, the zones `west` and `east`, and the side `left`."""
    path = Path(_FOLDER.name, f"block{size}.msh")
    with _model(path, 3, size) as shapes:
        drill = shapes.addCylinder(0.5, 0.5, -1, 0, 0, 2, 0.2)
        west, _ = shapes.cut([(3, shapes.addBox(0, 0, 0, 1, 1, 0.5))], [(3, drill)])
        shapes.fragment(west, [(3, shapes.addBox(1, 0, 0, 1, 1, 0.5))])
        shapes.synchronize()
        _name("west", 3, (0, 0, 0), (1, 1, 0.5))
        _name("east", 3, (1, 0, 0), (2, 1, 0.5))
        _name("left", 2, (0, 0, 0), (0, 1, 0.5))
        _name("hole", 2, (0.3, 0.3, 0), (0.7, 0.7, 0.5))
    return path
