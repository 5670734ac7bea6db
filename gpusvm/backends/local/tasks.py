"""Task tables for an engine, and the calls that are made of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from gpusvm.backends.interface import (
    OUT_START,
    OUT_STRIDE,
    SOURCE_START,
    SOURCE_STOP,
    TARGET_START,
    TARGET_STOP,
    TASK_COLUMNS,
    Blocks,
    Buffer,
    Engine,
    Operand,
)
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import (
    CACHE_LINE,
    FLOAT64,
    Array,
    DType,
    concatenated_ranges,
    one_run,
    round_up,
    run_numbers,
    runs_within,
    sizes_of,
    starts_of,
)
from gpusvm.runtime.jit import compiled, subroutine
from gpusvm.runtime.lookup import distinct
from gpusvm.runtime.simd import item, store

# The exponential, and a column of coefficients, cost this many multiply-adds of a feature.
_FUNCTION_COST = 16
_COLUMN_COST = 2
Room: TypeAlias = Callable[[int, DType], Buffer]  # `Engine.result` or `Engine.allocate`


def task_table(count: int, *columns: Any) -> Array:
    tasks = np.empty((count, TASK_COLUMNS), np.int64)
    for index, column in enumerate(columns):
        tasks[:, index] = column
    return tasks


@subroutine
def write_task(tasks: Array, task: int, first: int, stop: int, low: int, high: int, at: int, stride: int) -> None:
    store(tasks, task * TASK_COLUMNS + TARGET_START, first)
    store(tasks, task * TASK_COLUMNS + TARGET_STOP, stop)
    store(tasks, task * TASK_COLUMNS + SOURCE_START, low)
    store(tasks, task * TASK_COLUMNS + SOURCE_STOP, high)
    store(tasks, task * TASK_COLUMNS + OUT_START, at)
    store(tasks, task * TASK_COLUMNS + OUT_STRIDE, stride)


def within(tasks: Array, low: int, high: int) -> Array:
    """What is left of the tasks with only the sources from `low` to `high`, which then count from 0."""
    tasks = tasks.copy()
    ends = tasks[:, SOURCE_START : SOURCE_STOP + 1]
    np.minimum(np.maximum(ends - low, 0), high - low, out=ends)
    return tasks[ends[:, 0] < ends[:, 1]]


def padded(rows: Array, lanes: int) -> Array:
    """Fill the last lanes with the last row again, so that every entry computed is an ordinary one."""
    return np.concatenate((rows, rows[-1:].repeat(-len(rows) % lanes)))


def padded_runs(rows: Array, firsts: Array, sizes: Array, lanes: int) -> tuple[Array, Array]:
    """Runs of `rows`, each padded to whole lanes with the rows that follow it, and where they now start."""
    lengths = round_up(sizes, lanes)
    return rows.take(concatenated_ranges(firsts, lengths), mode="clip"), starts_of(lengths)


def summing_order(engine: Engine, data: Matrix, sources: Array, starts: Array, coef: Array) -> Array:
    """Order each run's sources with alternating signs, which keeps the partial sums and float32's error small.

    Sparse rows of equal length in a row spare a CPU its mispredicted loop ends.
    """
    order = np.empty(len(sources), np.int64)
    _interleave(coef[:, 0] > 0, starts, order)
    if engine.remote or not data.is_sparse:
        return order
    by_length = data.row_lengths[sources[order]].astype(np.uint16).argsort(kind="stable")  # a radix sort
    return order[by_length if len(starts) == 2 else by_length[run_numbers(starts)[by_length].argsort(kind="stable")]]


@compiled
def _interleave(rises: Array, starts: Array, order: Array) -> None:
    """Take from the rising and the falling in turn, at the rates at which both end together."""
    for run in range(len(starts) - 1):
        first = item(starts, run)
        stop = item(starts, run + 1)
        next_rising = next_falling = first
        n_rising = credit = 0
        for k in range(first, stop):
            n_rising += rises[k]
        for place in range(first, stop):
            credit += n_rising
            if 2 * credit >= stop - first:
                credit -= stop - first
                while not rises[next_rising]:
                    next_rising += 1
                store(order, place, next_rising)
                next_rising += 1
            else:
                while rises[next_falling]:
                    next_falling += 1
                store(order, place, next_falling)
                next_falling += 1


def kernel_rows(engine: Engine, data: Matrix, targets: Array, sources: Array, source_data: Matrix) -> Array:
    """K[sources, targets] on the host, each row padded to whole lanes."""
    targets = padded(targets, engine.lanes)
    out = engine.result(len(sources) * len(targets), engine.dtype)
    tasks = task_table(1, 0, len(targets), 0, len(sources), 0, len(targets))
    operands = engine.pack_targets(data, targets), engine.pack_sources(source_data, sources)
    engine.fill(*operands, tasks, np.arange(len(sources)), out)
    return engine.fetch(out).reshape(len(sources), len(targets))


def entries_of(engine: Engine, data: Matrix, rows: Array, columns: Array) -> Array:
    """K[rows, columns] of any size, a tile at a time."""
    result = np.empty((len(rows), len(columns)))
    room = engine.tuning.batch_entries
    width = min(engine.batch_rows, round_up(len(columns), engine.lanes), round_up(math.isqrt(4 * room), engine.lanes))
    height = max(1, min(engine.batch_rows, room // width))
    for top in range(0, len(rows), height):
        for left in range(0, len(columns), width):
            targets = columns[left : left + width]
            tile = kernel_rows(engine, data, targets, rows[top : top + height], data)
            result[top : top + height, left : left + width] = tile[:, : len(targets)]
    return result


def fill_squares(engine: Engine, data: Matrix, rows: Array, starts: Array, out: Blocks) -> None:
    """Write K[r, r] for each run r of the rows, with each of its rows padded to whole cache lines."""
    sizes = sizes_of(starts)
    for first, stop in runs_within(round_up(sizes, engine.lanes), engine.batch_rows):
        run = slice(first, stop)
        at = starts[first : stop + 1] - starts[first]
        tile = rows[starts[first] : starts[stop]]
        if (at % engine.lanes).any():
            tile, at = padded_runs(rows, starts[run], sizes[run], engine.lanes)
        if not len(tile):
            continue
        targets = sources = engine.pack_targets(data, tile)
        source_starts = at
        if not engine.remote:  # a device has one layout for both sides
            sources = engine.pack_sources(data, rows[starts[first] : starts[stop]])
            source_starts = starts[first : stop + 1] - starts[first]
        begins = source_starts[:-1]
        tasks = task_table(
            stop - first, at[:-1], at[1:], begins, begins + sizes[run], out.starts[run], out.strides[run]
        )
        out_rows = concatenated_ranges(0 * begins, sizes_of(source_starts))
        engine.fill(targets, sources, tasks[sizes[run] > 0], out_rows, out.values, is_square=True)


def block_layout(sizes: Array, engine: Engine) -> tuple[Array, Array]:
    """Where square blocks of these sizes start, with the end of the last one, and the strides of their rows.

    On the host a stride is an odd number of cache lines, or the entries of a column would compete for few sets.
    """
    strides = round_up(sizes, engine.lanes) + (0 if engine.remote else CACHE_LINE // engine.dtype.itemsize)
    return starts_of(sizes * strides), strides


def square_blocks(engine: Engine, data: Matrix, rows: Array, starts: Array) -> Blocks:
    """K[r, r] for each run r, in the engine's memory."""
    return round_blocks(engine, data, rows, starts, rows[:0], engine.result)[0]


def fill_cross(engine: Engine, data: Matrix, rows: Array, busy: Array, out: Blocks, cross: int) -> None:
    """Write K[busy, rows] from out.values[cross] on, with the stride of a lone problem's block."""
    if len(busy) and len(rows):
        targets = padded(rows, engine.lanes) if len(rows) % engine.lanes else rows
        tasks = np.array([[0, len(targets), 0, len(busy), cross, out.strides[0]]])
        operands = engine.pack_targets(data, targets), engine.pack_sources(data, busy)
        engine.fill(*operands, tasks, np.arange(len(busy)), out.values)


def round_blocks(
    engine: Engine, data: Matrix, rows: Array, starts: Array, busy: Array, room: Room
) -> tuple[Blocks, int]:
    """Return the blocks of a round in the engine's memory, and where K[busy, rows] begins behind them."""
    at, strides = block_layout(sizes_of(starts), engine)
    cross = int(at[-1])
    blocks = Blocks(room(cross + len(busy) * int(strides[0]), engine.dtype), at[:-1], strides)
    fill_squares(engine, data, rows, starts, blocks)
    fill_cross(engine, data, rows, busy, blocks, cross)
    return blocks, cross


def contract_all(
    engine: Engine, targets: Operand, data: Matrix, sources: Array, tasks: Array, coef: Array, out: Buffer
) -> None:
    """`Engine.contract`, for any number of sources."""
    first = int(tasks[:, SOURCE_START].min())
    stop = int(tasks[:, SOURCE_STOP].max())
    for low in range(first, stop, engine.batch_rows):
        high = min(low + engine.batch_rows, stop)
        if len(part := within(tasks, low, high)):
            batch = engine.pack_sources(data, sources[low:high])
            weights = engine.pack_coefficients(coef[low:high])
            engine.contract(targets, batch, part, weights, out)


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
    source_data = source_data or data
    order = summing_order(engine, source_data, sources, source_starts, coef)
    sources = sources[order]
    coef = coef.take(order, axis=0)
    piece_starts, runs = pieces(target_starts, engine.batch_rows)
    sizes = sizes_of(piece_starts)
    for first, stop in runs_within(round_up(sizes, engine.lanes), engine.batch_rows):
        part = slice(first, stop)
        tile, at = padded_runs(targets, piece_starts[part], sizes[part], engine.lanes)
        out = engine.result(coef.shape[1] * len(tile), FLOAT64)
        engine.clear(out)
        ends = source_starts[runs[part]], source_starts[runs[part] + 1]
        tasks = task_table(stop - first, at[:-1], at[1:], *ends, at[:-1], len(tile))
        contract_all(engine, engine.pack_targets(data, tile), source_data, sources, tasks, coef, out)
        sums = engine.fetch(out).reshape(-1, len(tile))
        result[:, piece_starts[first] : piece_starts[stop]] = sums[:, concatenated_ranges(at[:-1], sizes[part])]
    return result


def overlapping_products(
    engine: Engine,
    data: Matrix,
    targets: Array,
    target_starts: Array,
    sources: Array,
    source_starts: Array,
    coef: Array,
) -> Array | None:
    """As `ragged_products`, for runs that have nearly the same rows, as folds and values of C do.

    It computes each entry once, with a column of coefficients for each run. It returns None if that would cost more.
    """
    distinct_targets, target_at = distinct(targets)
    distinct_sources, source_at = distinct(sources)
    count = len(target_starts) - 1
    entry = _FUNCTION_COST + data.mean_row_length
    together = len(distinct_targets) * len(distinct_sources) * (entry + _COLUMN_COST * count)
    if together >= entry * int(sizes_of(target_starts) @ sizes_of(source_starts)):
        return None
    columns = np.bincount(source_at * count + run_numbers(source_starts), coef, len(distinct_sources) * count)
    sums = product_of(
        engine, data, targets[distinct_targets], data, sources[distinct_sources], columns.reshape(-1, count)
    )
    return sums[None, run_numbers(target_starts), target_at]


def product_of(engine: Engine, data: Matrix, targets: Array, source_data: Matrix, sources: Array, coef: Array) -> Array:
    """K[targets, sources]·coef, one row for each column. The two matrices must have one layout."""
    return ragged_products(
        engine, data, targets, one_run(len(targets)), sources, one_run(len(sources)), coef, source_data
    )
