"""The working set's block on the host, of which only the lines of new members are fetched."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpusvm.backends.interface import Blocks
from gpusvm.backends.tasks import single_block
from gpusvm.runtime.arrays import CACHE_LINE, Array, Width, aligned_empty, round_up
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item, store

_BAND = 16  # kept lines that are mirrored together, so that each fetched cache line is read once


class KeptBlock:
    def __init__(self, width: Width) -> None:
        self._rows = np.zeros(0, np.int64)
        self._block = np.zeros((0, 0), width)

    def refreshed(self, rows: Array, lines_of: Callable[[Array], Array]) -> Blocks:
        """K[rows, rows]. `lines_of(some)` gives K[some, rows], and is asked for rows in a new place only."""
        same = np.zeros(len(rows), bool)
        common = min(len(rows), len(self._rows))
        same[:common] = rows[:common] == self._rows[:common]
        if len(rows) > len(self._block):
            self._grow(len(rows))
        fresh = np.flatnonzero(~same)
        if len(fresh):
            _place(lines_of(rows[fresh]), fresh, np.flatnonzero(same), len(rows), self._block)
        self._rows = rows
        return single_block(self._block)

    def _grow(self, size: int) -> None:
        old, size = self._block, round_up(size, CACHE_LINE // 4)
        stride = size + CACHE_LINE // 4  # a power of two would put a whole column into one cache set
        self._block = aligned_empty(size * stride, old.dtype).reshape(size, stride)
        self._block[:] = 0
        self._block[: old.shape[0], : old.shape[1]] = old


@compiled
def _place(lines: Array, fresh: Array, kept: Array, size: int, block: Array) -> None:
    """Write the fresh lines, and their mirror image into the kept ones."""
    stride, length = block.shape[1], lines.shape[1]
    for line in range(len(fresh)):
        at = fresh[line] * stride
        for column in range(size):
            store(block, at + column, item(lines, line * length + column))
    for band in range(0, len(kept), _BAND):
        for line in range(len(fresh)):
            column = item(fresh, line)
            for k in range(band, min(band + _BAND, len(kept))):
                store(block, item(kept, k) * stride + column, item(lines, line * length + item(kept, k)))
