"""Sums of the form Σⱼ coefⱼ·K(x, zⱼ) over fixed vectors z: what every model predicts with."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import Engine, Operand, Pending
from gpusvm.backends.local.tasks import padded, summing_order, task_table
from gpusvm.data.matrix import HostMatrix, Matrix
from gpusvm.runtime.arrays import FLOAT64, Array, runs_within, sizes_of

# The host packs the next tile while a device works on this one, if a tile fits one half of the pinned memory.
_TILE_BYTES = 6 << 20
_TILE_UNIT = 1024  # rows: each tile reads all the vectors, and with fewer rows that would bound its speed


class _Chunk(NamedTuple):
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
        self.engine = engine
        self._vectors = vectors
        self._coef = coef
        self._n_groups = len(starts) - 1
        self._order = np.arange(len(coef))
        if self._n_groups == 1:
            self._order = summing_order(engine, vectors, self._order, starts, coef)
        self._may_keep = True
        # With thousands of classes, even one panel's sums for all groups would be too large.
        groups = max(1, engine.tuning.batch_entries // (coef.shape[1] * engine.lanes))
        self.tile_rows = min(engine.batch_rows, max(1, groups // self._n_groups) * engine.lanes)
        if engine.remote:
            row_bytes = (vectors.mean_row_length + 1) * (engine.dtype.itemsize + 4 * vectors.is_sparse)
            self.tile_rows = min(self.tile_rows, max(1, int(_TILE_BYTES / row_bytes) // _TILE_UNIT) * _TILE_UNIT)
        self._parts = [
            (first, stop, self._chunks(starts[first : stop + 1]))
            for first, stop in runs_within(np.ones_like(sizes_of(starts)), groups)
        ]

    def _chunks(self, starts: Array) -> list[_Chunk]:
        chunks = []
        for low in range(starts[0], starts[-1], self.engine.batch_rows):
            high = min(low + self.engine.batch_rows, int(starts[-1]))
            first = int(starts.searchsorted(low, "right")) - 1
            stop = int(starts.searchsorted(high))
            bounds = starts[first : stop + 1].clip(low, high) - low
            kept = None
            try:
                kept = self._pack(low, high, keep=True) if self._may_keep else None
            except MemoryError:
                self._may_keep = False
            chunks.append(_Chunk(low, high, first, bounds[:-1], bounds[1:], kept))
        return chunks

    def _pack(self, low: int, high: int, keep: bool) -> tuple[Operand, Operand]:
        sources = self.engine.pack_sources(self._vectors, self._order[low:high], keep)
        return sources, self.engine.pack_coefficients(self._coef[self._order[low:high]], keep)

    def sums(self, data: Matrix, rows: Array) -> Array:
        """Return the sums as [group, coefficient column, row], for at most `tile_rows` rows."""
        result = np.empty((self._n_groups, self._coef.shape[1], len(rows)))
        for groups, out in self._queued(data, rows):
            self._unpad(self.engine.fetch(out), result[groups])
        return result

    def sums_later(self, data: Matrix, rows: Array) -> Pending[Array]:
        """Start the sums on a device. The answer stays valid while those of one more tile are started."""
        if not self.engine.remote or len(self._parts) > 1:
            done = self.sums(data, rows)
            return lambda: done
        ((_, out),) = self._queued(data, rows)
        answer = self.engine.fetch_later(out)
        return lambda: self._unpad(answer(), np.empty((self._n_groups, self._coef.shape[1], len(rows))))

    @staticmethod
    def _unpad(sums: Array, result: Array) -> Array:
        result[:] = sums.reshape(*result.shape[:2], -1)[:, :, : result.shape[2]]
        return result

    def _queued(self, data: Matrix, rows: Array) -> Iterator[tuple[slice, Operand]]:
        """Yield each part's groups, and the buffer that gets their sums. The next part reuses it."""
        engine = self.engine
        targets = padded(rows, engine.lanes)
        packed = engine.pack_targets(data, targets)
        n = len(targets)
        size = self._coef.shape[1] * n
        for first, stop, chunks in self._parts:
            out = engine.result((stop - first) * size, FLOAT64)
            engine.clear(out)
            for chunk in chunks:
                count = len(chunk.begins)
                at = np.arange(chunk.first * size, (chunk.first + count) * size, size)
                sources, coef = chunk.kept or self._pack(chunk.low, chunk.high, keep=False)
                engine.contract(packed, sources, task_table(count, 0, n, chunk.begins, chunk.ends, at, n), coef, out)
            yield slice(first, stop), out
