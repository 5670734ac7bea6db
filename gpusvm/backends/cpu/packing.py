"""Copies of chosen rows in the float width and the layout that the tile loops read.

Targets are packed in *panels*: one vector's worth of rows, transposed, so that a feature is one load.
Sources stay row by row, and are broadcast one entry at a time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpusvm.backends.matrix import HostMatrix
from gpusvm.runtime.arrays import Array, Width, aligned_empty, starts_of
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item, store
from gpusvm.runtime.threads import current_team

_ENTRIES_PER_THREAD = 1 << 18
_NO_STARTS, _NO_INDICES = np.zeros(0, np.int64), np.zeros(0, np.int32)


class Packed(NamedTuple):
    """Dense rows have `values` and `norms` only.

    A sparse panel gives each column that occurs in it a slot, counted from 1; slot 0 stays zero and stands
    for all others. Its `indices` are then places in the panel, slot·lanes + lane, instead of columns.
    """

    values: Array
    norms: Array
    starts: Array = _NO_STARTS
    indices: Array = _NO_INDICES
    slot_starts: Array = _NO_STARTS
    slot_columns: Array = _NO_INDICES
    most_slots: int = 0


def pack_dense(data: HostMatrix, rows: Array, centre: Array, lanes: int, width: Width) -> Packed:
    values, norms = aligned_empty(len(rows) * data.n_columns, width), np.empty(len(rows), width)
    step = max(1, _ENTRIES_PER_THREAD // (data.n_columns * lanes)) * lanes
    if len(rows) <= step:
        _pack_dense(data.values, rows, 0, len(rows), centre, lanes, values, norms)
    else:
        current_team().for_each(
            lambda at: _pack_dense(data.values, rows, at, min(at + step, len(rows)), centre, lanes, values, norms),
            range(0, len(rows), step),
        )
    return Packed(values, norms)


def pack_sparse(data: HostMatrix, rows: Array, width: Width) -> Packed:
    starts = starts_of(data.row_lengths[rows])
    packed = Packed(np.empty(starts[-1], width), np.empty(len(rows), width), starts, np.empty(starts[-1], np.int32))
    _pack_sparse(data.values, data.indices, data.starts, rows, packed.values, packed.indices, packed.norms)
    return packed


def as_sparse_panels(packed: Packed, lanes: int, slot_of: Array) -> Packed:
    slot_starts = np.zeros(len(packed.norms) // lanes + 1, np.int64)
    slot_columns = np.empty(len(packed.indices), np.int32)
    most = _assign_slots(packed.starts, packed.indices, lanes, slot_of, slot_starts, slot_columns)
    return packed._replace(slot_starts=slot_starts, slot_columns=slot_columns, most_slots=most)


@compiled
def _pack_dense(
    data: Array, rows: Array, first: int, stop: int, centre: Array, lanes: int, values: Array, norms: Array
) -> None:
    d = data.shape[1]
    for panel in range(first, stop, lanes):
        for lane in range(lanes):
            source, target = rows[panel + lane] * d, panel * d + lane
            norm = 0.0
            for k in range(d):
                store(values, target + k * lanes, item(data, source + k) - item(centre, k))
                rounded = np.float64(item(values, target + k * lanes))
                norm += rounded * rounded
            norms[panel + lane] = norm


@compiled
def _pack_sparse(
    data: Array, columns: Array, starts: Array, rows: Array, values: Array, indices: Array, norms: Array
) -> None:
    at = 0
    for line in range(len(rows)):
        norm = 0.0
        for entry in range(starts[rows[line]], starts[rows[line] + 1]):
            store(values, at, item(data, entry))
            store(indices, at, item(columns, entry))
            rounded = np.float64(item(values, at))
            norm += rounded * rounded
            at += 1
        norms[line] = norm


@compiled
def _assign_slots(
    starts: Array, indices: Array, lanes: int, slot_of: Array, slot_starts: Array, slot_columns: Array
) -> int:
    used = most = 0
    for panel in range(len(slot_starts) - 1):
        first = used
        for lane in range(lanes):
            for entry in range(starts[panel * lanes + lane], starts[panel * lanes + lane + 1]):
                column = item(indices, entry)
                if item(slot_of, column) == 0:
                    store(slot_columns, used, column)
                    used += 1
                    store(slot_of, column, used - first)
                store(indices, entry, item(slot_of, column) * lanes + lane)
        for slot in range(first, used):
            store(slot_of, item(slot_columns, slot), 0)
        slot_starts[panel + 1] = used
        most = max(most, used - first)
    return most
