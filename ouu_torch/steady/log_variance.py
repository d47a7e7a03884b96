"""How heavy the diffusion's lower tail is, as the variance of the lognormal that falls as fast."""

import math
from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.model.inputs import Variables
from ouu_torch.statement.distributions import Expansion, GaussianField
from ouu_torch.statement.probe import Probe
from ouu_torch.statement.terms import Lognormal, Pointwise

_Entry = TypeVar("_Entry")
_POINTS = 200
_NORMALS = (-4.0, -3.0, 0.0, 3.0, 4.0)  # One for each of a probe's samples.


@torch.no_grad()
def log_variance(problem: DiscreteProblem) -> float:
    """The largest over the diffusion's axes, zones and points, or 0 if a meets a lower bound within 3σ."""
    statement, variances, terms = problem.statement, [0.0], problem.statement.terms.diffusion
    for term in _diagonal(terms, statement.finest.mesh.dim):
        for member in term.members():
            if isinstance(member, Lognormal) and not _is_cut_off(problem, member):
                variances.append(statement.fields[member.field].distribution.variance)
            elif isinstance(member, Pointwise):
                variances.append(_probed(problem, member))
    return max(variances)


def _diagonal(entries: Sequence[_Entry], dim: int) -> Sequence[_Entry]:
    """Those of a full tensor that are on its diagonal, and otherwise all."""
    return entries[:: dim + 1] if len(entries) == dim**2 else entries


def _is_cut_off(problem: DiscreteProblem, term: Lognormal) -> bool:
    if term.clamp.lower is None:
        return False
    least_median = float(problem.term_tensors[-1][term]["values"].min())
    std = problem.statement.fields[term.field].distribution.variance ** 0.5
    return term.clamp.lower >= least_median * math.exp(-3 * std)


def _probed(problem: DiscreteProblem, term: Pointwise) -> float:
    """Σ_j s_j², where log a falls by s_j as the independent standard normal j goes from 3 to 4."""
    statement, centroids = problem.statement, problem.statement.finest.mesh.centroids
    cells = np.arange(0, len(centroids), 1 + len(centroids) // _POINTS)
    paths = {name: list(_paths(problem, name, cells)) for name in term.depends & statement.inputs.keys()}
    centre = Probe(centroids[cells], statement.inputs).replaced({name: own[0] for name, own in paths.items()})
    total = torch.zeros((), dtype=torch.float64, device="cpu")
    for name, (_, *varied) in paths.items():
        for path in varied:
            axes = [
                values.cpu().expand(centre.shape)
                for values in _diagonal(term.values(centre.replaced({name: path})), centroids.shape[1])
            ]
            logarithm = torch.stack(axes).log()
            fall = torch.maximum(logarithm[..., 1] - logarithm[..., 0], logarithm[..., 3] - logarithm[..., 4])
            total = total + fall.nan_to_num(0.0, 0.0, 0.0).relu() ** 2
    return round(float(total.max()), 9)


def _paths(problem: DiscreteProblem, name: str, cells: np.ndarray) -> Iterator[Tensor]:
    """An input as a term takes it: first at its mean, and then with each of its normals in turn at `_NORMALS`."""
    source = problem.statement.inputs[name]
    normals = torch.tensor(_NORMALS, dtype=torch.float64, device="cpu")
    if isinstance(source, GaussianField):
        mean = problem.field_mean(name)[-1].cpu()
        mean = mean[cells] if len(mean) > 1 else mean.expand(len(cells), 1)
        yield mean + 0 * normals
        yield mean + source.distribution.variance**0.5 * normals
    elif isinstance(source, Expansion):  # At each point, its modes add up to one normal.
        modes = source.modes_at(problem.statement.finest.mesh.centroids[cells]).cpu()
        offset, scale = source.variables.affine
        mean = (modes @ offset)[:, None]
        yield mean + 0 * normals
        yield mean + (modes * scale).norm(dim=1, keepdim=True) * source.variables.standard(normals)
    elif isinstance(source, Variables):
        offset, scale = source.affine
        for step in (0 * scale, *scale.diag()):
            values = offset + source.standard(normals)[:, None] * step
            yield values if source.is_vector else values[:, 0]
