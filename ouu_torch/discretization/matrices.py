"""A batch of matrices on the edges of one mesh."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.discretization.product import laplacian_product
from ouu_torch.discretization.stiffness import Pattern, Stiffness


class Matrices(NamedTuple):
    """(A u)_i = Σ_j c_ij (u_i − u_j) + d_i u_i, where the edge e = (i, j), i < j, has c_ij = w + s and c_ji = w − s.

    Any matrix with the mesh's pattern has this form. Diffusion gives w, advection s, and reaction d.
    """

    weights: Tensor  # w, (edges, B)
    skew: Tensor | None = None  # s, (edges, B); None if A is symmetric.
    diagonal: Tensor | None = None  # d, (n, B)
    positive: bool = False  # Whether w is that of a positive diffusion, and so semidefinite.

    @classmethod
    def of_diffusion(cls, stiffness: Stiffness, coefficient: Tensor) -> "Matrices":
        """K(a) for cell values a (E, B)."""
        return cls(stiffness.weights(coefficient), positive=True)

    @property
    def is_diffusion(self) -> bool:
        """Whether they are K(a), which is positive definite."""
        return self.positive and self.skew is None and self.diagonal is None

    @property
    def tensors(self) -> list[Tensor]:
        return [x for x in (self.weights, self.skew, self.diagonal) if x is not None]

    def apply(self, function: Callable[[Tensor], Tensor]) -> "Matrices":
        """With `function` applied to each of the tensors."""
        skew, diagonal = (None if x is None else function(x) for x in (self.skew, self.diagonal))
        return Matrices(function(self.weights), skew, diagonal, self.positive)

    def entries(self, pattern: Pattern) -> Tensor:
        """Their values (entries, B) among the free nodes."""
        values = pattern.of_weights(self.weights)
        if self.skew is not None:
            values = values + pattern.of_skew(self.skew)
        return values if self.diagonal is None else values + pattern.of_diagonal(self.diagonal)

    def multiply(self, stiffness: Stiffness, u: Tensor) -> Tensor:
        """A u, for u (..., n, B) or (..., n, 1)."""
        tensors = [u, *self.tensors]
        needs_graph = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
        is_plain = all(x.ndim == 2 for x in tensors[1:]) and all(x.shape[-1] == u.shape[-1] for x in tensors)
        if u.is_cpu and is_plain and not needs_graph:
            image = laplacian_product(stiffness.differences.T.matrix, stiffness.edges, self.weights, self.skew, u)
            return image if self.diagonal is None else image.addcmul_(self.diagonal, u)
        differences = stiffness.differences(u)
        image = stiffness.differences.T(self.weights * differences)
        if self.skew is not None:
            image = image + stiffness.ends.T(self.skew * differences)
        return image if self.diagonal is None else image + self.diagonal * u

    def transposed(self, stiffness: Stiffness) -> "Matrices":
        """Aᵀ has the opposite s. Its d makes up for what that takes from the diagonal."""
        if self.skew is None:
            return self
        change = 2 * stiffness.differences.T(self.skew)
        return Matrices(self.weights, -self.skew, change if self.diagonal is None else self.diagonal + change)

    def to_scipy(self, stiffness: Stiffness, sample: int = 0) -> scipy.sparse.csr_array:
        """One of them, on all nodes."""

        def diagonal(values: Tensor) -> scipy.sparse.dia_array:
            return scipy.sparse.diags_array(values[:, sample].detach().cpu().numpy().astype(np.float64))

        differences = stiffness.differences.matrix
        matrix = differences.T @ diagonal(self.weights) @ differences
        if self.skew is not None:
            matrix = matrix + stiffness.ends.matrix.T @ diagonal(self.skew) @ differences
        return (matrix if self.diagonal is None else matrix + diagonal(self.diagonal)).tocsr()
