"""A level's mesh, as a user's function sees it."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.calculus import Calculus, Faces
from ouu_torch.discretization.mass import squared_norm
from ouu_torch.errors import InputError, check_integer, check_type
from ouu_torch.model.space import reciprocal
from ouu_torch.nests import as_float64, tensors_in
from ouu_torch.statement.domain import meshes_of
from ouu_torch.statement.parts import GivenPart, as_part
from ouu_torch.transforms import transformable

Outflow = Callable[[Faces], Tensor]
"""Gives ∫ q φ_i (..., nodes) for the density q of the flow out through some faces."""


class Received(NamedTuple):
    """A `state` as a function got it, and what only its equation can say of it."""

    state: Tensor
    outflow: Outflow | None = None
    stress: Callable[[], Tensor] | None = None
    compliance: Callable[[], Tensor] | None = None


class LevelMesh:
    """Integrals, gradients and point values on one level's mesh. They mean the same on every level.

    Losses, constraints and simulators receive one as `mesh`, and `Solve.mesh` is one. All methods are differentiable,
    and take any leading axes. Make one yourself only to try a function by hand.

    Args:
        problem: a `Problem` or a `Domain`.
        level: 0 for the coarsest mesh, or −1 for the finest.
        like: a tensor with the wanted device and dtype.

    Attributes:
        points: this level's nodes, (nodes, d).

    Raises:
        InputError: from a method, if the values belong to another mesh.

    Example:
        >>> mesh = ouu.LevelMesh(ouu.unit_box(2, 2), -1, torch.empty(0))
        >>> u = mesh.points[:, 0]
        >>> mesh.integrate(u), mesh.integrate(u, over="right"), mesh.probe(u, [(0.3, 0.5)])
        (tensor(0.5000), tensor(1.), tensor([0.3000]))
    """

    def __init__(self, problem: Any, level: int, like: Tensor) -> None:
        hierarchy = meshes_of(getattr(problem, "domain", problem)).hierarchy
        if check_integer("level", level, -len(hierarchy)) >= len(hierarchy):
            raise InputError(f"`level` must be below the domain's {len(hierarchy)} levels, not {level}.")
        self._attach(Calculus(hierarchy), level % len(hierarchy), like)

    @property
    def cells(self) -> Tensor:
        """This level's simplices, (cells, d + 1). So v[..., mesh.cells].mean(-1) is a nodal v on the cells."""
        self._gave_cell_values = True
        return upload(self._mesh.cells.copy(), self.points.device)

    def integrate(self, values: Tensor, over: GivenPart | None = None) -> Tensor:
        """∫ v (...), for v at the nodes (..., nodes) or on the cells (..., cells).

        `over` is a zone, a part of the boundary or an inner line. By default it is the whole domain.
        """
        if over is None and not self._is_on_cells(values):
            return (values * self._lumped.to(values.device)).sum(-1)
        return self._integral(values, over)

    @transformable
    def squared_norm(self, values: Tensor) -> Tensor:
        """∫ v² over the domain (...), for v at the nodes or on the cells."""
        if self._is_on_cells(values):
            return self.integrate(values.square())
        return squared_norm(self._calculus.masses[self._level], values)

    @transformable
    def gradient(self, u: Tensor) -> Tensor:
        """∇u on the cells (..., cells, d), for u at the nodes (..., nodes)."""
        check_type("u", u, Tensor, "torch.ones(len(mesh.points))")
        if u.shape[-1:] != self._lumped.shape:
            raise InputError(
                f"gradient() takes values at this level's {len(self._lumped)} nodes, not the shape {tuple(u.shape)}."
            )
        self._gave_cell_values = self._gave_derivatives = True
        return self._calculus.gradient(self._level).vector(u).unflatten(-1, (self._mesh.dim, -1)).mT

    def outflow(self, u: Tensor, part: GivenPart, nodal: bool = False) -> Tensor:
        """−∫ diffusion ∇u·n over a `part` of the boundary (...), or what an inner line or a fixed zone takes out.

        It comes from the equation's residual, so that all outflows balance the sources to rounding. With `nodal` it is
        the density (..., nodes), which is 0 off the part. It needs the equation that u solves, so u must be the state
        just as a loss or a constraint received it.
        """
        outflow = self._of_equation("outflow", u, "an equation", "Here, integrate mesh.gradient(u).")
        self._gave_derivatives = True
        faces = self._calculus.faces("part", as_part(part))
        by_node = outflow(faces)
        if not nodal:
            return by_node.sum(-1)
        return by_node * upload(reciprocal(torch.from_numpy(faces.nodal_weights[self._level])), u.device, u.dtype)

    def stress(self, u: Tensor) -> Tensor:
        """σ on the cells (..., d, d, cells), for an elastic body's displacement u just as it was received.

        In a plane, it leaves out any stress across that.
        """
        self._gave_cell_values = self._gave_derivatives = True
        return self._of_equation("stress", u, "an Elasticity")()

    def compliance(self, u: Tensor) -> Tensor:
        """The work f·u (...) of all forces and tractions, for a body's displacement u just as it was received."""
        return self._of_equation("compliance", u, "an Elasticity")()

    @transformable
    def probe(self, values: Tensor, points: Tensor | Sequence[Sequence[float]] | str | Path) -> Tensor:
        """v at fixed `points` (m, d), or at those of a table: (..., m), for v at the nodes or on the cells."""
        points = self._calculus.places(points) if isinstance(points, str | Path) else points
        points = (
            points
            if isinstance(points, Tensor)
            else as_float64(points if tensors_in(points) else np.array(points, dtype=float))
        )
        if points.requires_grad:
            raise InputError("The `points` of a probe have no gradient. Detach them.")
        return self._calculus.probe(self._level, points, self._is_on_cells(values)).vector(values)

    @transformable
    def restrict(self, finest: Tensor) -> Tensor:
        """Nodal values of the finest mesh (..., finest nodes) at this level's nodes."""
        hierarchy = self._calculus.hierarchy
        if finest.shape[-1:] != (nodes := len(hierarchy.finest.mesh.points),):
            raise InputError(f"restrict() takes values at the finest mesh's {nodes} nodes, not {tuple(finest.shape)}.")
        for transfer in reversed(hierarchy.transfers[self._level :]):
            finest = transfer.injection.vector(finest)
        return finest

    @transformable
    def _integral(self, values: Tensor, over: GivenPart | None) -> Tensor:
        on_cells, region = (
            self._is_on_cells(values),
            self._calculus.region("over", None if over is None else as_part(over)),
        )
        return region.integral(self._level, on_cells).vector(self._floating(values))[..., 0]

    def _of_equation(self, name: str, u: Tensor, kind: str, otherwise: str = "") -> Callable[..., Tensor]:
        offered = [own for own in self._received if getattr(own, name) is not None]
        for own in offered:
            if own.state is u:
                return getattr(own, name)
        remedy = "Scale or index its result instead." if offered else otherwise
        raise InputError(
            f"{name}() needs the equation that u solves, so it takes only the state of {kind}, just as a loss, a "
            f"constraint or an expectation received it. {remedy}"
        )

    def _attach(self, calculus: Calculus, level: int, like: Tensor) -> None:
        self._calculus, self._level, self._mesh = calculus, level, calculus.hierarchy.meshes[level]
        self.points = torch.tensor(self._mesh.points).to(like)
        self._lumped = calculus.lumped_mass(level).to(like)
        self._received: Sequence[Received] = ()
        self._gave_cell_values = self._gave_derivatives = False

    def _floating(self, values: Tensor) -> Tensor:
        return values if values.is_floating_point() else values.to(self.points.dtype)

    def _is_on_cells(self, values: Tensor) -> bool:
        check_type("values", values, Tensor, "torch.ones(len(mesh.points))")
        nodes, cells = len(self._lumped), len(self._mesh.cells)
        if values.shape[-1:] not in ((nodes,), (cells,)):
            is_vector = values.shape[-2:] == (cells, self._mesh.dim)
            remedy = (
                "Take a component, or sum." if is_vector else "Bring data from the finest mesh with mesh.restrict()."
            )
            if values.shape[-self._mesh.dim :].numel() == nodes:
                remedy = f"Flatten the grid with values.flatten({-self._mesh.dim})."
            raise InputError(
                f"This level has {nodes} nodes and {cells} cells, but the values have the shape {tuple(values.shape)}. "
                f"{remedy}"
            )
        if nodes == cells and self._gave_cell_values:
            raise InputError(
                f"Level {self._level} has {nodes} nodes and as many cells, so values on the two cannot be told apart. "
                "Start from another mesh."
            )
        return values.shape[-1] != nodes


class ReceivedMesh(LevelMesh):
    """The one that a model hands to a user's function."""

    def __init__(self, calculus: Calculus, level: int, like: Tensor) -> None:
        self._attach(calculus, level, like)

    @property
    def gave_derivatives(self) -> bool:
        """Whether the function has asked for a gradient or an outflow."""
        return self._gave_derivatives

    def for_call(self, *received: Received) -> "ReceivedMesh":
        """A copy for one call, which has `received` these states."""
        mesh = ReceivedMesh.__new__(ReceivedMesh)
        vars(mesh).update(vars(self), _received=received, points=self.points.clone())
        return mesh


class ReceivedMeshes:
    """Those of all levels, on the device and in the dtype of `like`."""

    def __init__(self, calculus: Calculus, like: Tensor) -> None:
        self._calculus, self._like = calculus, like
        self._meshes: dict[int, ReceivedMesh] = {}

    def __getitem__(self, level: int) -> ReceivedMesh:
        if level not in self._meshes:
            self._meshes[level] = ReceivedMesh(self._calculus, level, self._like)
        return self._meshes[level]
