"""One sparse factorisation, solved for many right-hand sides at once.

SuperLU takes them a column at a time. Here the rows that do not wait for each other form a level,
which is one sparse product for all columns, and the few rows at the top are one dense product.
"""

from copy import copy
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csc_matrix, csr_matrix, diags, identity, tril, triu
from scipy.sparse.linalg import splu

# A dense product is about this many times faster for each cell.
_DENSE_GAIN = 3
# In cells: what a level costs beside its arithmetic.
_LEVEL_COST = 20_000

Columns = NDArray[np.floating[Any]]


class ManySolves:
    def __init__(self, matrix: csc_matrix) -> None:
        """Raises RuntimeError if it is singular."""
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        lower, upper = factors.L.tocsr(), factors.U.tocsr()
        levels, top = _levels(csr_matrix(abs(tril(lower, -1)) + abs(triu(upper, 1)).T))
        order = np.concatenate([*levels, top])
        lower, upper = lower[order][:, order], upper[order][:, order]
        self._into, self._out_of = np.argsort(factors.perm_r)[order], np.argsort(order)
        self._out_of = self._out_of[factors.perm_c]
        edges = np.cumsum([0, *map(len, levels)]).tolist()
        spans = [*map(slice, edges[:-1], edges[1:])]
        self._top, count = slice(edges[-1], None), edges[-1]
        self._inverse = np.linalg.inv(
            lower[count:, count:].toarray() @ upper[count:, count:].toarray()
        )
        own, is_sparse = identity(len(order)), diags(1.0 * (np.arange(len(order)) < count))
        forward = csr_matrix(own - tril(lower, -1) @ is_sparse)
        backward = csr_matrix(diags(1 / upper.diagonal()) @ (own - triu(upper, 1)))
        self._forward = [(rows, forward[rows]) for rows in [*spans[1:], self._top]]
        self._backward = [(rows, backward[rows]) for rows in reversed(spans)]

    def in_precision(self, real: DTypeLike) -> "ManySolves":
        other = copy(self)
        other._inverse = self._inverse.astype(real)
        other._forward = [(rows, each.astype(real)) for rows, each in self._forward]
        other._backward = [(rows, each.astype(real)) for rows, each in self._backward]
        return other

    def __call__(self, columns: Columns) -> Columns:
        found = columns.take(self._into, 0)
        for rows, matrix in self._forward:
            found[rows] = matrix @ found
        found[self._top] = self._inverse @ found[self._top]
        for rows, matrix in self._backward:
            found[rows] = matrix @ found
        return np.asarray(found.take(self._out_of, 0))


def _levels(waits_for: csr_matrix) -> tuple[list[NDArray[np.intp]], NDArray[np.intp]]:
    """And the rows that are left for the top."""
    is_left, levels = np.ones(waits_for.shape[0], bool), []
    while is_left.sum() ** 2 > _DENSE_GAIN * waits_for.nnz + _LEVEL_COST:
        levels.append((is_left & (waits_for @ is_left == 0)).nonzero()[0])
        is_left[levels[-1]] = False
    return levels, is_left.nonzero()[0]
