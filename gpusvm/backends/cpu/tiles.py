"""The loops that compute kernel entries on a CPU.

A tile is one panel of targets against a few dozen sources. It never leaves the first cache: the dot
products, the kernel function and the sum over sources each take one pass over it. An entry's arithmetic
does not depend on the thread or the tile that it falls in, so results repeat bit for bit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from gpusvm.backends.cpu.packing import Packed
from gpusvm.backends.interface import (
    OUT_START,
    OUT_STRIDE,
    SOURCE_START,
    SOURCE_STOP,
    TARGET_START,
    TARGET_STOP,
)
from gpusvm.data.kernel_function import POLY, RBF, SIGMOID
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled, subroutine
from gpusvm.runtime.simd import (
    add_in_float64,
    claim,
    exp2_nonpositive,
    filled,
    fma,
    if_greater,
    item,
    lanes,
    load,
    load_line,
    prefetch,
    store,
)

TILE_SOURCES = 48
_DEPTH = 96  # features of a dense panel that share the first cache with the tile
_STREAMS = 16  # cached rows read side by side: as many as the hardware prefetcher follows
CACHED_RUN = 2048  # targets that a thread claims at a time when it sums cached rows
DISTANCE = -1  # in place of a kernel function's code: ‖x − z‖² itself
_LOG2_E = 1 / math.log(2)


class Formula(NamedTuple):
    code: int
    gamma: float
    coef0: float
    degree: int
    differences: bool  # tiles hold Σ(xₖ − zₖ)² instead of x·z
    n_columns: int


class Scratch(NamedTuple):
    """One thread's own memory. All but the tile are zero between panels."""

    tile: Array
    tile_lines: Array  # 0, 1, 2, …
    panel: Array
    slot_of: Array
    source_by_slot: Array


@subroutine
def _dense_dots(panels: Array, at: int, sources: Array, first: int, count: int, d: int, tile: Array) -> None:
    """Six sources at a time, so that each load of the panel feeds six multiply-adds."""
    zero = filled(load(tile, 0), 0)
    width, last = lanes(zero), (first + count - 1) * d
    for low in range(0, d, _DEPTH):
        for line in range(0, count, 6):
            r0, out = (first + line) * d, line * width
            r1, r2, r3 = min(r0 + d, last), min(r0 + 2 * d, last), min(r0 + 3 * d, last)
            r4, r5 = min(r0 + 4 * d, last), min(r0 + 5 * d, last)
            ahead = at + _DEPTH * width + line // 6 * lanes(load_line(tile, 0)) % width  # its share of the next band
            s0 = s1 = s2 = s3 = s4 = s5 = zero
            for k in range(low, min(low + _DEPTH, d)):
                prefetch(panels, ahead + k * width)
                x = load(panels, at + k * width)
                s0 = fma(x, item(sources, r0 + k), s0)
                s1 = fma(x, item(sources, r1 + k), s1)
                s2 = fma(x, item(sources, r2 + k), s2)
                s3 = fma(x, item(sources, r3 + k), s3)
                s4 = fma(x, item(sources, r4 + k), s4)
                s5 = fma(x, item(sources, r5 + k), s5)
            if low > 0:  # each band starts from zero, since short sums round less
                s0, s1, s2 = s0 + load(tile, out), s1 + load(tile, out + width), s2 + load(tile, out + 2 * width)
                s3, s4 = s3 + load(tile, out + 3 * width), s4 + load(tile, out + 4 * width)
                s5 += load(tile, out + 5 * width)
            store(tile, out, s0)
            store(tile, out + width, s1)
            store(tile, out + 2 * width, s2)
            store(tile, out + 3 * width, s3)
            store(tile, out + 4 * width, s4)
            store(tile, out + 5 * width, s5)


@subroutine
def _dense_distances(panels: Array, at: int, sources: Array, first: int, count: int, d: int, tile: Array) -> None:
    zero = filled(load(tile, 0), 0)
    for line in range(count):
        total = zero
        for k in range(d):
            gap = load(panels, at + k * lanes(zero)) - item(sources, (first + line) * d + k)
            total = fma(gap, gap, total)
        store(tile, line * lanes(zero), total)


@subroutine
def _spread_panel(targets: Packed, panel: int, scratch: Scratch, keep: int) -> None:
    """Write a sparse panel into the scratch memory (keep = 1), or take it out again (keep = 0)."""
    width, first = lanes(load(scratch.tile, 0)), targets.slot_starts[panel]
    for slot in range(targets.slot_starts[panel + 1] - first):
        store(scratch.slot_of, item(targets.slot_columns, first + slot), keep * (slot + 1) * width)
    for entry in range(targets.starts[panel * width], targets.starts[(panel + 1) * width]):
        store(scratch.panel, item(targets.indices, entry), item(targets.values, entry) if keep else 0)


@subroutine
def _sparse_dots(sources: Packed, first: int, count: int, scratch: Scratch) -> None:
    zero = filled(load(scratch.tile, 0), 0)
    for line in range(count):
        total = zero
        entry, stop = item(sources.starts, first + line), item(sources.starts, first + line + 1)
        while entry < stop:
            slot = item(scratch.slot_of, item(sources.indices, entry))
            total = fma(load(scratch.panel, slot), item(sources.values, entry), total)
            entry += 1
        store(scratch.tile, line * lanes(zero), total)


@subroutine
def _sparse_distances(sources: Packed, first: int, count: int, n_slots: int, scratch: Scratch) -> None:
    zero = filled(load(scratch.tile, 0), 0)
    for line in range(count):
        total = zero
        for entry in range(item(sources.starts, first + line), item(sources.starts, first + line + 1)):
            slot, value = item(scratch.slot_of, item(sources.indices, entry)), item(sources.values, entry)
            if slot == 0:
                total += value * value
            else:
                store(scratch.source_by_slot, slot // lanes(zero), value)
        for slot in range(1, n_slots + 1):
            gap = load(scratch.panel, slot * lanes(zero)) - item(scratch.source_by_slot, slot)
            total = fma(gap, gap, total)
            store(scratch.source_by_slot, slot, 0)
        store(scratch.tile, line * lanes(zero), total)


@subroutine
def _apply_kernel_function(
    formula: Formula, target_norms: Array, at: int, source_norms: Array, first: int, count: int, tile: Array
) -> None:
    one = filled(load(tile, 0), 1)
    width = lanes(one)
    if formula.code == RBF:
        # exp(−γ‖x − z‖²) = 2^(r·(‖x‖² + ‖z‖² − 2x·z)) with r = −γ log₂e; the first sum keeps K symmetric.
        rate, own = one * (-formula.gamma * _LOG2_E), load(target_norms, at)
        for line in range(count):
            distance = load(tile, line * width)
            if not formula.differences:
                distance = fma(distance, -2, own + item(source_norms, first + line))
            store(tile, line * width, exp2_nonpositive(distance * rate))
    elif formula.code == DISTANCE:
        own = load(target_norms, at)
        for line in range(count):
            store(tile, line * width, fma(load(tile, line * width), -2, own + item(source_norms, first + line)))
    elif formula.code in (POLY, SIGMOID):
        for line in range(count):
            x, value = fma(load(tile, line * width), formula.gamma, formula.coef0), one
            if formula.code == SIGMOID:
                # tanh|x| = (1 − e)/(1 + e) with e = exp(−2|x|)
                sign = if_greater(0, x, one * -1, one)
                e = exp2_nonpositive(x * sign * (-2 * _LOG2_E))
                value = sign * (one - e) / (one + e)
            else:
                power = formula.degree
                while power > 0:
                    if power & 1:
                        value *= x
                    x *= x
                    power >>= 1
            store(tile, line * width, value)


@subroutine
def _add_weighted_lines(
    values: Array,
    lines: Array,
    length: int,
    shift: int,
    coef: Array,
    first: int,
    count: int,
    sums: Array,
    at: int,
    stride: int,
) -> None:
    """sums[at + c·stride:] += Σⱼ values[lines[j]·length + shift:]·coef[first + j, c], two columns at a time."""
    columns, zero = coef.shape[1], filled(load(values, shift), 0)
    for column in range(0, columns, 2):
        other = min(column + 1, columns - 1)
        total = other_total = zero
        for j in range(count):
            entries = load(values, item(lines, j) * length + shift)
            total = fma(entries, item(coef, (first + j) * columns + column), total)
            other_total = fma(entries, item(coef, (first + j) * columns + other), other_total)
        add_in_float64(sums, at + column * stride, total)
        if other > column:
            add_in_float64(sums, at + other * stride, other_total)


@subroutine
def _store_lines(tile: Array, lines: Array, first: int, count: int, entries: Array, at: int, stride: int) -> None:
    """No prefetcher foresees writes this far apart, so ask for the places of the next panel's."""
    width, step = lanes(load(tile, 0)), lanes(load_line(tile, 0))
    for line in range(count):
        place = at + item(lines, first + line) * stride
        store(entries, place, load(tile, line * width))
        for ahead in range(width, 2 * width, step):
            prefetch(entries, place + ahead)


@compiled
def sweep(
    formula: Formula, targets: Packed, sources: Packed, tasks: Array, queue: Array, scratch: Scratch,
    coef: Array, sums: Array, lines: Array, entries: Array,
) -> None:  # fmt: skip
    """Claim panels of the tasks, numbered through, from queue[0] up to queue[1].

    With coefficients, add each tile's weighted lines to `sums`; with none, copy its lines into `entries`.
    """
    tile, d, sparse = scratch.tile, formula.n_columns, len(targets.starts) > 0
    width = lanes(load(tile, 0))
    task = passed = 0
    while True:
        number = claim(queue, 0)
        if number >= queue[1]:
            return
        while (number - passed) * width >= tasks[task, TARGET_STOP] - tasks[task, TARGET_START]:
            passed += (tasks[task, TARGET_STOP] - tasks[task, TARGET_START]) // width
            task += 1
        at = tasks[task, TARGET_START] + (number - passed) * width
        out, stride = tasks[task, OUT_START] + (number - passed) * width, tasks[task, OUT_STRIDE]
        panel, stop = at // width, tasks[task, SOURCE_STOP]
        if sparse:
            _spread_panel(targets, panel, scratch, 1)
        for first in range(tasks[task, SOURCE_START], stop, TILE_SOURCES):
            count = min(TILE_SOURCES, stop - first)
            if sparse and formula.differences:
                n_slots = targets.slot_starts[panel + 1] - targets.slot_starts[panel]
                _sparse_distances(sources, first, count, n_slots, scratch)
            elif sparse:
                _sparse_dots(sources, first, count, scratch)
            elif formula.differences:
                _dense_distances(targets.values, at * d, sources.values, first, count, d, tile)
            else:
                _dense_dots(targets.values, at * d, sources.values, first, count, d, tile)
            _apply_kernel_function(formula, targets.norms, at, sources.norms, first, count, tile)
            if coef.shape[1] > 0:
                _add_weighted_lines(tile, scratch.tile_lines, width, 0, coef, first, count, sums, out, stride)
            else:
                _store_lines(tile, lines, first, count, entries, out, stride)
        if sparse:
            _spread_panel(targets, panel, scratch, 0)


@compiled
def rbf_of_distances(
    gamma: float, distances: Array, held: Array, length: int, queue: Array, entries: Array, slots: Array
) -> None:
    """Row slots[j] of `entries` from row held[j] of `distances`, to the same bits as `sweep` gives."""
    rate = filled(load(entries, 0), 1) * (-gamma * _LOG2_E)
    while True:
        j = claim(queue, 0)
        if j >= queue[1]:
            return
        source, target = held[j] * length, slots[j] * length
        for shift in range(0, length, lanes(rate)):
            store(entries, target + shift, exp2_nonpositive(load(distances, source + shift) * rate))


@compiled
def sum_cached_rows(
    slab: Array, length: int, slots: Array, coef: Array, queue: Array, sums: Array, at: int, stride: int
) -> None:
    width = lanes(load(slab, 0))
    while True:
        run = claim(queue, 0)
        if run >= queue[1]:
            return
        for first in range(0, len(slots), _STREAMS):
            count = min(_STREAMS, len(slots) - first)
            for shift in range(run * CACHED_RUN, min((run + 1) * CACHED_RUN, length), width):
                _add_weighted_lines(slab, slots[first:], length, shift, coef, first, count, sums, at + shift, stride)
