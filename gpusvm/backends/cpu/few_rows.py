"""An expansion's sums for a few rows, which would leave most lanes of a panel idle.

Here the vectors fill the lanes for the kernel entries, and the coefficient columns fill them for the sums. K is
symmetric to the bit, and the sums take the steps of `tiles.sweep`, so a row gets the same bits as in a large batch.
"""

from __future__ import annotations

import numpy as np

from gpusvm.backends.cpu.engine import CpuEngine
from gpusvm.backends.cpu.packing import Packed
from gpusvm.backends.cpu.tiles import TILE_SOURCES
from gpusvm.backends.local.expansion import Expansion
from gpusvm.backends.local.tasks import padded, task_table
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import Array, round_up
from gpusvm.runtime.forks import cached_property
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import LINE_BYTES, add_in_float64, filled, fma, item, lanes, load_line

_MOST_ROWS = 6  # as many sources as a tile's loop takes at once


class CpuExpansion(Expansion):
    engine: CpuEngine

    def sums(self, data: Matrix, rows: Array) -> Array:
        if len(rows) > _MOST_ROWS:
            return super().sums(data, rows)
        coef = self._padded_coef
        columns = self._coef.shape[1]
        sums = np.zeros((len(rows), self._n_groups, coef.shape[1]))
        _add_tiles(self._entries(data, rows), coef, self._tiles, self.engine.decays and columns <= 2, sums)
        return sums[:, :, :columns].transpose(1, 2, 0)

    def _entries(self, data: Matrix, rows: Array) -> Array:
        """[row, vector], in the order of summing."""
        engine = self.engine
        if self._vectors.is_sparse:  # a sparse panel is spread anew in each call, so the few rows make it
            targets = engine.pack_targets(data, padded(rows, engine.lanes))
            return self._filled(targets, self._packed_vectors)[:, : len(rows)].T.copy()
        return self._filled(self._packed_vectors, engine.pack_sources(data, rows))

    def _filled(self, targets: Packed, sources: Packed) -> Array:
        n = len(targets.norms)
        count = len(sources.norms)
        entries = self.engine.result(count * n, self.engine.dtype)
        self.engine.fill(targets, sources, task_table(1, 0, n, 0, count, 0, n), np.arange(count), entries)
        return entries.reshape(count, n)

    @cached_property
    def _packed_vectors(self) -> Packed:
        if self._vectors.is_sparse:
            return self.engine.pack_sources(self._vectors, self._order)
        return self.engine.pack_targets(self._vectors, padded(self._order, self.engine.lanes))

    @cached_property
    def _padded_coef(self) -> Array:
        count, columns = self._coef.shape
        coef = np.zeros((count, round_up(columns, LINE_BYTES // self.engine.dtype.itemsize)), self.engine.dtype)
        coef[:, :columns] = self._coef[self._order]
        return coef

    @cached_property
    def _tiles(self) -> Array:
        """The group, the first vector and the end of each tile of sources that a large batch is summed in."""
        tiles = [
            (group, chunk.low + first, chunk.low + min(first + TILE_SOURCES, end))
            for first_group, _, chunks in self._parts
            for chunk in chunks
            for group, (begin, end) in enumerate(zip(chunk.begins, chunk.ends, strict=True), first_group + chunk.first)
            for first in range(begin, end, TILE_SOURCES)
        ]
        return np.array(tiles, np.int64).reshape(-1, 3)


@compiled
def _add_tiles(entries: Array, coef: Array, tiles: Array, in_threes: bool, sums: Array) -> None:
    """sums[row, group] += entries[row, tile]·coef[tile], as `_add_decays` or else `_add_weighted_rows` sums it."""
    width = coef.shape[1]
    zero = filled(load_line(coef, 0), 0)
    for tile in range(len(tiles)):
        first = tiles[tile, 1]
        stop = tiles[tile, 2]
        for row in range(len(entries)):
            at = row * entries.shape[1]
            for column in range(0, width, lanes(zero)):
                total = earlier = zero
                if in_threes and (stop - first) % 3 == 0:
                    for j in range(first, stop, 3):
                        three = load_line(coef, j * width + column) * item(entries, at + j)
                        three = fma(load_line(coef, (j + 1) * width + column), item(entries, at + j + 1), three)
                        total = total + fma(load_line(coef, (j + 2) * width + column), item(entries, at + j + 2), three)
                else:
                    for j in range(first, stop):
                        newest = fma(load_line(coef, j * width + column), item(entries, at + j), earlier)
                        earlier = total
                        total = newest
                add_in_float64(sums, (row * sums.shape[1] + tiles[tile, 0]) * width + column, total + earlier)
