"""The caller's data as one block of rows for each worker, which can be made again if a worker dies."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp

from gpusvm.data import inputs
from gpusvm.runtime.arrays import Array, Rows
from gpusvm.runtime.sparse import stacked


def rows_of(block: Any) -> Rows:
    block = inputs.on_host(block)
    if hasattr(block, "to_scipy_sparse") or sp.issparse(block):  # the first is the package `sparse`
        return sp.csr_matrix(block.tocsr())
    return block.to_numpy(np.float64, na_value=np.nan) if hasattr(block, "to_numpy") else np.asarray(block)


def _joined(*blocks: Any) -> Rows:
    return stacked([rows_of(block) for block in blocks])


def column_names(X: Any) -> Array | None:
    names = list(getattr(X, "columns", ()))
    return np.array(names, object) if names and all(isinstance(name, str) for name in names) else None


def computed(client: Any, vector: Any) -> Any:
    """Labels and weights are one number a row, and go to the client."""
    return client.compute(vector, sync=True) if dask.is_dask_collection(vector) else vector


class RowSource:
    def __init__(self, X: Any, count: int) -> None:
        self._lazy = dask.is_dask_collection(X)
        X = X if self._lazy else rows_of(X)
        if X.ndim != 2:
            raise ValueError(f"X must have two dimensions, one row for each sample, but it has {X.ndim}")
        if not self._lazy:
            cuts = np.linspace(0, X.shape[0], count + 1).astype(int)
            self._parts = [X[cuts[k] : cuts[k + 1]] for k in range(count)]
            return
        if hasattr(X, "chunks"):
            enough = X.numblocks[0] >= count or np.isnan(X.shape[0])
            X = X.rechunk({1: -1} if enough else {0: max(1, -(-X.shape[0] // count)), 1: -1})
        blocks = list(X.to_delayed().ravel() if hasattr(X, "chunks") else X.to_delayed())
        groups = np.array_split(np.arange(len(blocks)), min(count, len(blocks)))
        self._parts = [[blocks[k] for k in group] for group in groups]

    def place(self, client: Any, workers: Sequence[str]) -> list[Any]:
        """Futures of the blocks, dealt to these workers in turn."""
        homes = [workers[k % len(workers)] for k in range(len(self._parts))]
        if not self._lazy:
            return [
                client.scatter([part], workers=[home], hash=False)[0]
                for part, home in zip(self._parts, homes, strict=True)
            ]
        joins = [dask.delayed(_joined)(*part, dask_key_name=f"gpusvm-rows-{uuid.uuid4().hex}") for part in self._parts]
        return [
            client.compute(join, workers=[home], allow_other_workers=True)
            for join, home in zip(joins, homes, strict=True)
        ]
