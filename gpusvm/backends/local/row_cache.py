"""Segments of target rows, packed once, and the cache of kernel rows against them."""

from __future__ import annotations

import itertools
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from gpusvm.backends.interface import TASK_COLUMNS, Buffer, Engine, Operand, Recording
from gpusvm.backends.local.tasks import padded_runs, write_task
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import Array, sizes_of
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item, store

_FEWEST_CACHED_ROWS = 32  # a smaller cache would never be hit
_GROWTH = 4  # freeing takes 0.5 ms a GB: doubling cost a large fit up to 4% of its time
_FIRST_SLAB_BYTES = 256 << 20  # on a device, which allocates and frees this as quickly as anything smaller


class Slots(NamedTuple):
    """Each segment has `capacity` slots. Slots and keys are stored plus one, so that fresh pages mean "none"."""

    capacity: int
    n_keys: int
    slot_of: Array  # [segment, key]
    key_in: Array  # [segment, slot]
    last_used: Array  # [segment, slot]; 0 once the hand has passed
    hands: Array  # the slot that each segment looks at next

    @classmethod
    def empty(cls, segments: int, n_keys: int, capacity: int) -> Slots:
        tables = (np.zeros(segments * size, np.int32) for size in (n_keys, capacity, capacity, 1))
        return cls(capacity, n_keys, *tables)


class Missing(NamedTuple):
    """The rows that a look-up did not find, and the tasks that compute them: one large tile for each segment."""

    segments: Array
    rows: Array
    offsets: Array
    tasks: Array


class Segments:
    """Runs of target rows. Given a budget, it caches K(a segment's targets, a source) under a key below `n_keys`."""

    def __init__(
        self, engine: Engine, data: Matrix, rows: Array, starts: Array, cache_bytes: int = 0,
        most_rows: int | None = None, n_keys: int | None = None,
    ) -> None:  # fmt: skip
        self.engine = engine
        self.data = data
        self.sizes = sizes_of(starts)
        targets, self.starts = padded_runs(rows, starts[:-1], self.sizes, engine.lanes)
        self.lengths = sizes_of(self.starts)
        self.packed = self._pack(targets)
        self.lock = threading.Lock()  # held from `hold` until its rows have been read
        self.slab: Buffer = None
        self.recordings = weakref.WeakKeyDictionary[Any, Recording]()  # of calls that name the slab
        self.capacity = self._clock = 0
        self._placed = 0  # the slots of each segment that the slab has
        self._cache_bytes = cache_bytes
        n_keys = n_keys or data.shape[0]
        affordable = (cache_bytes - 4 * len(self.sizes) * n_keys) // max(1, len(targets) * engine.dtype.itemsize)
        self._reserve(min(most_rows or n_keys, affordable), n_keys)

    def _pack(self, targets: Array) -> Operand:
        return self.engine.pack_targets(self.data, targets, keep=True)

    def _reserve(self, capacity: int, n_keys: int) -> None:
        """The host's pages cost nothing until they are touched. A device's slab starts small, and grows."""
        while capacity >= _FEWEST_CACHED_ROWS:
            first = _FIRST_SLAB_BYTES // self._bytes_of(1) + 1 if self.engine.remote else capacity
            try:
                self._place(int(min(first, capacity)))
            except MemoryError:
                capacity //= 2
            else:
                self.capacity = int(capacity)
                self.slots = Slots.empty(len(self.sizes), n_keys, int(capacity))
                return

    def _bytes_of(self, slots: int) -> int:
        return slots * max(1, int(self.starts[-1])) * self.engine.dtype.itemsize

    def _place(self, slots: int) -> None:
        """Move to a slab with so many slots. The rows come along if the budget has room for both slabs."""
        self.recordings.clear()
        if self._placed and self._bytes_of(self._placed + slots) > self._cache_bytes:
            self.slab = None
            self._placed = 0
            self.forget()
        slab = self.engine.allocate_cache(slots * int(self.starts[-1]))
        for first, stop in itertools.pairwise(self.starts.tolist() if self._placed else ()):
            self.engine.copy(self.slab[first * self._placed : stop * self._placed], slab[first * slots :])
        self.slab = slab
        self._placed = slots

    def make_room(self, count: int) -> None:
        """Call this before a look-up of so many keys."""
        if self._placed < self.capacity:  # no hand has yet come round
            needed = int(self.slots.hands.max()) + count
            if needed > self._placed:
                self._place(_GROWTH * needed if 2 * _GROWTH * needed <= self.capacity else self.capacity)

    def forget(self) -> None:
        self.slots = Slots.empty(len(self.sizes), self.slots.n_keys, self.capacity)

    @property
    def step(self) -> int:
        """The most rows that one call of `hold` takes."""
        return min(self.engine.batch_rows, self.capacity if self.evicts else 1 << 62)

    @contextmanager
    def held(self, segments: Array, keys: Array, data: Matrix, rows: Array) -> Iterator[Array]:
        """As `hold`, but keeps other threads from evicting the rows while they are read."""
        with self.lock:
            offsets = self.hold(segments, keys, data, rows)
            if self.evicts:
                yield offsets
                return
        yield offsets

    @property
    def evicts(self) -> bool:
        return self.capacity < self.slots.n_keys

    def find(self, segments: Array, keys: Array) -> Array:
        """Where in the slab each of these rows begins, for its segment; −1 if it is not there."""
        slots = self.slots.slot_of[segments * self.slots.n_keys + keys] - 1
        return np.where(slots >= 0, self.starts[segments] * self._placed + slots * self.lengths[segments], -1)

    def hold(self, segments: Array, keys: Array, data: Matrix, rows: Array) -> Array:
        """Compute those of these rows that are missing, and return where all begin. Segments come in rising order."""
        self.make_room(len(keys))
        offsets, *lists = np.empty((4, len(keys)), np.int64)
        missing = Missing._make((*lists, np.empty((len(self.sizes), TASK_COLUMNS), np.int64)))
        count, n_tasks = self.look_up(segments, keys, rows, offsets, missing)
        try:
            if count:
                self.compute(data, Missing._make((*(listed[:count] for listed in lists), missing.tasks[:n_tasks])))
        except BaseException:  # no half-written row may pass for whole
            self.forget()
            raise
        return offsets

    def look_up(self, segments: Array, keys: Array, rows: Array, offsets: Array, missing: Missing) -> tuple[int, int]:
        """Give each key a place, and count the missing rows and their tasks, for the caller to compute."""
        self._clock += 1
        return _assign(self.slots, self.starts, self._placed, segments, keys, rows, self._clock, offsets, missing)

    def compute(self, data: Matrix, missing: Missing) -> None:
        sources = self.engine.pack_sources(data, missing.rows)
        self.engine.fill(self.packed, sources, missing.tasks, missing.offsets, self.slab)


@compiled
def _assign(
    table: Slots, starts: Array, placed: int, segments: Array, keys: Array, rows: Array, clock: int, offsets: Array,
    missing: Missing,
) -> tuple[int, int]:  # fmt: skip
    """Give each key a slot by the clock algorithm: a row goes if it has not been used since the hand last passed."""
    count = n_tasks = task_start = 0
    for evicting in range(2):
        for k in range(len(keys)):
            segment = item(segments, k)
            first = segment * table.capacity
            keyed = segment * table.n_keys
            slot = item(table.slot_of, keyed + item(keys, k)) - 1
            is_new = slot < 0
            while slot < 0 and evicting:
                hand = item(table.hands, segment)
                store(table.hands, segment, (hand + 1) % table.capacity)
                if item(table.last_used, first + hand) == 0:
                    slot = hand
                    old = item(table.key_in, first + hand)
                    if old:
                        store(table.slot_of, keyed + old - 1, 0)
                    store(table.key_in, first + slot, item(keys, k) + 1)
                    store(table.slot_of, keyed + item(keys, k), slot + 1)
                elif item(table.last_used, first + hand) != clock:
                    store(table.last_used, first + hand, 0)
            if slot < 0:
                continue
            low = item(starts, segment)
            high = item(starts, segment + 1)
            store(table.last_used, first + slot, clock)
            store(offsets, k, low * placed + slot * (high - low))
            if is_new:
                if count == 0 or item(missing.segments, count - 1) != segment:
                    n_tasks += 1
                    task_start = count
                store(missing.segments, count, segment)
                store(missing.rows, count, item(rows, k))
                store(missing.offsets, count, item(offsets, k))
                count += 1
                write_task(missing.tasks, n_tasks - 1, low, high, task_start, count, 0, 1)
    for task in range(n_tasks, len(missing.tasks)):
        write_task(missing.tasks, task, 0, 0, 0, 0, 0, 0)
    return count, n_tasks
