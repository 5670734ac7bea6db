"""A round's calls to a device, recorded once for each active set.

Compiled code then writes each round's sizes and lists into a command block, and the device runs the same calls again.
Each problem has a *room*: the most members, and so the most sources, that it may have.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import (
    PLAN,
    SOURCE_STOP,
    TASK_COLUMNS,
    ActiveVariables,
    Blocks,
    Buffer,
    Engine,
    Members,
    Pending,
    Recording,
    Request,
    WorkingSets,
)
from gpusvm.backends.local.row_cache import Missing
from gpusvm.backends.local.sums import Listing, Sums
from gpusvm.backends.local.tasks import summing_order, task_table, write_task
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import INT64, Array
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item, store


class RecordedSums:
    """`Sums.add` to one buffer. If it `replaces`, the buffer is cleared first."""

    def __init__(self, sums: Sums, rooms: Array, columns: int, out: Buffer, replaces: bool = False) -> None:
        self._sums = sums
        self._rooms = rooms
        self._columns = columns
        self._out = out
        self._replaces = replaces
        segments = sums.segments
        self._is_cached = segments.capacity > 0
        self._size = int(rooms[sums.problems].sum() if self._is_cached else rooms.sum())
        self._of_segments = np.bincount(sums.used, rooms[sums.problems], len(segments.sizes)).astype(INT64)
        fits_the_cache = not (self._is_cached and segments.evicts) or self._of_segments.max() <= segments.capacity
        self.is_possible = fits_the_cache and self._size <= segments.engine.batch_rows and self._record() is not None

    def _record(self) -> Recording | None:
        sums = self._sums
        segments = sums.segments
        engine = segments.engine
        size = self._size
        parts = [(size, INT64), (size * self._columns, engine.dtype), (sums.tasks.size, INT64)]
        parts += [(size, INT64), (size, INT64), (len(segments.sizes) * TASK_COLUMNS, INT64)] * self._is_cached
        if (recording := engine.recording(segments.data, segments.packed, parts)) is None:
            return None
        rows, coef, tasks, *of_cache = recording.arrays
        coef = coef.reshape(size, -1)
        tasks = tasks.reshape(-1, TASK_COLUMNS)
        tasks[:] = sums.tasks
        tasks[:, SOURCE_STOP] = self._rooms[sums.problems]
        listed_rows, keys, listed_segments, missing_segments = np.zeros((4, size), INT64)
        self._listing = Listing(listed_rows if self._is_cached else rows, keys, listed_segments, coef, tasks)
        if self._is_cached:
            self._offsets = of_cache[0]
            self._missing = Missing(missing_segments, rows, of_cache[1], of_cache[2].reshape(-1, TASK_COLUMNS))
            ends = segments.starts[:-1], segments.starts[1:]
            self._missing.tasks[:] = task_table(len(segments.sizes), *ends, 0, self._of_segments, 0, 1)

        def issue() -> None:
            if self._replaces:
                engine.clear(self._out)
            operands = tasks, engine.pack_coefficients(coef), self._out
            if self._is_cached:
                segments.compute(segments.data, self._missing)
                engine.sum_rows(segments.slab, self._offsets, *operands)
            else:
                engine.contract(segments.packed, engine.pack_sources(segments.data, rows), *operands)

        recording.record(issue)
        segments.recordings[self] = recording
        return recording

    def add(self, sources: Array, starts: Array, coef: Array) -> None:
        """No problem may have more sources than its room."""
        sums = self._sums
        segments = sums.segments
        if self._is_cached:
            segments.make_room(self._size)
        recording = segments.recordings.get(self) or self._record()  # the slab may have moved
        assert recording is not None
        order = summing_order(segments.engine, segments.data, sources, starts, coef)
        listing = self._listing
        count = sums.write(sources, sources, starts, coef, order, self._is_cached, 0, listing)[0]
        if not self._is_cached:
            recording.run()
            return
        segments.look_up(listing.segments, listing.keys[:count], listing.rows, self._offsets, self._missing)
        try:
            recording.run()
        except BaseException:  # no row may pass for whole that was never computed
            segments.forget()
            raise


class _SetCommands(NamedTuple):
    plans: Array
    changes: Array
    out_rows: Array
    tasks: Array  # each problem's block, and then K[busy, members]
    busy: Array


class RecordedSets:
    """The device chooses the members, and fills a block for all seats right behind them. One copy brings both."""

    def __init__(
        self, engine: Engine, data: Matrix, active: ActiveVariables, starts: Array, rooms: Array, first: Request
    ) -> None:
        self._engine = engine
        self._rooms = rooms
        self._most_slices = int(max(first.plans["slices"].max(), rooms.max() // 2))
        count = len(rooms)
        seats = int(rooms.sum())
        n_busy = seats * (len(first.busy) > 0)
        sizes = count * PLAN.itemsize // 8, seats, seats, (count + 1) * TASK_COLUMNS, n_busy, count + 1
        self._recording = engine.recording(data, None, [(size, INT64) for size in sizes])
        self.is_possible = self._recording is not None and seats <= engine.batch_rows
        if self._recording is None or not self.is_possible:
            return
        plans, changes, out_rows, tasks, busy, own_starts = self._recording.arrays
        self._commands = commands = _SetCommands(
            plans.view(PLAN), changes, out_rows, tasks.reshape(-1, TASK_COLUMNS), busy
        )
        largest = Request.of(first.groups, rooms, self._most_slices)._replace(busy=busy)
        own_starts[:] = starts
        self._head = head = Members.words_for(largest) * INT64.itemsize // engine.dtype.itemsize
        self._out = out = engine.result(self._write(largest, changes[:0], np.empty((2, count), INT64))[1], engine.dtype)

        def issue() -> None:
            chosen = out[:head].view(INT64)
            engine.choose(active, own_starts, changes, largest._replace(plans=commands.plans), chosen)
            members = engine.pack_targets(data, chosen[len(chosen) - seats :])
            engine.fill(members, members, commands.tasks[:-1], out_rows, out)
            if n_busy:
                engine.fill(members, engine.pack_sources(data, busy), commands.tasks[-1:], out_rows, out)

        self._recording.record(issue)

    def _write(self, request: Request, changes: Array, layout: Array) -> tuple[int, int]:
        limits = self._rooms, self._most_slices, self._head
        return _write_request(request.plans, request.busy, changes, *limits, self._commands, layout)

    def start(self, request: Request, changes: Array) -> Pending[WorkingSets] | None:
        """Returns None if the request is larger than those that were foreseen."""
        assert self._recording is not None
        layout = np.empty((2, len(self._rooms)), INT64)
        cross, end = self._write(request, changes, layout)
        if end < 0:
            return None
        self._recording.run()
        answer = self._engine.fetch_later(self._out[:end])
        head = self._head  # an answer must not keep the recording's memory alive

        def working_sets() -> WorkingSets:
            values = answer()
            members = Members.within(values[:head].view(INT64), request)
            return WorkingSets(members, Blocks(values, layout[0], layout[1]), cross)

        return working_sets


@compiled
def _write_request(
    plans: Array, busy: Array, changes: Array, rooms: Array, most_slices: int, at: int, out: _SetCommands, layout: Array
) -> tuple[int, int]:
    """Lay the blocks out from `at` on, with their starts and strides in `layout`. Returns their end and the total."""
    count = len(plans)
    if len(changes) > len(out.changes) or len(busy) > len(out.busy):
        return -1, -1
    size = 0
    for p in range(count):
        first = plans[p].first
        size = plans[p].size
        if size > item(rooms, p) or plans[p].slices > most_slices:
            return -1, -1
        out.plans[p] = plans[p]
        write_task(out.tasks, p, first, first + size, first, first + size, at, size)
        for k in range(max(size, len(busy))):
            store(out.out_rows, first + k, k)
        store(layout, p, at)
        store(layout, count + p, size)
        at += size * size
    write_task(out.tasks, count, 0, size, 0, len(busy), at, size)
    for k in range(len(busy)):
        store(out.busy, k, item(busy, k))
    for k in range(len(out.changes)):
        store(out.changes, k, item(changes, k) if k < len(changes) else -1)
    return at, at + len(busy) * size
