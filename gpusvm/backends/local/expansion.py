"""Sums of the form Σⱼ coefⱼ·K(x, zⱼ) over fixed vectors z: what every model predicts with."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import Engine, Operand
from gpusvm.backends.local.tasks import padded, summing_order, task_table
from gpusvm.data.matrix import HostMatrix, Matrix
from gpusvm.runtime.arrays import FLOAT64, Array, runs_within, sizes_of


class _Batch(NamedTuple):
    """Vectors low to high, which overlap the groups from `first` on as `begins` and `ends` say."""

    low: int
    high: int
    first: int
    begins: Array
    ends: Array
    kept: tuple[Operand, Operand] | None


class Expansion:
    """The vectors come in consecutive groups that are summed apart. They stay in the engine's memory."""

    def __init__(self, engine: Engine, vectors: HostMatrix, coef: Array, starts: Array) -> None:
        self.engine, self._vectors, self._coef = engine, vectors, coef
        self._n_groups = len(starts) - 1
        self._order = np.arange(len(coef))
        if self._n_groups == 1:
            self._order = summing_order(vectors, self._order, starts, coef)
        self._may_keep = True
        # With thousands of classes, even one panel's sums for all groups would be too large.
        groups = max(1, engine.tuning.batch_entries // (coef.shape[1] * engine.lanes))
        self.tile_rows = min(engine.batch_rows, max(1, groups // self._n_groups) * engine.lanes)
        self._parts = [
            (first, stop, self._batches(starts[first : stop + 1]))
            for first, stop in runs_within(np.ones_like(sizes_of(starts)), groups)
        ]

    def _batches(self, starts: Array) -> list[_Batch]:
        batches = []
        for low in range(starts[0], starts[-1], self.engine.batch_rows):
            high = min(low + self.engine.batch_rows, int(starts[-1]))
            first, stop = int(starts.searchsorted(low, "right")) - 1, int(starts.searchsorted(high))
            bounds = starts[first : stop + 1].clip(low, high) - low
            kept = None
            try:
                kept = self._pack(low, high, keep=True) if self._may_keep else None
            except MemoryError:
                self._may_keep = False
            batches.append(_Batch(low, high, first, bounds[:-1], bounds[1:], kept))
        return batches

    def _pack(self, low: int, high: int, keep: bool) -> tuple[Operand, Operand]:
        sources = self.engine.pack_sources(self._vectors, self._order[low:high], keep)
        return sources, self.engine.pack_coefficients(self._coef[self._order[low:high]], keep)

    def sums(self, data: Matrix, rows: Array) -> Array:
        """[group, coefficient column, row], for at most `tile_rows` rows."""
        engine, columns = self.engine, self._coef.shape[1]
        targets = padded(rows, engine.lanes)
        packed, n = engine.pack_targets(data, targets), len(targets)
        result = np.empty((self._n_groups, columns, len(rows)))
        for first, stop, batches in self._parts:
            out = engine.result((stop - first) * columns * n, FLOAT64)
            engine.clear(out)
            for batch in batches:
                count, size = len(batch.begins), columns * n
                at = np.arange(batch.first * size, (batch.first + count) * size, size)
                sources, coef = batch.kept or self._pack(batch.low, batch.high, keep=False)
                engine.contract(packed, sources, task_table(count, 0, n, batch.begins, batch.ends, at, n), coef, out)
            result[first:stop] = engine.fetch(out).reshape(stop - first, columns, n)[:, :, : len(rows)]
        return result
