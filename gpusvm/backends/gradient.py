"""The gradient of one problem within one process, on any engine."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from gpusvm.backends.interface import Blocks, Buffer, Engine, GradientStore, Violators
from gpusvm.backends.kept_block import KeptBlock
from gpusvm.backends.matrix import Matrix
from gpusvm.backends.panes import PaneSums
from gpusvm.backends.tasks import write_lines
from gpusvm.runtime.arrays import FLOAT64, Array
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item, store

SHRINK_SHARE = 0.1
_CACHED_SHRINK_SHARE = 0.4  # the cached rows have the old length, and are lost


class LocalGradient:
    _sums: PaneSums
    _store: GradientStore
    _out: Buffer

    def __init__(
        self, engine: Engine, data: Matrix, sums_for: Callable[[Array], PaneSums], kept: KeptBlock | None = None
    ) -> None:
        self._engine, self._data, self._sums_for = engine, data, sums_for
        self._kept = kept or KeptBlock(engine.allocate_block)
        self.shrinking_pays_from = SHRINK_SHARE

    def reset(self, rows: Array, v: Array, g_bar: Array, flags: Array) -> None:
        self.close()
        self._rows = rows
        self._sums = self._sums_for(rows)
        self._out = self._engine.allocate(2 * self._sums.stride, FLOAT64)
        self._store = self._engine.gradient_store(v, g_bar, flags, self._sums.sum_at)
        # Once the cache holds every row that is used, shorter rows would only have to be completed later.
        covered = sum(len(pane.rows) for pane in self._sums.panes)
        capacity = min(pane.capacity for pane in self._sums.panes)
        self.shrinking_pays_from = (
            SHRINK_SHARE if not capacity else _CACHED_SHRINK_SHARE if 2 * capacity < covered else math.inf
        )

    def violators(self, slices: int, groups: int, watched: Array) -> Violators:
        return self._store.violators(slices, groups, watched)

    def block(self, positions: Array, capacity: int) -> Blocks:
        engine = self._engine
        cached = not engine.remote and all(pane.capacity for pane in self._sums.panes)
        write = partial(self._write_cached, positions) if cached else partial(engine.write_block, self._data)
        return self._kept.refreshed(self._rows[positions], capacity, write)

    def update(
        self, positions: Array, flags: Array, sources: Array, coef: Array, visitors: Matrix | None = None
    ) -> None:
        self._sums.compute(sources, coef, self._out, visitors)
        self._store.update(positions, flags, self._out, self._sums.stride)

    def read(self) -> tuple[Array, Array]:
        return self._store.read()

    def close(self) -> None:
        """Let go of the memory now, so that the old and the new active set never hold it together."""
        for name in ("_sums", "_store", "_out"):
            vars(self).pop(name, None)

    def _write_cached(self, positions: Array, rows: Array, first: int, lines: Array) -> None:
        """Read from the row cache; only the rows that it lacks are computed."""
        sum_at = self._sums.sum_at[positions.take(np.arange(len(rows)), mode="clip")]
        sources, absent = rows[first:], np.zeros(len(lines), bool)
        for pane, start in zip(self._sums.panes, self._sums.starts, strict=False):
            assert pane.slots is not None
            columns = np.flatnonzero((sum_at >= start) & (sum_at < start + pane.length))
            columns = columns[np.argsort(sum_at[columns])]
            with pane.lock:
                slots = pane.slots.slot_of[sources]
                _copy_cached(pane.slab, pane.length, slots, sum_at[columns] - start, columns, lines)
            absent |= slots < 0
        if absent.any():
            write_lines(self._engine, self._data, rows, sources[absent], np.flatnonzero(absent), lines)


@compiled
def _copy_cached(slab: Array, length: int, slots: Array, places: Array, columns: Array, block: Array) -> None:
    for line in range(len(slots)):
        if slots[line] >= 0:
            source, target = slots[line] * length, line * block.shape[1]
            for k in range(len(places)):
                store(block, target + item(columns, k), item(slab, source + item(places, k)))
