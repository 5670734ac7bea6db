"""A pane is a fixed set of target rows, packed for an engine, with or without a cache of kernel rows."""

from __future__ import annotations

import threading

import numpy as np

from gpusvm.backends.interface import Buffer, Engine, Operand
from gpusvm.backends.local.row_cache import RowSlots
from gpusvm.backends.local.tasks import one_task, padded, summing_order
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import Array

_FEWEST_CACHED_ROWS = 32  # a smaller cache would never be hit


class Pane:
    """Targets in ascending order. With a budget, K(targets, source) is kept, keyed by the source's row."""

    def __init__(self, engine: Engine, data: Matrix, rows: Array, cache_bytes: int, n_keys: int | None = None) -> None:
        self._n_keys = n_keys or data.shape[0]
        self.engine, self.data, self.rows = engine, data, rows
        targets = padded(rows, engine.lanes)
        self.length = len(targets)
        self.lock = threading.Lock()  # class pairs on other threads share panes
        self.slots: RowSlots | None = None
        self.slab: Buffer = None
        self._packed = self._pack(targets)
        self._reserve(min(self._n_keys, cache_bytes // (self.length * engine.width.itemsize)))

    @property
    def capacity(self) -> int:
        return self.slots.capacity if self.slots else 0

    def _pack(self, targets: Array) -> Operand:
        return self.engine.pack_targets(self.data, targets, keep=True)

    def _reserve(self, capacity: int) -> None:
        self.slots = self.slab = None
        while capacity >= _FEWEST_CACHED_ROWS:
            try:
                self.slab = self.engine.allocate_cache(capacity * self.length)
            except MemoryError:
                capacity //= 2
            else:
                self.slots = RowSlots(self._n_keys, capacity)
                return

    def add_product(
        self, keys: Array, data: Matrix, sources: Array, coef: Array, out: Buffer, at: int, stride: int
    ) -> None:
        """out[at + c·stride + i] += Σⱼ K(target i, source j)·coef[j, c], for distinct rows `sources` of `data`."""
        engine = self.engine
        step = min(engine.batch_rows, self.capacity or engine.batch_rows)
        for first in range(0, len(sources), step):
            rows, weights = sources[first : first + step], coef[first : first + step]
            if self.slots is None:
                batch, tasks = (
                    engine.pack_sources(data, rows),
                    one_task(self.length, len(rows), at, stride),
                )
                engine.contract(self._packed, batch, tasks, engine.pack_coefficients(weights), out)
                continue
            with self.lock:
                slots = self.hold(keys[first : first + step], data, rows)
                if self.capacity < self._n_keys:
                    engine.sum_rows(self.slab, self.length, slots, weights, out, at, stride)
                    continue
            engine.sum_rows(self.slab, self.length, slots, weights, out, at, stride)  # no row is ever evicted

    def hold(self, keys: Array, data: Matrix, rows: Array) -> Array:
        """The slots of one batch of distinct rows, which are computed if need be. The caller has the lock."""
        assert self.slots is not None
        slots, missing = self.slots.assign(keys)
        try:
            if len(missing):
                self._compute(data, rows[missing], slots[missing])
        except BaseException:
            self.slots = RowSlots(self._n_keys, self.capacity)  # no half-written row may pass for whole
            raise
        return slots

    def _compute(self, data: Matrix, rows: Array, slots: Array) -> None:
        batch = self.engine.pack_sources(data, rows)
        self.engine.fill(self._packed, batch, one_task(self.length, len(rows), 0, self.length), slots, self.slab)


class PaneSums:
    """Products for some rows, from the panes that cover them. Row r's sum lands at `sum_at[r]`."""

    def __init__(self, panes: list[Pane], rows: Array, pane_of: Array | None = None) -> None:
        self.panes = panes
        self.starts = np.cumsum([0, *(pane.length for pane in panes)]).tolist()
        self.stride: int = self.starts[-1]
        self.sum_at = np.empty(len(rows), np.int64)
        for index, pane in enumerate(panes):
            mine = slice(None) if pane_of is None else pane_of == index
            place = np.empty(pane.data.shape[0], np.int64)
            place[pane.rows] = np.arange(len(pane.rows)) + self.starts[index]
            self.sum_at[mine] = place[rows[mine]]

    def compute(self, sources: Array, coef: Array, out: Buffer, visitors: Matrix | None = None) -> None:
        """Sources that lie in another shard come as `visitors`, and their numbers only key the cache."""
        self.panes[0].engine.clear(out)
        data, rows = (self.panes[0].data, sources) if visitors is None else (visitors, np.arange(len(sources)))
        order = summing_order(data, rows, coef)
        keys, rows, coef = sources[order], rows[order], coef.take(order, axis=0)
        for pane, at in zip(self.panes, self.starts, strict=False):
            pane.add_product(keys, data, rows, coef, out, at, self.stride)
