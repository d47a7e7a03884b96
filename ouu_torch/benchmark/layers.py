"""The layers: their overhead, a batch of problems, and `Solve` beside torch-fem."""

import importlib.util
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.benchmark import small_layer
from ouu_torch.benchmark.release import CHECKOUT, ask, release, worker_in
from ouu_torch.benchmark.timing import seconds, table

_BATCH, _ROUNDS = 32, 6


def overhead() -> None:
    rows = []
    with release() as folder, worker_in(CHECKOUT, small_layer) as ours, worker_in(folder, small_layer) as theirs:
        if ours is None or theirs is None:
            return
        for samples in ("the same", "new at each pass"):
            new, old = map(min, zip(*((ask(ours, samples), ask(theirs, samples)) for _ in range(_ROUNDS)), strict=True))
            rows.append({"samples": samples, "ms": 1e3 * new, "0.2.0: ms": 1e3 * old, "0.2.0 / ours": old / new})
    table("A forward and backward pass of ExpectedLoss on 17² nodes", rows)


def batches() -> None:
    table(f"A forward and backward pass of ExpectedLoss for {_BATCH} problems", [_batch(levels) for levels in (3, 5)])


def against_torch_fem() -> None:
    if not importlib.util.find_spec("torchfem"):
        print("torch-fem is left out: install it with `pip install torch-fem`.")
        return
    rows = [_beside_torch_fem(levels, batch) for levels in (4, 5, 6) for batch in (1, _BATCH)]
    table("Solve and its gradient by the coefficient", rows)


def _batch(levels: int) -> dict[str, Any]:
    domain = ouu.unit_box(2, levels)
    z, data = (own.requires_grad_() for own in _random(2, _BATCH, len(domain.points)))
    equation = ouu.Equation(diffusion=lambda k: k.exp(), source=lambda control, load: control + load)
    general = ouu.Problem(
        domain, random={"k": ouu.Matern()}, given={"load": data[0].detach()}, equation=equation, target=0.1
    )
    short, given = ouu.ExpectedLoss(ouu.Problem(domain, ouu.Matern(), 0.1)), ouu.ExpectedLoss(general)

    def work(layer: ouu.ExpectedLoss, name: str, values: Tensor) -> Callable[[], None]:
        return lambda: layer(z, **{name: values}).sum().backward()

    row: dict[str, Any] = {"nodes": f"{domain.shape[0]}²"}
    for kind, values in {"": data.detach(), ", with their gradients": data}.items():
        targets, sources, loads = seconds(
            work(short, "target", values), work(short, "source", values), work(given, "load", values)
        )
        row |= {
            f"targets{kind}: ms": 1e3 * targets,
            f"`source=` / targets{kind}": sources / targets,
            f"given / targets{kind}": loads / targets,
        }
    return row


def _beside_torch_fem(levels: int, batch: int) -> dict[str, Any]:
    domain = ouu.unit_box(2, levels)
    coefficient = (_random(batch, len(domain.cells)) + 0.5).requires_grad_()
    solve, source = ouu.Solve(domain), torch.ones(len(domain.points), dtype=torch.float64)

    def ours() -> Tensor:
        return torch.autograd.grad(solve(coefficient, source).square().sum(), coefficient)[0]

    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)  # torch-fem computes in it.
    try:
        theirs = _torch_fem(domain, coefficient, torch.func.grad(solve.mesh.integrate)(source))
        difference = float((ours() - theirs()).norm() / ours().norm())
        own, other = seconds(ours, theirs)
    finally:
        torch.set_default_dtype(before)
    times = {"ms": 1e3 * own, "torch-fem: ms": 1e3 * other, "torch-fem / ours": other / own}
    return {"nodes": f"{domain.shape[0]}²", "batch": batch, **times, "the gradients differ by": f"{difference:.0e}"}


def _torch_fem(domain: ouu.Domain, coefficients: Tensor, load: Tensor) -> Callable[[], Tensor]:
    """The same gradient on the same triangles, from one model that is built beforehand. It takes no batch."""
    import torchfem

    points, cells = domain.points, domain.cells
    sides = points[cells[:, 1:]] - points[cells[:, :1]]
    cells = torch.where(sides.det()[:, None] > 0, cells, cells.flip(1)).long()
    model = torchfem.PlanarHeat(points, cells, torchfem.materials.IsotropicConductivity2D(1.0))
    model.constraints[((points == 0) | (points == 1)).any(-1)] = True
    model.heat_flux = load[:, None]

    def gradient(coefficient: Tensor) -> Tensor:
        own = coefficient.detach().requires_grad_()
        model.material = torchfem.materials.IsotropicConductivity2D(own)
        state, *_ = model.solve(method="direct", differentiable_parameters=own)
        return torch.autograd.grad(state.square().sum(), own)[0]

    return lambda: torch.stack([gradient(own) for own in coefficients])


def _random(*shape: int) -> Tensor:
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
