"""The products that Newton's method needs, for features that are held in memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy
import scipy.sparse as sp

from gpusvm.data.matrix import HostMatrix
from gpusvm.linear.long_steps import awaited, checked_slices
from gpusvm.linear.rows import FlatRows, add_row, flat_rows, row_dot
from gpusvm.runtime.arrays import CACHE_LINE, FLOAT64, Array, spread_sample
from gpusvm.runtime.forks import cached_property
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item, store
from gpusvm.runtime.threads import current_team

Preconditioner = Callable[[Array], Array]

_WIDEST_FACTORED = 2048  # beyond this, a factorisation costs more than the CG steps that it saves
_LONGEST_FACTORED_ROW = 128  # and so do the outer products of longer sparse rows
_SAMPLED_ROWS_PER_FEATURE = 8  # with these, a sample's Hessian leaves CG a handful of steps
_ENTRIES_PER_PART = 1 << 18  # less work does not repay a thread
_MOST_PARTS = 16  # each part has a sum of its own, which takes memory
_GAP_BETWEEN_SUMS = 2 * CACHE_LINE // FLOAT64.itemsize  # so that no line goes back and forth between cores
_SCATTERED_COST = 16  # a product that is added at a scattered place costs this many of BLAS's


class Features(Protocol):
    """X, with its constant last column. `rows` picks some of its rows, and H = I + Xᵀ·diag(curvature)·X."""

    n_rows: int
    width: int

    @property
    def column_norms(self) -> Array:
        """The norms of X's columns, which bound the rounding errors of its products."""

    def dot(self, w: Array) -> Array: ...

    def transposed_dot(self, rows: Array, u: Array) -> Array: ...

    def curved(self, rows: Array, curvature: Array, direction: Array) -> Array:
        """(H − I)·direction."""

    def preconditioner(self, rows: Array, curvature: Array) -> Preconditioner:
        """Roughly H⁻¹."""


class StoredFeatures:
    def __init__(self, data: HostMatrix, constant: float) -> None:
        self.data = data
        self.rows = flat_rows(data, constant)
        self.n_rows = data.shape[0]
        self.width = data.n_columns + 1

    @cached_property
    def column_norms(self) -> Array:
        return np.sqrt(self._squares(np.arange(self.n_rows), np.ones(self.n_rows)))

    def of_rows(self, rows: Array) -> StoredFeatures:
        return StoredFeatures(HostMatrix(self.data.take(rows), like=self.data), self.rows.constant)

    def _squares(self, rows: Array, factors: Array) -> Array:
        return self._summed(len(rows), lambda part, total: _add_squares(self.rows, rows[part], factors[part], total))

    def _summed(self, count: int, add_part: Callable[[slice, Array], None]) -> Array:
        parts = self._parts(count)
        sums = np.zeros((len(parts), self.width + _GAP_BETWEEN_SUMS))[:, : self.width]
        current_team().for_each(lambda k: add_part(parts[k], sums[k]), range(len(parts)))
        return sums.sum(axis=0)

    def _parts(self, count: int) -> list[slice]:
        """They depend on the data alone, so the sums do not depend on the threads."""
        work = count * self.data.mean_row_length
        parts = max(1, min(int(work // max(_ENTRIES_PER_PART, 8 * self.width)), _MOST_PARTS))
        return [slice(k * count // parts, (k + 1) * count // parts) for k in range(parts)]

    def dot(self, w: Array) -> Array:
        z = np.empty(self.n_rows)
        current_team().for_each(lambda part: _dot_rows(self.rows, part.start, w, z[part]), self._parts(self.n_rows))
        return z

    def transposed_dot(self, rows: Array, u: Array) -> Array:
        return self.curved(rows, u, np.zeros(0))

    def curved(self, rows: Array, curvature: Array, direction: Array) -> Array:
        return self._summed(
            len(rows), lambda part, total: _sum_rows(self.rows, rows[part], curvature[part], direction, total)
        )

    def preconditioner(self, rows: Array, curvature: Array) -> Preconditioner:
        if self.width <= _WIDEST_FACTORED and not self.data.is_sparse:
            return sampled_inverse(self.data.values.__getitem__, self.width, self.rows.constant, rows, curvature)
        if (lower := self._sparse_hessian(rows, curvature)) is not None:
            return _inverse_of(lower, 1e-15)
        diagonal = 1 + self._squares(rows, curvature)
        return lambda residual: residual / diagonal

    def _sparse_hessian(self, rows: Array, curvature: Array) -> Array | None:
        """The lower triangle of H − I, if the rows are sparse, short and narrow."""
        if (
            not self.data.is_sparse
            or self.width > _WIDEST_FACTORED
            or self.data.mean_row_length > _LONGEST_FACTORED_ROW
        ):
            return None
        lower = np.zeros((self.width, self.width))
        for part in checked_slices(len(rows), _SCATTERED_COST * self.data.mean_row_length**2):
            _add_outer_products(self.rows, rows[part], curvature[part], lower)
        return lower

    def hessian(self, rows: Array, curvature: Array, chosen: Array) -> Array | None:
        """H − I among the chosen features, which ascend; None if that would cost many passes over the data."""
        if self.data.is_sparse or len(chosen) > _WIDEST_FACTORED:
            lower = self._sparse_hessian(rows, curvature)
            lower = None if lower is None else lower[chosen][:, chosen]
            return None if lower is None else np.ascontiguousarray(lower + np.tril(lower, -1).T)
        hessian = np.zeros((len(chosen),) * 2)
        roots = np.sqrt(curvature)
        step = 1 + _ENTRIES_PER_PART // len(chosen)
        for first in range(0, len(rows), step):
            current_team().check()
            part = slice(first, first + step)
            block = np.empty((len(roots[part]), len(chosen)))
            _take_scaled(self.rows, rows[part], roots[part], chosen, block)
            hessian += block.T @ block
        return hessian

    @cached_property
    def columns(self) -> sp.csc_matrix:
        x = self.rows
        n = self.n_rows
        rows = sp.csr_matrix((x.values, x.indices, x.starts), (n, x.d)) if len(x.starts) else self.data.values
        constant = sp.csc_matrix(np.full((n, 1), x.constant))
        return sp.hstack((sp.csc_matrix(rows), constant), "csc", np.float64)


def sampled_inverse(
    take: Callable[[Array], Array], width: int, constant: float, rows: Array, curvature: Array
) -> Preconditioner:
    """Invert the Hessian of a sample of dense rows."""
    sample = spread_sample(len(rows), _SAMPLED_ROWS_PER_FEATURE * max(width, 256))
    largest = curvature.max(initial=1e-300)  # it is divided out, since float32 could overflow
    curved = np.zeros((width, width))
    rounding = 1e-15
    for part in checked_slices(len(sample), width**2 / 2):
        taken = take(rows[sample[part]])
        block = np.empty((len(taken), width), taken.dtype)
        scale = np.sqrt(curvature[sample[part]] / largest).astype(taken.dtype)
        np.multiply(taken, scale[:, None], out=block[:, :-1])
        block[:, -1] = constant * scale
        curved += block.T @ block
        rounding = float(np.finfo(taken.dtype).eps)
    curved *= largest * len(rows) / max(1, len(sample))
    return _inverse_of(curved, rounding)


def _inverse_of(curved: Array, rounding: float) -> Preconditioner:
    """Invert I + curved, of which the lower triangle is read. Rounding may have left it slightly indefinite."""
    diagonal = np.asarray_chkfinite(curved.diagonal()).copy()
    while True:
        np.fill_diagonal(curved, 1 + diagonal * (1 + rounding))
        try:
            upper = awaited(lambda: np.linalg.cholesky(curved), len(curved) ** 3 / 3).T
        except np.linalg.LinAlgError:
            rounding *= 100
        else:
            return lambda residual: scipy.linalg.lapack.dpotrs(upper, residual)[0]


@compiled
def _dot_rows(x: FlatRows, first: int, w: Array, z: Array) -> None:
    for k in range(len(z)):
        z[k] = row_dot(x, first + k, w)


@compiled
def _sum_rows(x: FlatRows, rows: Array, factors: Array, direction: Array, total: Array) -> None:
    """Σ factorᵢ·xᵢ, or with a direction Σ factorᵢ·(xᵢ·direction)·xᵢ, in one pass over the rows."""
    for k in range(len(rows)):
        add_row(x, rows[k], factors[k] * (row_dot(x, rows[k], direction) if len(direction) else 1.0), total)


@compiled
def _add_outer_products(x: FlatRows, rows: Array, factors: Array, lower: Array) -> None:
    for k in range(len(rows)):
        first = x.starts[rows[k]]
        for entry in range(first, x.starts[rows[k] + 1]):
            line = item(x.indices, entry) * (x.d + 1)
            factor = factors[k] * item(x.values, entry)
            for other in range(first, entry + 1):
                at = line + item(x.indices, other)
                store(lower, at, item(lower, at) + factor * item(x.values, other))
        add_row(x, rows[k], factors[k] * x.constant, lower[x.d])


@compiled
def _take_scaled(x: FlatRows, rows: Array, factors: Array, chosen: Array, block: Array) -> None:
    for k in range(len(rows)):
        for j in range(len(chosen)):
            block[k, j] = factors[k] * (item(x.values, rows[k] * x.d + chosen[j]) if chosen[j] < x.d else x.constant)


@compiled
def _add_squares(x: FlatRows, rows: Array, factors: Array, diagonal: Array) -> None:
    for k in range(len(rows)):
        factor = factors[k]
        if len(x.starts):
            for entry in range(x.starts[rows[k]], x.starts[rows[k] + 1]):
                column = item(x.indices, entry)
                store(diagonal, column, item(diagonal, column) + factor * item(x.values, entry) * item(x.values, entry))
        else:
            first = rows[k] * x.d
            for j in range(x.d):
                store(diagonal, j, item(diagonal, j) + factor * item(x.values, first + j) * item(x.values, first + j))
        diagonal[x.d] += factor * x.constant * x.constant
