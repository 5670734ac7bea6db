"""The working set's block on the host, of which only the lines of new members are fetched."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpusvm.backends.interface import Blocks
from gpusvm.backends.local.tasks import padded
from gpusvm.runtime.arrays import Array, round_up
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.lookup import last_places
from gpusvm.runtime.simd import item, lanes, load_line, store, transpose_square

_SQUARE = 16  # a cache line of float32
_WIDEST_PANEL = 64

# write(rows, first, lines) sets lines[j, i] = K(rows[first + j], rows[i]), and may spoil the rest of each line.
WriteLines = Callable[[Array, int, Array], None]


class KeptBlock:
    """Kept members come first, so the new lines are one stretch of memory, which a device can write directly."""

    def __init__(self, allocate: Callable[[int], Array]) -> None:
        self._allocate = allocate
        self._rows = np.zeros(0, np.int64)
        self._memory = self._block = np.zeros((0, 0))

    def refreshed(self, rows: Array, capacity: int, write: WriteLines) -> Blocks:
        """K[rows, rows], with room for `capacity` rows in later calls."""
        rows = padded(rows, _SQUARE)
        self._make_room(round_up(max(capacity, len(rows)), _WIDEST_PANEL))
        moves = np.empty(len(rows), np.int64)
        kept = _move_kept(self._block, self._rows, rows, last_places(self._rows, rows), moves)
        self._rows = rows[:kept]  # all that holds if writing fails
        if kept < len(rows):
            write(rows, kept, self._block[kept : len(rows)])
            _mirror(self._block, kept, len(rows))
            self._rows = rows
        return Blocks(self._block.reshape(-1), np.zeros(1, np.int64), np.array([len(self._block)]))

    def _make_room(self, size: int) -> None:
        """A block that is far too wide is given up too, as its lines would carry mostly padding."""
        if size <= len(self._block) < 4 * size:
            return
        if size * size > self._memory.size:
            self._memory = self._allocate(max(size * size, 2 * self._memory.size))
        old, self._block = self._block, self._memory[: size * size].reshape(size, size)
        self._rows = self._rows[: size if size > len(old) else 0]
        common = slice(len(self._rows))
        self._block[common, common] = old[common, common]


@compiled
def _move_kept(block: Array, old_rows: Array, rows: Array, sources: Array, moves: Array) -> int:
    """Bring the old entries of as many leading rows as possible to their new places, and say how many.

    Entries move only towards the start, so none is overwritten before it is read.
    """
    kept = n_moves = 0
    while kept < min(len(rows), len(old_rows)) and sources[kept] >= kept:
        if old_rows[kept] == rows[kept]:
            sources[kept] = kept
        else:
            moves[n_moves] = kept
            n_moves += 1
        kept += 1
    for line in range(kept if n_moves else 0):
        to, source = line * len(block), sources[line] * len(block)
        for column in range(0, kept if source != to else 0, lanes(load_line(block, 0))):
            store(block, to + column, load_line(block, source + column))
        for move in range(n_moves):
            column = item(moves, move)
            store(block, to + column, item(block, source + item(sources, column)))
    return kept


@compiled
def _mirror(block: Array, kept: int, size: int) -> None:
    """Complete the kept lines from the new ones."""
    stride, side = len(block), lanes(load_line(block, 0))
    edge = kept // side * side
    for column in range(edge, size, side):
        for line in range(0, min(kept, column), side):
            transpose_square(block, column * stride + line, line * stride + column, stride)
    for line in range(edge, kept):
        for column in range(kept, edge + side):
            store(block, line * stride + column, item(block, column * stride + line))
