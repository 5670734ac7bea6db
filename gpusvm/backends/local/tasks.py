"""Task tables for an engine, and the calls that are made of them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpusvm.backends.interface import TASK_COLUMNS, Blocks, Engine
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import (
    FLOAT64,
    Array,
    concatenated_ranges,
    round_up,
    runs_within,
    sizes_of,
    starts_of,
)
from gpusvm.runtime.jit import compiled


def one_task(n_targets: int, n_sources: int, out_start: int, out_stride: int) -> Array:
    return np.array([[0, n_targets, 0, n_sources, out_start, out_stride]], np.int64)


def task_table(count: int, *columns: Any) -> Array:
    tasks = np.empty((count, TASK_COLUMNS), np.int64)
    for index, column in enumerate(columns):
        tasks[:, index] = column
    return tasks


def padded(rows: Array, lanes: int) -> Array:
    """Fill the last lanes with the last row again, so that every entry computed is an ordinary one."""
    return np.concatenate((rows, rows[-1:].repeat(-len(rows) % lanes)))


def padded_runs(rows: Array, firsts: Array, sizes: Array, lanes: int) -> tuple[Array, Array]:
    """Runs of `rows`, each padded to whole lanes with the rows that follow it, and where they now start."""
    lengths = round_up(sizes, lanes)
    return rows.take(concatenated_ranges(firsts, lengths), mode="clip"), starts_of(lengths)


def summing_order(data: Matrix, sources: Array, coef: Array) -> Array:
    """Coefficients of alternating sign keep the partial sums small, and with them float32's error.

    Sparse rows of equal length in a run spare the processor its mispredicted loop ends.
    """
    order = np.empty(len(sources), np.int64)
    _interleave(coef[:, 0] > 0, order)
    if not data.is_sparse:
        return order
    return order[data.row_lengths[sources[order]].astype(np.uint16).argsort(kind="stable")]  # a radix sort


@compiled
def _interleave(rises: Array, order: Array) -> None:
    """Take from the rising and the falling in turn, at the rates at which both end together."""
    n_rising = 0
    for rising in rises:
        n_rising += rising
    next_rising = next_falling = credit = 0
    for place in range(len(order)):
        credit += n_rising
        if 2 * credit >= len(order):
            credit -= len(order)
            while not rises[next_rising]:
                next_rising += 1
            order[place], next_rising = next_rising, next_rising + 1
        else:
            while rises[next_falling]:
                next_falling += 1
            order[place], next_falling = next_falling, next_falling + 1


def kernel_rows(engine: Engine, data: Matrix, targets: Array, sources: Array, source_data: Matrix) -> Array:
    """K[sources, targets] on the host, each line padded to whole lanes."""
    targets = padded(targets, engine.lanes)
    out = engine.result(len(sources) * len(targets), engine.width)
    tasks = one_task(len(targets), len(sources), 0, len(targets))
    operands = engine.pack_targets(data, targets), engine.pack_sources(source_data, sources)
    engine.fill(*operands, tasks, np.arange(len(sources)), out)
    return engine.fetch(out).reshape(len(sources), len(targets))


def entries_of(engine: Engine, data: Matrix, lines: Array, columns: Array) -> Array:
    """K[lines, columns] of any size, a tile at a time."""
    result, room = np.empty((len(lines), len(columns))), engine.tuning.batch_entries
    width = min(engine.tile_rows, round_up(len(columns), engine.lanes), round_up(math.isqrt(4 * room), engine.lanes))
    height = max(1, min(engine.batch_rows, room // width))
    for top in range(0, len(lines), height):
        for left in range(0, len(columns), width):
            targets = columns[left : left + width]
            tile = kernel_rows(engine, data, targets, lines[top : top + height], data)
            result[top : top + height, left : left + width] = tile[:, : len(targets)]
    return result


def write_lines(engine: Engine, data: Matrix, targets: Array, sources: Array, which: Array, lines: Array) -> None:
    """lines[which[j], i] = K(source j, target i), for an engine that works in host memory."""
    targets = padded(targets, engine.lanes)
    operands = engine.pack_targets(data, targets), engine.pack_sources(data, sources)
    engine.fill(*operands, one_task(len(targets), len(sources), 0, lines.shape[1]), which, lines.reshape(-1))


def square_blocks(engine: Engine, data: Matrix, rows: Array, starts: Array) -> Blocks:
    sizes = sizes_of(starts)
    strides = round_up(sizes, engine.lanes)
    out_starts = starts_of(sizes * strides)
    out = engine.result(int(out_starts[-1]), engine.width)
    for first, stop in runs_within(strides, engine.batch_rows):
        run = slice(first, stop)
        targets, target_starts = padded_runs(rows, starts[run], sizes[run], engine.lanes)
        at = starts[first : stop + 1] - starts[first]
        tasks = task_table(
            stop - first,
            target_starts[:-1],
            target_starts[1:],
            at[:-1],
            at[1:],
            out_starts[run],
            strides[run],
        )
        operands = (
            engine.pack_targets(data, targets),
            engine.pack_sources(data, rows[starts[first] : starts[stop]]),
        )
        engine.fill(*operands, tasks, np.arange(at[-1]) - at[:-1].repeat(sizes[run]), out)
    return Blocks(engine.fetch(out), out_starts[:-1], strides)


def pieces(starts: Array, longest: int) -> tuple[Array, Array]:
    """Cut runs into pieces of bounded length: the pieces' starts, and the run that each belongs to."""
    counts = -(-sizes_of(starts) // longest)
    runs = np.arange(len(counts)).repeat(counts)
    within = np.arange(len(runs)) - starts_of(counts)[runs]
    return np.append(starts[runs] + within * longest, starts[-1]), runs


def ragged_products(
    engine: Engine,
    data: Matrix,
    targets: Array,
    target_starts: Array,
    sources: Array,
    source_starts: Array,
    coef: Array,
    source_data: Matrix | None = None,
) -> Array:
    """K[targets of run p, sources of run p]·coef for every p, a bounded number of rows at a time."""
    result = np.zeros((coef.shape[1], len(targets)))
    piece_starts, runs = pieces(target_starts, engine.tile_rows)
    sizes = sizes_of(piece_starts)
    for first, stop in runs_within(round_up(sizes, engine.lanes), engine.tile_rows):
        part = slice(first, stop)
        tile, at = padded_runs(targets, piece_starts[part], sizes[part], engine.lanes)
        packed = engine.pack_targets(data, tile)
        out = engine.result(coef.shape[1] * len(tile), FLOAT64)
        engine.clear(out)
        firsts, stops = source_starts[runs[part]], source_starts[runs[part] + 1]
        for low in range(firsts[0], stops[-1], engine.batch_rows):
            high = min(low + engine.batch_rows, stops[-1])
            begin, end = np.maximum(firsts, low) - low, np.minimum(stops, high) - low
            tasks = task_table(stop - first, at[:-1], at[1:], begin, end, at[:-1], len(tile))[begin < end]
            batch = engine.pack_sources(source_data or data, sources[low:high])
            engine.contract(packed, batch, tasks, engine.pack_coefficients(coef[low:high]), out)
        sums = engine.fetch(out).reshape(-1, len(tile))
        result[:, piece_starts[first] : piece_starts[stop]] = sums[:, concatenated_ranges(at[:-1], sizes[part])]
    return result


def product_of(engine: Engine, data: Matrix, targets: Array, source_data: Matrix, sources: Array, coef: Array) -> Array:
    """K[targets, sources]·coef, one line for each column. The two matrices must have one layout."""
    order, starts = summing_order(source_data, sources, coef), [np.array([0, len(side)]) for side in (targets, sources)]
    return ragged_products(engine, data, targets, starts[0], sources[order], starts[1], coef[order], source_data)
