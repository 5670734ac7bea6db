"""Copies of chosen rows in the dtype and the layout that the tile loops read.

Targets are packed in *panels*: one vector's worth of rows, transposed, so that a feature is one load.
Sources stay row by row, and are broadcast one entry at a time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusvm.data.kernel_function import Term
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime.arrays import Array, DType, aligned_empty, concatenated_ranges, starts_of
from gpusvm.runtime.jit import compiled, compiled_sums, subroutine
from gpusvm.runtime.simd import LINE_BYTES, claim, item, lanes, load_line, prefetch, store, transpose_square
from gpusvm.runtime.threads import share_items

_ROWS_AT_ONCE = 64  # that a thread claims; whole panels
_ROWS_AHEAD = 8  # chosen rows lie anywhere, so they are asked for this early
_ROW_NANOSECONDS = 20
_DENSE_NANOSECONDS = 0.5  # for an entry
_SPARSE_NANOSECONDS = 2
_NO_STARTS = np.zeros(0, np.int64)
_NO_INDICES = np.zeros(0, np.int32)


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


def pack_dense(data: HostMatrix, rows: Array, centre: Array, n_lanes: int, dtype: DType, term: Term) -> Packed:
    values = aligned_empty(len(rows) * data.n_columns, dtype)
    norms = np.empty(len(rows), dtype)

    def pack(queue: Array) -> None:
        strip = np.empty(LINE_BYTES // dtype.itemsize * (data.n_columns if n_lanes > 1 else 1), dtype)
        _pack_dense(data.values, rows, centre, n_lanes, term.squares, values, norms, strip, queue)

    share_items(pack, -(-len(rows) // _ROWS_AT_ONCE), len(rows) * _ROW_NANOSECONDS + len(values) * _DENSE_NANOSECONDS)
    return Packed(values, norms)


def pack_sparse(data: HostMatrix, rows: Array, dtype: DType, term: Term) -> Packed:
    starts = starts_of(data.row_lengths[rows])
    packed = Packed(np.empty(starts[-1], dtype), np.empty(len(rows), dtype), starts, np.empty(starts[-1], np.int32))
    share_items(
        lambda queue: _pack_sparse(data.values, data.indices, data.starts, rows, term.squares, packed, queue),
        -(-len(rows) // _ROWS_AT_ONCE),
        len(rows) * _ROW_NANOSECONDS + len(packed.values) * _SPARSE_NANOSECONDS,
    )
    return packed


def combined(sources: Packed, coef: Array, firsts: Array, stops: Array) -> Packed:
    """For each range of sources and each column of `coef`, that combination, summed in float64. Norms are zero."""
    dtype = sources.values.dtype
    columns = coef.shape[1]
    counts = (stops - firsts).repeat(coef.shape[1])
    used = concatenated_ranges(firsts.repeat(columns), counts)
    weights = coef[used, np.tile(np.arange(columns), len(firsts)).repeat(counts)].astype(np.float64)
    mixing = sp.csr_array((weights, used, starts_of(counts)), (len(counts), len(coef)))
    norms = np.zeros(len(counts), dtype)
    if not len(sources.starts):
        return Packed((mixing @ sources.values.reshape(len(coef), -1)).astype(dtype).reshape(-1), norms)
    rows = sp.csr_array(
        (sources.values, sources.indices, sources.starts), (len(coef), sources.indices.max(initial=0) + 1)
    )
    sums = mixing @ rows
    return Packed(sums.data.astype(dtype), norms, sums.indptr.astype(np.int64), sums.indices.astype(np.int32))


def as_sparse_panels(packed: Packed, n_lanes: int, slot_of: Array) -> Packed:
    slot_starts = np.zeros(len(packed.norms) // n_lanes + 1, np.int64)
    slot_columns = np.empty(len(packed.indices), np.int32)
    most = _assign_slots(packed.starts, packed.indices, n_lanes, slot_of, slot_starts, slot_columns)
    return packed._replace(slot_starts=slot_starts, slot_columns=slot_columns, most_slots=most)


@compiled_sums
def _pack_dense(
    data: Array, rows: Array, centre: Array, n_lanes: int, squares: bool, values: Array, norms: Array, strip: Array,
    queue: Array,
) -> None:  # fmt: skip
    """Panels pass through `strip`, which holds a cache line's worth of rows, and are transposed a square at a time."""
    d = data.shape[1]
    side = lanes(load_line(strip, 0))
    packed = values if n_lanes == 1 else strip
    while True:
        first = claim(queue, 0) * _ROWS_AT_ONCE
        if first >= queue[1] * _ROWS_AT_ONCE:
            return
        for place in range(first, min(first + _ROWS_AT_ONCE, len(rows))):
            row = item(rows, place) * d
            later = item(rows, min(place + _ROWS_AHEAD, len(rows) - 1)) * d
            prefetch(data, later)
            prefetch(data, later + d - 1)
            out = (place if n_lanes == 1 else place % side) * d
            for k in range(d):
                store(packed, out + k, item(data, row + k) - item(centre, k))
            norm = 0.0
            for k in range(d):
                size = abs(np.float64(item(packed, out + k)))
                norm += size * size if squares else size
            store(norms, place, norm)
            if n_lanes > 1 and place % side == side - 1:
                _transpose_strip(strip, d, values, (place - place % n_lanes) * d + place % n_lanes + 1 - side, n_lanes)


@subroutine
def _transpose_strip(strip: Array, d: int, values: Array, at: int, n_lanes: int) -> None:
    side = lanes(load_line(strip, 0))
    for k in range(0, d - side + 1, side):
        transpose_square(strip, k, d, values, at + k * n_lanes, n_lanes)
    for k in range(d - d % side, d):
        for lane in range(side):
            store(values, at + k * n_lanes + lane, item(strip, lane * d + k))


@compiled
def _pack_sparse(
    data: Array, columns: Array, starts: Array, rows: Array, squares: bool, out: Packed, queue: Array
) -> None:
    while True:
        first = claim(queue, 0) * _ROWS_AT_ONCE
        if first >= queue[1] * _ROWS_AT_ONCE:
            return
        for place in range(first, min(first + _ROWS_AT_ONCE, len(rows))):
            later = item(starts, item(rows, min(place + _ROWS_AHEAD, len(rows) - 1)))
            prefetch(data, later)
            prefetch(data, later + 8)
            prefetch(columns, later)
            shift = item(starts, item(rows, place)) - item(out.starts, place)
            at = item(out.starts, place)
            norm = 0.0
            while at < item(out.starts, place + 1):
                rounded = out.values.dtype.type(item(data, at + shift))
                store(out.values, at, rounded)
                store(out.indices, at, item(columns, at + shift))
                norm += np.float64(rounded) * rounded if squares else abs(rounded)
                at += 1
            store(out.norms, place, norm)


@compiled
def _assign_slots(
    starts: Array, indices: Array, n_lanes: int, slot_of: Array, slot_starts: Array, slot_columns: Array
) -> int:
    used = most = 0
    for panel in range(len(slot_starts) - 1):
        first = used
        for lane in range(n_lanes):
            for entry in range(starts[panel * n_lanes + lane], starts[panel * n_lanes + lane + 1]):
                column = item(indices, entry)
                if item(slot_of, column) == 0:
                    store(slot_columns, used, column)
                    used += 1
                    store(slot_of, column, used - first)
                store(indices, entry, item(slot_of, column) * n_lanes + lane)
        for slot in range(first, used):
            store(slot_of, item(slot_columns, slot), 0)
        slot_starts[panel + 1] = used
        most = max(most, used - first)
    return most
