"""K[a problem's targets, its sources]·coef for many problems, from the segments that their targets lie in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import OUT_START, OUT_STRIDE, TARGET_START, TARGET_STOP, Buffer, Engine
from gpusvm.backends.local.row_cache import Segments
from gpusvm.backends.local.tasks import summing_order, task_table, write_task
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import Array, run_numbers, sizes_of, starts_of
from gpusvm.runtime.jit import compiled, subroutine
from gpusvm.runtime.lookup import distinct
from gpusvm.runtime.simd import item, store


class Listing(NamedTuple):
    """The sources of one call, in the order in which they are summed. With a cache, each segment lists its own."""

    rows: Array
    keys: Array
    segments: Array
    coef: Array
    tasks: Array


class Sums:
    """Each pair of a problem and a segment that it uses has a stretch of sums. Target i's sum lands at `at[i]`."""

    def __init__(self, segments: Segments, used: Array, problems: Array, pair_of: Array, places: Array) -> None:
        """Pairs are sorted by segment. Each target has a pair, and a place in that pair's segment."""
        self.segments = segments
        self.used = used
        self.problems = problems
        self.pair_of = pair_of
        self.places = places
        starts = starts_of(segments.lengths[used])
        self.stride = int(starts[-1])
        self.at = starts[pair_of] + places
        self.tasks = task_table(
            len(used), segments.starts[used], segments.starts[used + 1], 0, 0, starts[:-1], self.stride
        )

    @classmethod
    def private(
        cls, engine: Engine, data: Matrix, rows: Array, starts: Array, cache_bytes: int, n_keys: int | None = None
    ) -> Sums:
        """Give each problem a segment of its distinct rows. With `n_keys`, sources may be any of that many."""
        firsts, inverse = distinct(rows, starts)
        row_starts = firsts.searchsorted(starts)
        problems = np.arange(len(starts) - 1)
        pair_of = run_numbers(starts)
        segments = Segments(
            engine, data, rows[firsts], row_starts, cache_bytes, n_keys or int(sizes_of(row_starts).max()), n_keys
        )
        return cls(segments, problems, problems, pair_of, inverse - row_starts[pair_of])

    @classmethod
    def shared(cls, segments: Segments, rows: Array, starts: Array, segment_of: Array, place_of: Array) -> Sums:
        """Use existing segments. `segment_of` and `place_of` say where in them each row of the data lies."""
        places, pair_of, keys = np.empty((3, len(rows)), np.int64)
        keys = keys[: _find_stretches(rows, starts, segment_of, place_of, places, pair_of, keys)]
        pairs, inverse = np.unique(keys, return_inverse=True)
        count = len(starts) - 1
        return cls(segments, pairs // count, pairs % count, inverse.take(pair_of), places)

    def add(
        self, sources: Array, starts: Array, coef: Array, out: Buffer, source_data: Matrix | None = None,
        worth_keeping: Array | None = None,
    ) -> None:  # fmt: skip
        """Add each problem's products to its sums in `out`.

        Sources from another shard are the rows of `source_data`, and their numbers only key the cache. If
        `worth_keeping` is given, the sources that it does not mark bypass the cache.
        """
        data = self.segments.data if source_data is None else source_data
        rows = sources if source_data is None else np.arange(len(sources))
        is_cached = self.segments.capacity > 0
        if is_cached and worth_keeping is not None and not worth_keeping.all():
            for marked in (False, True):
                some = np.flatnonzero(worth_keeping == marked)
                self._add(data, rows[some], sources[some], some.searchsorted(starts), coef[some], out, marked)
        else:
            self._add(data, rows, sources, starts, coef, out, is_cached)

    def _add(
        self, data: Matrix, rows: Array, keys: Array, starts: Array, coef: Array, out: Buffer, is_cached: bool
    ) -> None:
        segments = self.segments
        engine = segments.engine
        order = summing_order(engine, data, rows, starts, coef)
        total = int(sizes_of(starts)[self.problems].sum() if is_cached else starts[-1])
        step = segments.step if is_cached else engine.batch_rows
        for low in range(0, total, step):
            size = min(step, total - low)
            weights = np.empty((size, coef.shape[1]), engine.dtype)
            listing = Listing._make((*np.empty((3, size), np.int64), weights, np.empty_like(self.tasks)))
            count, n_tasks = self.write(rows, keys, starts, coef, order, is_cached, low, listing)
            if not n_tasks:
                continue
            operands = listing.tasks[:n_tasks], engine.pack_coefficients(weights[:count]), out
            if is_cached:
                with segments.held(listing.segments[:count], listing.keys[:count], data, listing.rows) as offsets:
                    engine.sum_rows(segments.slab, offsets, *operands)
            else:
                engine.contract(segments.packed, engine.pack_sources(data, listing.rows), *operands)

    def write(
        self, rows: Array, keys: Array, starts: Array, coef: Array, order: Array, is_cached: bool, low: int,
        out: Listing,
    ) -> tuple[int, int]:  # fmt: skip
        """List as many sources from the `low`th on as there is room for, and count them and their tasks."""
        sources = rows, keys, starts, np.ascontiguousarray(coef), order
        return _write_listing(self.tasks, self.used, self.problems, *sources, is_cached, low, out)


@subroutine
def _list_sources(
    rows: Array, keys: Array, coef: Array, order: Array, first: int, count: int, at: int, segment: int, out: Listing
) -> None:
    columns = coef.shape[1]
    for k in range(count):
        source = item(order, first + k)
        store(out.rows, at + k, item(rows, source))
        store(out.keys, at + k, item(keys, source))
        store(out.segments, at + k, segment)
        for column in range(columns):
            store(out.coef, (at + k) * columns + column, item(coef, source * columns + column))


@compiled
def _write_listing(
    pairs: Array, used: Array, problems: Array, rows: Array, keys: Array, starts: Array, coef: Array, order: Array,
    is_cached: bool, low: int, out: Listing,
) -> tuple[int, int]:  # fmt: skip
    """`pairs` has a task without sources for each pair of a problem and a segment. Spare tasks get zeros."""
    count = n_tasks = stop = 0
    if not is_cached:
        count = min(len(order) - low, len(out.rows))
        _list_sources(rows, keys, coef, order, low, count, 0, 0, out)
    for k in range(len(pairs)):
        first = item(starts, item(problems, k))
        size = item(starts, item(problems, k) + 1) - first
        if pairs[k, TARGET_START] == pairs[k, TARGET_STOP]:
            size = 0
        start = stop if is_cached else first
        stop = start + size
        begin = max(start - low, 0)
        end = min(stop - low, len(out.rows))
        if begin >= end:
            continue
        if is_cached:
            _list_sources(rows, keys, coef, order, first + low + begin - start, end - begin, begin, item(used, k), out)
            count = end
        pair = pairs[k]
        write_task(
            out.tasks, n_tasks, pair[TARGET_START], pair[TARGET_STOP], begin, end, pair[OUT_START], pair[OUT_STRIDE]
        )
        n_tasks += 1
    for task in range(n_tasks, len(out.tasks)):
        write_task(out.tasks, task, 0, 0, 0, 0, 0, 0)
    return count, n_tasks


@compiled
def _find_stretches(
    rows: Array, starts: Array, segment_of: Array, place_of: Array, places: Array, stretch_of: Array, keys: Array
) -> int:
    """Number the stretches of targets that have one problem and one segment, and give each a key of the two."""
    count = 0
    for problem in range(len(starts) - 1):
        last = -1
        for k in range(starts[problem], starts[problem + 1]):
            segment = item(segment_of, item(rows, k))
            if segment != last:
                keys[count] = segment * (len(starts) - 1) + problem
                last = segment
                count += 1
            store(places, k, item(place_of, item(rows, k)))
            store(stretch_of, k, count - 1)
    return count
