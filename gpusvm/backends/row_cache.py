"""Which kernel rows a cache of fixed capacity holds, and where. The entries are the engine's business."""

from __future__ import annotations

import numpy as np

from gpusvm.runtime.arrays import Array


class RowSlots:
    """Least-recently-used assignment of data rows to slots."""

    def __init__(self, n_rows: int, capacity: int) -> None:
        self.capacity = capacity
        self.slot_of = np.full(n_rows, -1, np.int32)
        self._row_in = np.empty(capacity, np.int64)
        self._last_used = np.zeros(capacity, np.int64)
        self._filled = self._clock = 0

    def assign(self, rows: Array) -> tuple[Array, Array]:
        """The slots of at most `capacity` distinct rows, and which of the rows must now be computed."""
        self._clock += 1
        slots = self.slot_of[rows].astype(np.int64)
        missing = np.flatnonzero(slots < 0)
        if len(missing):
            self._last_used[slots[slots >= 0]] = self._clock
            slots[missing] = self._vacate(len(missing))
            self.slot_of[rows[missing]] = slots[missing]
            self._row_in[slots[missing]] = rows[missing]
        self._last_used[slots] = self._clock
        return slots, missing

    def _vacate(self, count: int) -> Array:
        filled = self._filled
        self._filled = min(self.capacity, filled + count)
        fresh = np.arange(filled, self._filled)
        if len(fresh) == count:
            return fresh
        oldest = np.argsort(self._last_used[:filled], kind="stable")[: count - len(fresh)]
        self.slot_of[self._row_in[oldest]] = -1
        return np.concatenate((fresh, oldest))
