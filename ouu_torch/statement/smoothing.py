"""Warn when interpolating between the cells of a grid changes the diffusion markedly."""

import math
import warnings
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputWarning
from ouu_torch.geometry.blocks import as_blocks
from ouu_torch.geometry.interpolate import substituted
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.statement.distributions import GaussianField, RandomInput
from ouu_torch.statement.probe import Probe
from ouu_torch.statement.residual import Terms
from ouu_torch.statement.terms import DataTerm, Lognormal, Pointwise, Term

_CELLS = 20_000
_LARGEST_FACTOR, _MEAN_FACTOR = 2.0, 1.15


@torch.no_grad()
def warn_if_smoothed(terms: Terms, inputs: dict[str, RandomInput], named: NamedMesh) -> None:
    """The diffusion is taken twice: as it is, and with one grid's values constant on its cells."""
    count = len(named.mesh.cells)
    for term in (member for whole in terms.diffusion for member in whole.members()):
        with substituted({}) as grids:
            _logarithm(term, inputs, _centroids(named, np.arange(min(count, 7))))
        for grid in grids:
            sites = _centroids(named, np.random.default_rng(0).permutation(count)[:_CELLS])
            evaluate = partial(_logarithm, term, inputs, sites)
            smooth = evaluate()
            with substituted({grid: as_blocks(grid)}):
                changes = (evaluate() - smooth).abs()
            changes = changes.nan_to_num(nan=math.inf, posinf=math.inf).amin(0).nan_to_num(posinf=0.0)
            if changes.max() > math.log(_LARGEST_FACTOR) or changes.mean(-1).max() > math.log(_MEAN_FACTOR):
                message = (
                    f"Interpolating between the cells of {grid.source} changes the diffusion by a factor of up to "
                    f"{float(changes.max().exp()):.3g}, so tight cells leak. If its values hold on whole cells, read "
                    "it with `per_cell`=True. If they are values at points, say so with `per_cell`=False."
                )
                warnings.warn(message, InputWarning, stacklevel=3)


def _centroids(named: NamedMesh, cells: np.ndarray) -> Sites:
    vertices = named.mesh.dim + 1
    return Sites(named, named.mesh.cells[cells], np.full((1, vertices), 1 / vertices), cells)


def _logarithm(term: Term, inputs: dict[str, RandomInput], sites: Sites) -> Tensor:
    """log |term| with each field at its mean: (states, components, sites).

    A made-up state may lie near some data, as u near the base in K (u − base). So a far larger one is tried too.
    """
    fields = {name: x for name, x in inputs.items() if name in term.depends and isinstance(x, GaussianField)}
    means = {name: field.mean.unchecked(sites).cpu() for name, field in fields.items()}
    if isinstance(term, DataTerm):
        return term.data.unchecked(sites).cpu().abs().log()[None, None]
    if isinstance(term, Lognormal):
        factor = 1.0 if term.factor is None else term.factor.unchecked(sites).cpu()
        return term.clamp(factor * means[term.field].exp()).abs().log()[None, None]
    if not isinstance(term, Pointwise):
        return torch.zeros(1, 1, len(sites))
    probe = Probe(sites.points, inputs)
    probe = probe.replaced({name: mean[:, None].expand(probe.shape) for name, mean in means.items()})

    def first_sample(values: Tensor) -> Tensor:
        return values.cpu().double().expand(probe.shape)[:, 0]

    states = [probe["u"], 1e6 * probe["u"]] if "u" in term.depends else [probe["u"]]
    values = [torch.stack(list(map(first_sample, term.values(probe.replaced({"u": u}))))) for u in states]
    return torch.stack(values).abs().log()
