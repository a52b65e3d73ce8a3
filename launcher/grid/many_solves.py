"""One sparse factorisation, solved for many right-hand sides at once.

SuperLU takes them a column at a time. Here the rows that do not wait for each other form a level,
which is one sparse product for all columns, and the few rows at the top are one dense product.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csc_matrix, csr_matrix, diags, identity, tril, triu, vstack
from scipy.sparse.linalg import splu

from launcher.grid.case import Indices, Matrix

# A dense product is about this many times faster for each cell.
_DENSE_GAIN = 3
# In cells: what a level costs beside its arithmetic.
_LEVEL_COST = 20_000
# Up to so many rows, inverting the whole takes less time than planning the levels.
_MOST_DENSE = 300

Columns = NDArray[np.floating[Any]]
_Sweep = list[tuple[slice, csr_matrix]]


class Compensation(NamedTuple):
    """Each column's right-hand side gains, at a few places, `gains` times its solution there."""

    places: Indices  # by place and column
    gains: Columns  # by place, place and column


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
        self._top, count = slice(edges[-1], len(order)), edges[-1]
        self._inverse = np.linalg.inv(
            lower[count:, count:].toarray() @ upper[count:, count:].toarray()
        )
        own, is_sparse = identity(len(order)), diags(1.0 * (np.arange(len(order)) < count))
        forward = csr_matrix(own - tril(lower, -1) @ is_sparse)
        backward = csr_matrix(diags(1 / upper.diagonal()) @ (own - triu(upper, 1)))
        self._forward = [(rows, forward[rows]) for rows in [*spans[1:], self._top]]
        self._backward = [(rows, backward[rows]) for rows in reversed(spans)]
        # What each sweep makes of a unit vector is sparse: a path to the top of the factors' tree.
        paths_in = csr_matrix(_as_matrix(self._forward, len(order)).T)[np.argsort(self._into)]
        self._paths_in, self._at_top = paths_in[:, :count], paths_in[:, count:] @ self._inverse.T
        self._paths_out = _as_matrix(self._backward, len(order))[self._out_of]

    def in_precision(self, real: DTypeLike) -> "ManySolves":
        other = copy(self)
        other._inverse, other._at_top = self._inverse.astype(real), self._at_top.astype(real)
        other._forward = [(rows, each.astype(real)) for rows, each in self._forward]
        other._backward = [(rows, each.astype(real)) for rows, each in self._backward]
        return other

    def __call__(self, columns: Columns, compensation: Compensation | None = None) -> Columns:
        found = columns.take(self._into, 0)
        for rows, matrix in self._forward:
            found[rows] = matrix @ found
        found[self._top] = self._inverse @ found[self._top]
        if compensation:
            self._compensate(found, *compensation)
        for rows, matrix in self._backward:
            found[rows] = matrix @ found
        return np.asarray(found.take(self._out_of, 0))

    def cells(self, rows: Indices, columns: Indices) -> Matrix:
        """Of the inverse."""
        size, start = len(self._into), self._top.start
        wanted, order = np.unique(rows * size + columns, return_inverse=True)
        rows, columns = np.divmod(wanted, size)
        below = self._paths_out[:, :start][rows].multiply(self._paths_in[columns])
        at, top, weights = _entries(self._paths_out[:, start:], rows)
        above = np.bincount(at, weights * self._at_top[columns[at], top], len(rows))
        return np.asarray((below.sum(axis=1).A1 + above)[order])

    def _compensate(self, halfway: Columns, places: Indices, gains: Columns) -> None:
        """Between the sweeps, where it takes only the paths of those places."""
        width, flat = places.shape[1], halfway.reshape(-1)
        at, rows, weights = _entries(self._paths_out, places.ravel())
        solved = np.bincount(at, weights * flat[rows * width + at % width], places.size)
        gained = (gains * solved.reshape(places.shape)).sum(axis=1)
        at, rows, weights = _entries(self._paths_in, places.ravel())
        np.add.at(flat, rows * width + at % width, (weights * gained.take(at)).astype(flat.dtype))
        halfway[self._top] += np.einsum(
            "pct,pc->tc", self._at_top[places], gained.astype(flat.dtype)
        )


class _Inverse:
    """The same, for a small matrix."""

    def __init__(self, inverse: Columns) -> None:
        self._inverse = inverse

    def in_precision(self, real: DTypeLike) -> "_Inverse":
        return _Inverse(self._inverse.astype(real))

    def __call__(self, columns: Columns, compensation: Compensation | None = None) -> Columns:
        if compensation:
            places, gains = compensation
            solved = np.einsum("pcr,rc->pc", self._inverse[places], columns)
            columns, at = columns.copy(), (places, np.arange(places.shape[1]))
            np.add.at(columns, at, (gains * solved).sum(axis=1).astype(columns.dtype))
        return self._inverse @ columns

    def cells(self, rows: Indices, columns: Indices) -> Matrix:
        return np.asarray(self._inverse[rows, columns], float)


def solver_of(matrix: csc_matrix | csr_matrix) -> ManySolves | _Inverse:
    """Raises RuntimeError if it is singular."""
    if (size := matrix.shape[0]) > _MOST_DENSE:
        return ManySolves(csc_matrix(matrix))
    factors = splu(csc_matrix(matrix), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
    return _Inverse(np.ascontiguousarray(factors.solve(np.identity(size))))


def _entries(matrix: csr_matrix, rows: Indices) -> tuple[Indices, Indices, Matrix]:
    """Of those rows: each entry's place among them, its column and its value."""
    starts, counts = matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows]
    at = np.arange(len(rows)).repeat(counts)
    entries = np.arange(len(at)) + (starts + counts - counts.cumsum()).repeat(counts)
    return at, matrix.indices[entries].astype(np.intp), matrix.data[entries]


def _as_matrix(sweep: _Sweep, size: int) -> csr_matrix:
    found = identity(size, format="csr")
    for rows, matrix in sweep:
        found = vstack([found[: rows.start], matrix @ found, found[rows.stop :]], "csr")
    return found


def _levels(waits_for: csr_matrix) -> tuple[list[NDArray[np.intp]], NDArray[np.intp]]:
    """And the rows that are left for the top."""
    is_left, levels = np.ones(waits_for.shape[0], bool), []
    while is_left.sum() ** 2 > _DENSE_GAIN * waits_for.nnz + _LEVEL_COST:
        levels.append((is_left & (waits_for @ is_left == 0)).nonzero()[0])
        is_left[levels[-1]] = False
    return levels, is_left.nonzero()[0]
