"""Which kernel rows a cache of fixed capacity holds, and where. The entries are the engine's business."""

from __future__ import annotations

import numpy as np

from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled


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
        slots, missing = np.empty((2, len(rows)), np.int64)
        missing = missing[: _touch(rows, self.slot_of, self._last_used, self._clock, slots, missing)]
        if len(missing):
            slots[missing] = vacated = self._vacate(len(missing))
            self._row_in[vacated] = arriving = rows[missing]
            self.slot_of[arriving], self._last_used[vacated] = vacated, self._clock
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


@compiled
def _touch(rows: Array, slot_of: Array, last_used: Array, clock: int, slots: Array, missing: Array) -> int:
    """Note the use of the rows that are held, and list the others."""
    count = 0
    for k in range(len(rows)):
        slots[k] = slot_of[rows[k]]
        if slots[k] >= 0:
            last_used[slots[k]] = clock
        else:
            missing[count] = k
            count += 1
    return count
