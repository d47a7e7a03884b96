"""The levels of multigrid: prolongations P, and the fixed maps from a matrix A to Pᵀ A P."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.geometry.transfer import Refinement
from ouu_torch.solvers.graph import Graph
from ouu_torch.sparse import SparseMap

_DIRECT_NODES = 130  # A level with at most this many free nodes is the last, and is inverted as a dense matrix.


class Coarsening:
    """From one graph to the next. The rows of P sum to one, so Pᵀ A P is again of the form (w, s, d).

    With G = D P and E = |D| P, it is Gᵀ diag(w) G + Eᵀ diag(s) G, and d is lumped to Pᵀ d.
    Under refinement, Gᵀ diag(w) G is the stiffness matrix of the averaged coefficient.
    """

    def __init__(
        self, fine: Graph, prolongation: scipy.sparse.csr_array, fixed: np.ndarray, advective: bool, nested: bool
    ) -> None:
        self.nested = nested
        self.prolongation = SparseMap(fine.mask.matrix @ prolongation @ scipy.sparse.diags_array(1.0 * ~fixed))
        first, second = prolongation[fine.edges[:, 0]], prolongation[fine.edges[:, 1]]
        differences, ends = first - second, first + second
        terms = [_products(differences, differences, fixed)]
        if advective:
            terms += [_products(ends, differences, fixed), _products(differences, ends, fixed)]
        pairs = np.unique(np.concatenate([np.unique(term.pairs) for term in terms]))
        self.coarse = Graph(np.stack(np.divmod(pairs, len(fixed)), axis=1), fixed)

        def to_couplings(term: _Products) -> scipy.sparse.csr_array:
            places = (np.searchsorted(pairs, term.pairs), term.edges)
            return scipy.sparse.csr_array((-term.values, places), (len(pairs), len(fine.edges)))

        self._weights = SparseMap(to_couplings(terms[0]))
        if advective:
            forward, backward = to_couplings(terms[1]), to_couplings(terms[2])
            self._weights_of_skew = SparseMap((forward + backward) / 2)
            self._skew = SparseMap((forward - backward) / 2)

    def restrict(self, matrices: Matrices) -> Matrices:
        weights = self._weights(matrices.weights)
        diagonal = None if matrices.diagonal is None else self.prolongation.T(matrices.diagonal)
        if matrices.skew is None:
            return Matrices(weights, None, diagonal)
        return Matrices(weights + self._weights_of_skew(matrices.skew), self._skew(matrices.skew), diagonal)


def coarsenings(graph: Graph, stiffness: Stiffness, advective: bool) -> list[Coarsening]:
    """From `graph`, that of `stiffness`, down its coarser meshes, and then by aggregation until a level is small."""
    steps: list[Coarsening] = []
    while len(graph.free) > _DIRECT_NODES and stiffness.coarser is not None and stiffness.transfer is not None:
        fixed = stiffness.coarser.fixed
        prolongation = _grounded(stiffness.transfer.prolongation.matrix, graph.fixed, fixed)
        steps.append(Coarsening(graph, prolongation, fixed, advective, isinstance(stiffness.transfer, Refinement)))
        graph, stiffness = steps[-1].coarse, stiffness.coarser
    while len(graph.free) > _DIRECT_NODES:
        prolongation, fixed = _aggregation(graph)
        steps.append(Coarsening(graph, prolongation, fixed, advective, nested=False))
        graph = steps[-1].coarse
    return steps


class _Products(NamedTuple):
    edges: np.ndarray  # e
    pairs: np.ndarray  # I · coarse nodes + J
    values: np.ndarray


def _products(left: scipy.sparse.csr_array, right: scipy.sparse.csr_array, fixed: np.ndarray) -> _Products:
    """All left[e, I] · right[e, J] with I < J, unless both are `fixed`."""
    entries = left.tocoo()
    partners = right[entries.row].tocoo()
    first, second = entries.col[partners.row], partners.col
    kept = (first < second) & ~(fixed[first] & fixed[second])
    entry = partners.row[kept]
    pairs = first[kept].astype(np.int64) * len(fixed) + second[kept]
    return _Products(entries.row[entry], pairs, entries.data[entry] * partners.data[kept])


def _grounded(
    prolongation: scipy.sparse.csr_array, fine_fixed: np.ndarray, coarse_fixed: np.ndarray
) -> scipy.sparse.csr_array:
    """P such that fixed nodes take nothing from free ones, with rows that sum to one."""
    entries = prolongation.tocoo()
    kept = ~fine_fixed[entries.row] | coarse_fixed[entries.col]
    places = (entries.row[kept], entries.col[kept])
    matrix = scipy.sparse.csr_array((entries.data[kept], places), entries.shape)
    return (scipy.sparse.diags_array(1 / matrix.sum(axis=1)) @ matrix).tocsr()


def _aggregation(graph: Graph) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """P, and the fixed coarse nodes. Each free node takes the mean of the aggregates of its neighbours and itself.

    Aggregate 0 holds the fixed nodes, and those that are joined to no free node, which smoothing solves.
    """
    size = len(graph.fixed)
    one_way = scipy.sparse.csr_array((np.ones(len(graph.edges)), tuple(graph.edges.T)), (size, size))
    neighbours = one_way + one_way.T + scipy.sparse.eye_array(size)
    free_neighbours = graph.mask.matrix @ neighbours @ graph.mask.matrix
    stars = np.split(free_neighbours.indices, free_neighbours.indptr[1:-1])
    roots, count = np.zeros(size, np.int64), 1
    for star in stars:
        if len(star) > 1 and not roots[star].any():
            roots[star] = count
            count += 1
    aggregates = roots.copy()
    for node in graph.free[roots[graph.free] == 0]:
        aggregates[node] = roots[stars[node]].max()
    members = SparseMap.from_rows(aggregates[:, None], 1.0, count).matrix
    fixed = np.arange(count) == 0
    return _grounded(neighbours @ members, graph.fixed, fixed), fixed
