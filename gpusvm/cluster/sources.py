"""The caller's data as partitions on the workers, with the labels and weights that came out of the same plan."""

from __future__ import annotations

from typing import Any, NamedTuple

import dask
import numpy as np
import scipy.sparse as sp
from dask.utils import key_split

from gpusvm.backends import inputs
from gpusvm.private_names import are_aligned
from gpusvm.runtime.arrays import Array, Rows

_PARTITION_BYTES = 16 << 20  # data in memory is cut to this size, since a loading worker holds one beside its shard
_VECTOR = "gpusvm vector {}"


class Partition(NamedTuple):
    """What the client needs to know about a partition."""

    shape: tuple[int, ...]
    size: int  # in bytes
    dtype: Any  # None for sparse rows
    vectors: list[Array]


def rows_of(block: Any) -> Rows:
    block = inputs.on_host(block)
    if hasattr(block, "to_scipy_sparse") or sp.issparse(block):  # the first test finds arrays of the package `sparse`
        return sp.csr_matrix(block.tocsr())
    return block.to_numpy(np.float64, na_value=np.nan) if hasattr(block, "to_numpy") else np.asarray(block)


def column_names(X: Any) -> Array | None:
    names = list(getattr(X, "columns", ()))
    return np.array(names, object) if names and all(isinstance(name, str) for name in names) else None


def shuffles(collection: Any) -> set[str]:
    """The steps of a lazy plan after which rows come in the order of their arrival, which differs from run to run."""
    if not dask.is_dask_collection(collection):
        return set()
    graph = (
        collection.optimize() if hasattr(collection, "expr") and hasattr(collection, "index") else collection
    ).__dask_graph__()
    names = {str(key[0] if isinstance(key, tuple) else key) for key in graph}
    return {
        name for name in names if any(word in key_split(name).lower() for word in ("shuffle", "hashjoin", "hash-join"))
    }


def _is_frame(thing: Any) -> bool:
    return dask.is_dask_collection(thing) and hasattr(thing, "index")


def in_one_plan(X: Any, vectors: list[Any]) -> tuple[Any, list[int]]:
    """Append to X, as columns, the vectors that come from the same lazy frame. Return X and those vectors' indices.

    Dask plans each collection on its own, and two plans of one frame need not put its rows in one order.
    """
    joined: list[int] = []
    for k, vector in enumerate(vectors):
        if _is_frame(X) and _is_frame(vector):
            column = vector[vector.columns[0]] if vector.ndim == 2 and len(vector.columns) == 1 else vector
            if column.ndim == 1 and are_aligned(X, column):
                X = X.assign(**{_VECTOR.format(k): column})
                joined.append(k)
    if any(np.ndim(vector) and shuffles(X) != shuffles(vector) for k, vector in enumerate(vectors) if k not in joined):
        raise ValueError(
            "X and its labels or weights come out of separate plans with a shuffle, so their rows may not line up: "
            "pass columns of one Dask data frame, or persist() the frame before you take them from it"
        )
    return X, joined


def taken_apart(block: Any, joined: list[int]) -> tuple[Any, list[Array]]:
    names = [_VECTOR.format(k) for k in joined]
    return (block.drop(columns=names), [block[name].to_numpy() for name in names]) if names else (block, [])


def _prepared(block: Any, joined: list[int]) -> tuple[Rows, list[Array]]:
    block, vectors = taken_apart(block, joined)
    return rows_of(block), vectors


def described(partition: tuple[Rows, list[Array]]) -> Partition:
    rows, vectors = partition
    if sp.issparse(rows):
        return Partition(rows.shape, 12 * rows.nnz, None, vectors)
    return Partition(rows.shape, rows.nbytes, rows.dtype, vectors)


def gathered(client: Any, X: Any, *vectors: Any) -> list[Any]:
    """Compute X and the vectors into the client's memory."""
    X, joined = in_one_plan(X, list(vectors))
    parts = [X, *(None if k in joined else vector for k, vector in enumerate(vectors))]
    X, *others = dask.compute(*parts, traverse=False, scheduler=client)
    X, columns = taken_apart(X, joined)
    return [X, *(columns[joined.index(k)] if k in joined else vector for k, vector in enumerate(others))]


def as_table(X: Any) -> Any:
    """A Dask collection as it is, and data in memory as dense or sparse rows."""
    X = X if dask.is_dask_collection(X) else rows_of(X)
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, one row for each sample, but it has {X.ndim}")
    return X


def row_blocks(X: Any) -> list[Any]:
    """A collection's delayed blocks of whole rows. Dask's optimiser may leave a frame another number than it states."""
    return list(X.rechunk({1: -1}).to_delayed().ravel() if hasattr(X, "chunks") else X.to_delayed())


class RowSource:
    """The caller's X. It can be computed again if a worker dies, though its rows may then come in another order."""

    def __init__(self, X: Any, vectors: list[Any]) -> None:
        self.is_lazy = dask.is_dask_collection(X)
        self._X, self._joined = in_one_plan(as_table(X), vectors)
        self._vectors = vectors
        self.repeats = not shuffles(self._X)

    def partitions(self, client: Any) -> list[Any]:
        """Each partition as a pair of its rows and its vectors. A lazy source gives futures of those pairs."""
        X = self._X
        if not self.is_lazy:
            step = max(1, X.shape[0] * _PARTITION_BYTES // (described((X, [])).size + 1))
            return [(X[first : first + step], []) for first in range(0, max(1, X.shape[0]), step)]
        return client.compute([dask.delayed(_prepared, pure=False)(block, self._joined) for block in row_blocks(X)])

    def vectors(self, client: Any, partitions: list[Partition]) -> list[Any]:
        """The labels and weights, which are small enough for the client. Lazy ones are returned as futures."""
        found = [
            client.compute(v) if dask.is_dask_collection(v) and k not in self._joined else v
            for k, v in enumerate(self._vectors)
        ]
        for place, k in enumerate(self._joined):
            found[k] = np.concatenate([part.vectors[place] for part in partitions if part.shape[0]])
        return found
