"""Weighted sums of rows in twice the precision of float64, for sums that cancel almost entirely.

Each product a·b is split into its rounded value and its rounding error (Dekker), and so is each addition
(Knuth). The errors are summed apart, and added last.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse as sp

from gpusvm.runtime.arrays import Array, Rows, read_only, starts_of
from gpusvm.runtime.jit import compiled, subroutine
from gpusvm.runtime.simd import item, store
from gpusvm.runtime.sparse import used_columns

_SPLITTER = 2.0**27 + 1


class RowSum:
    """Σ coefᵢ·rowᵢ over dense or CSR rows of this width."""

    def __init__(self, width: int) -> None:
        self._sums, self._errors = np.zeros((2, width))

    def add(self, rows: Rows, which: Array, coef: Array) -> RowSum:
        """Add coef[k]·rows[which[k]] for each k."""
        sparse = sp.issparse(rows)
        values = np.ascontiguousarray(rows.data if sparse else rows, np.float64).reshape(-1)
        layout = (rows.indices, rows.indptr) if sparse else (np.zeros(0, np.int32),) * 2
        operands = values, *layout, which.astype(np.int64), np.ascontiguousarray(coef, np.float64)
        _add_rows(*map(read_only, operands), self._sums, self._errors)
        return self

    @property
    def total(self) -> Array:
        return self._sums + self._errors


def exact_product(coef: Rows, rows: Rows) -> Rows:
    """coef·rows, for a CSR matrix of coefficients. The result is sparse if the rows are."""
    columns, used = used_columns(rows)
    used = used.astype(np.float64, copy=False) if sp.issparse(used) else np.ascontiguousarray(used, np.float64)
    runs = (slice(*ends) for ends in itertools.pairwise(coef.indptr))
    lines = (RowSum(len(columns)).add(used, coef.indices[run], coef.data[run]).total for run in runs)
    if not sp.issparse(rows):
        return np.stack(list(lines))
    places, values = zip(*((columns[line != 0], line[line != 0]) for line in lines), strict=True)
    starts = starts_of(np.array([len(line) for line in values]))
    return sp.csr_matrix((np.concatenate(values), np.concatenate(places), starts), (len(values), rows.shape[1]))


@subroutine
def _halves(a: float) -> tuple[float, float]:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


@subroutine
def _add_product(a: float, b: float, sums: Array, errors: Array, at: int) -> None:
    (a_high, a_low), (b_high, b_low), product, old = _halves(a), _halves(b), a * b, item(sums, at)
    lost = a_low * b_low - (product - a_high * b_high - a_low * b_high - a_high * b_low)
    new = old + product
    added = new - old
    store(sums, at, new)
    store(errors, at, item(errors, at) + (lost + ((old - (new - added)) + (product - added))))


@compiled
def _add_rows(
    values: Array, columns: Array, starts: Array, which: Array, coef: Array, sums: Array, errors: Array
) -> None:
    for k in range(len(which)):
        row, factor = which[k], coef[k]
        if len(starts):
            for entry in range(starts[row], starts[row + 1]):
                _add_product(factor, item(values, entry), sums, errors, item(columns, entry))
        else:
            for column in range(len(sums)):
                _add_product(factor, item(values, row * len(sums) + column), sums, errors, column)
