"""Lines of a working set's block, read from a row cache in host memory.

K is symmetric, so an entry is computed only if the cache holds neither its row nor its column.
"""

from __future__ import annotations

import itertools

import numpy as np

from gpusvm.backends.local.panes import PaneSums
from gpusvm.backends.local.tasks import kernel_rows
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item, prefetch, store


def write_from_cache(sums: PaneSums, sum_at: Array, rows: Array, first: int, lines: Array) -> None:
    """lines[j, i] = K(rows[first + j], rows[i]). Rows beyond `sum_at`, their places in `sums`, repeat the last."""
    sum_at = sum_at.take(np.arange(len(rows)), mode="clip")
    flat, stride, by_place = lines.reshape(-1), lines.shape[1], sum_at.argsort()
    edges = sum_at[by_place].searchsorted(sums.starts).tolist()
    owned = [by_place[low:high] for low, high in itertools.pairwise(edges)]
    absent, unknown = np.zeros(len(lines), bool), np.zeros(len(rows), bool)
    for pane, start, columns in zip(sums.panes, sums.starts, owned, strict=False):
        assert pane.slots is not None
        with pane.lock:
            slots = pane.slots.slot_of[rows[first:]]
            _gather(pane.slab, pane.length, slots, stride, sum_at[columns] - start, columns, flat)
        absent |= slots < 0
    if not absent.any():
        return
    for pane, start, columns in zip(sums.panes, sums.starts, owned, strict=False):
        assert pane.slots is not None
        wanted = columns[columns >= first]
        wanted = wanted[absent[wanted - first]]
        if len(wanted):
            with pane.lock:
                slots = pane.slots.slot_of[rows]
                _gather(pane.slab, pane.length, slots, 1, sum_at[wanted] - start, (wanted - first) * stride, flat)
            unknown |= slots < 0
    if unknown.any():
        pane, wanted, columns = sums.panes[0], np.flatnonzero(absent), np.flatnonzero(unknown)
        entries = kernel_rows(pane.engine, pane.data, rows[columns], rows[first + wanted], pane.data)
        _scatter(entries, wanted, columns, lines)


@compiled
def _gather(slab: Array, length: int, slots: Array, step: int, places: Array, offsets: Array, out: Array) -> None:
    """out[j·step + offsets[k]] = entry places[k] of the cached row in slots[j], where there is one."""
    for j in range(len(slots)):
        if slots[j] >= 0:
            source, following = slots[j] * length, max(slots[min(j + 1, len(slots) - 1)], 0) * length
            for k in range(len(places)):
                prefetch(slab, following + item(places, k))
                store(out, j * step + item(offsets, k), item(slab, source + item(places, k)))


@compiled
def _scatter(entries: Array, lines: Array, columns: Array, block: Array) -> None:
    for j in range(len(lines)):
        source, target = j * entries.shape[1], lines[j] * block.shape[1]
        for k in range(len(columns)):
            store(block, target + item(columns, k), item(entries, source + k))
