"""Products with a batch of matrices in one pass over the mesh, on the CPU and without a graph."""

import numpy as np
import scipy.sparse
from torch import Tensor

from ouu_torch.native.kernel import Kernel
from ouu_torch.native.lanes import WIDTH, empty_array, flat, full, like, load_first, store_first


def laplacian_product(
    incidence: scipy.sparse.csr_array, edges: np.ndarray, weights: Tensor, skew: Tensor | None, u: Tensor
) -> Tensor:
    """Σ_j c_ij (u_i − u_j), for u (..., n, B), w and s (edges, B), and the `incidence` Dᵀ of the `edges`."""
    image = empty_array(*u.shape)
    graph = (incidence.indptr, incidence.indices, incidence.data, edges)
    arrays = (flat(weights), np.empty(0) if skew is None else flat(skew), flat(u), image.ravel())
    nodes, samples = u.shape[-2:]
    _product.parallel(nodes, *graph, *arrays, u.shape[:-2].numel(), samples, grain=1 + 8192 // samples)
    return like(image, u)


def weight_cotangents(edges: np.ndarray, left: Tensor, right: Tensor) -> Tensor:
    """−(left_i − left_j)(right_i − right_j) on the `edges`, for two (..., n, B) of one shape."""
    nodes, samples = left.shape[-2:]
    image = empty_array(*left.shape[:-2], len(edges), samples)
    arrays, blocks = (flat(left), flat(right), image.ravel()), left.shape[:-2].numel()
    _cotangents.parallel(len(edges), edges, *arrays, blocks, nodes, samples, grain=1 + 32768 // samples)
    return like(image, left)


@Kernel
def _cotangents(
    begin: int,
    end: int,
    edges: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    image: np.ndarray,
    blocks: int,
    nodes: int,
    samples: int,
) -> None:
    zero = full(0.0)
    for block in range(blocks):
        for edge in range(begin, end):
            for sample in range(0, samples, WIDTH):
                rest = samples - sample
                i = (block * nodes + edges[edge, 0]) * samples + sample
                j = (block * nodes + edges[edge, 1]) * samples + sample
                of_left = load_first(left, j, rest, zero) - load_first(left, i, rest, zero)
                of_right = load_first(right, i, rest, zero) - load_first(right, j, rest, zero)
                store_first(image, (block * len(edges) + edge) * samples + sample, rest, of_left * of_right)


@Kernel
def _product(
    begin: int,
    end: int,
    starts: np.ndarray,
    own_edges: np.ndarray,
    signs: np.ndarray,
    edges: np.ndarray,
    weights: np.ndarray,
    skew: np.ndarray,
    u: np.ndarray,
    image: np.ndarray,
    blocks: int,
    samples: int,
) -> None:
    zero, nodes = full(0.0), len(starts) - 1
    for block in range(blocks):
        for node in range(begin, end):
            for sample in range(0, samples, WIDTH):
                rest, origin = samples - sample, block * nodes * samples + sample
                here, total = load_first(u, origin + node * samples, rest, zero), zero
                for k in range(starts[node], starts[node + 1]):
                    edge = own_edges[k]
                    coupling = load_first(weights, edge * samples + sample, rest, zero)
                    if len(skew):
                        coupling += full(signs[k]) * load_first(skew, edge * samples + sample, rest, zero)
                    other = edges[edge, 0] + edges[edge, 1] - node
                    total += coupling * (here - load_first(u, origin + other * samples, rest, zero))
                store_first(image, origin + node * samples, rest, total)
