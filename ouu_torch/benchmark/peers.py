"""Other packages' solvers. Each factors one matrix, given assembled, and solves twice with it."""

import importlib.util
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch

Work = Callable[[], Any]


def factor_superlu(matrix: Any) -> Any:
    return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def available(matrix: Any, load: np.ndarray, names: Collection[str] = ()) -> list[tuple[str, Work]]:
    """Each installed peer's name and work, once for each of its variants. No `names` means all."""
    peers = {"SuperLU": ("scipy", _superlu), "KLU": ("torch_sparse_solve", _klu)}
    peers |= {"CHOLMOD": ("cvxopt", _cholmod), "PyAMG": ("pyamg", _pyamg)}
    installed = {name: make for name, (module, make) in peers.items() if importlib.util.find_spec(module)}
    wanted = {name: make for name, make in installed.items() if not names or name in names}
    return [(name, work) for name, make in wanted.items() for work in make(matrix, load)]


def _superlu(matrix: Any, load: np.ndarray) -> list[Work]:
    def work() -> np.ndarray:
        factor = factor_superlu(matrix)
        return factor.solve(factor.solve(load))

    return [work]


def _klu(matrix: Any, load: np.ndarray) -> list[Work]:
    import torch_sparse_solve

    # The wrapper cannot keep a factor, so it is spared the second by getting both sides at once.
    entries = matrix.tocoo()
    indices = torch.tensor(np.stack([np.zeros_like(entries.row), entries.row, entries.col]))
    sparse = torch.sparse_coo_tensor(indices, entries.data, (1, *matrix.shape), check_invariants=True).coalesce()
    sides = torch.tensor(np.stack([load, load], axis=1))[None]
    return [lambda: torch_sparse_solve.solve(sparse, sides)]


def _cholmod(matrix: Any, load: np.ndarray) -> list[Work]:
    import cvxopt
    import cvxopt.cholmod

    entries = scipy.sparse.tril(matrix).tocoo()
    lower = cvxopt.spmatrix(entries.data, entries.row.tolist(), entries.col.tolist())

    def variant(supernodal: int) -> Work:
        cvxopt.cholmod.options["supernodal"] = supernodal
        analysis = cvxopt.cholmod.symbolic(lower)

        def work() -> None:
            cvxopt.cholmod.numeric(lower, analysis)
            side = cvxopt.matrix(load)
            cvxopt.cholmod.solve(analysis, side)
            cvxopt.cholmod.solve(analysis, side)

        return work

    is_dense = matrix.nnz > 6 * matrix.shape[0]  # In 3-D, the simplicial mode is far behind.
    return [variant(2)] if is_dense else [variant(0), variant(2)]


def _pyamg(matrix: Any, load: np.ndarray) -> list[Work]:
    import pyamg

    rows = scipy.sparse.csr_array(matrix)
    rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)

    def work() -> np.ndarray:
        hierarchy = pyamg.ruge_stuben_solver(rows)
        return hierarchy.solve(hierarchy.solve(load, tol=1e-8, accel="cg"), tol=1e-8, accel="cg")

    return [work]
