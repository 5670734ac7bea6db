"""A linear model's decision values, as one product with its weights."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from gpusvm.data.matrix import HostMatrix, Matrix, dense
from gpusvm.model.fitted import Model
from gpusvm.runtime.arrays import Array, Rows, read_only
from gpusvm.runtime.forks import cached_property
from gpusvm.runtime.jit import compiled, compiled_sums
from gpusvm.runtime.simd import claim, item, prefetch, store
from gpusvm.runtime.sparse import used_columns
from gpusvm.runtime.threads import share_items

_MOST_SPARSE_OUTPUTS = 64  # each pair's w may hold most columns of sparse vectors, and so outweigh them
_DENSE_ENTRIES = 1 << 24
_TILE_ENTRIES = 1 << 22
_ROWS_AT_ONCE = 16  # that a thread claims, and that share each read of the weights
_ENTRIES_AHEAD = 8  # a sparse row's weights lie anywhere, so they are asked for this early
_MOST_SCALAR_OUTPUTS = 6  # so few sums are quicker one by one in a register than side by side in memory
_NANOSECONDS = 0.2  # for a multiply-add


def predicts_from_weights(model: Model) -> bool:
    most = min(model.coef.shape[1], _MOST_SPARSE_OUTPUTS) if sp.issparse(model.vectors) else model.coef.shape[1]
    return model.kernel.kind.has_features and (len(model.intercepts) <= most or model.weights is not None)


class LinearWeights:
    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self._fits_dense = not sp.issparse(rows) or rows.shape[0] * rows.shape[1] <= _DENSE_ENTRIES

    @cached_property
    def _dense_rows(self) -> Array:
        return read_only(np.ascontiguousarray(dense(self.rows), np.float64))

    @cached_property
    def _columns(self) -> tuple[Array | None, Array] | None:
        """Each feature's place, and [place, decision value]. None if these tables would be too large.

        Wide sparse weights have places only for the features that they use, and one place of zeros for all others.
        """
        if self._fits_dense:
            return None, np.ascontiguousarray(dense(self.rows).T)
        outputs, width = self.rows.shape
        used, weights = used_columns(self.rows)
        if max(width, outputs * len(used)) > max(_DENSE_ENTRIES, 4 * weights.nnz):
            return None
        places = np.zeros(width, np.int32)
        places[used] = np.arange(1, len(used) + 1)
        return places, np.ascontiguousarray(np.vstack((np.zeros(outputs), dense(weights).T)))

    def tile_rows(self, X: Matrix) -> int | None:
        """How many of X's rows `times` takes at once. None if they are for a backend to multiply."""
        outputs, width = self.rows.shape
        if isinstance(X, HostMatrix) and sp.issparse(X.original):
            return 1 + _TILE_ENTRIES // outputs
        return 1 + _TILE_ENTRIES // max(outputs, width) if isinstance(X, HostMatrix) and self._fits_dense else None

    def times(self, rows: Rows) -> Array:
        """[row, decision value]. BLAS would round a row differently in each batch."""
        count = rows.shape[0]
        if not sp.issparse(rows):
            weights = self._dense_rows
            values = read_only(np.ascontiguousarray(rows, rows.dtype if rows.dtype.kind == "f" else np.float64))
            sums = np.empty((count, len(weights)))
            cost = count * weights.size * _NANOSECONDS
            share_items(lambda queue: _dot_rows(values, weights, queue, sums), -(-count // _ROWS_AT_ONCE), cost)
            return sums
        if self._columns is not None:
            places, columns = self._columns
            indices = rows.indices if places is None else places.take(rows.indices[: rows.nnz])
            sums = np.zeros((count, self.rows.shape[0]))
            parts = (rows.data, np.float64), (indices, np.int32), (rows.indptr, np.int64)
            _add_columns(*(read_only(np.ascontiguousarray(*part)) for part in parts), columns, sums)
            return sums
        both = used_columns(sp.vstack((rows, self.rows), format="csr"))[1]  # in memory that follows the non-zeros
        return (both[:count] @ both[count:].T).toarray()


@compiled
def _add_columns(values: Array, indices: Array, starts: Array, columns: Array, sums: Array) -> None:
    """Both loops add a row's entries in the same order, so they give the same bits."""
    outputs = columns.shape[1]
    for row in range(len(sums)):
        if outputs <= _MOST_SCALAR_OUTPUTS:
            for output in range(outputs):
                total = 0.0
                for entry in range(starts[row], starts[row + 1]):
                    total += item(values, entry) * item(columns, item(indices, entry) * outputs + output)
                sums[row, output] = total
            continue
        for entry in range(starts[row], starts[row + 1]):
            ahead = item(indices, min(entry + _ENTRIES_AHEAD, starts[-1] - 1)) * outputs
            for output in range(0, outputs + 7, 8):
                prefetch(columns, ahead + output)
            value = item(values, entry)
            first = item(indices, entry) * outputs
            for output in range(outputs):
                at = row * outputs + output
                store(sums, at, item(sums, at) + value * item(columns, first + output))


@compiled_sums
def _dot_rows(rows: Array, weights: Array, queue: Array, sums: Array) -> None:
    d = rows.shape[1]
    while True:
        first = claim(queue, 0) * _ROWS_AT_ONCE
        if first >= queue[1] * _ROWS_AT_ONCE:
            return
        for output in range(len(weights)):
            for row in range(first, min(first + _ROWS_AT_ONCE, len(rows))):
                total = 0.0
                for k in range(d):
                    total += item(rows, row * d + k) * item(weights, output * d + k)
                sums[row, output] = total
