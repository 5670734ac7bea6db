"""The gradient of a batch of problems within one process, on any engine.

An update only adds its products to running sums. The reduction takes those off the first v as it reads them, and
sets the flags that changed, so a round passes over the active variables once.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpusvm import thresholds
from gpusvm.backends.interface import (
    SEATS,
    ActiveVariables,
    Blocks,
    Engine,
    Members,
    Pending,
    Request,
    WorkingSets,
)
from gpusvm.backends.local.cached_blocks import blocks_from_cache
from gpusvm.backends.local.recorded import RecordedSets, RecordedSums
from gpusvm.backends.local.sums import Sums
from gpusvm.backends.local.tasks import Room, round_blocks
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT64, INT64, Array, round_up, sizes_of, starts_of


@dataclass
class _Recordings:
    """Each is made when it is first needed."""

    rooms: Array
    update: RecordedSums | None = None
    seeds: RecordedSums | None = None
    sets: dict[bool, RecordedSets] = field(default_factory=dict)  # by whether it looks ahead


class LocalGradient:
    _sums: Sums
    _active: ActiveVariables
    _recorded: _Recordings | None

    def __init__(self, engine: Engine, sums_for: Callable[[Array, Array], Sums], magnitudes: Array) -> None:
        """`magnitudes` holds the size of K(x, x) for each row of the data."""
        self._engine = engine
        self._sums_for = sums_for
        self._magnitudes = magnitudes
        self.shrinking_pays_from = thresholds.SHRINK_SHARE

    def reset(self, rows: Array, starts: Array, v: Array, g_bar: Array, flags: Array) -> None:
        self.close()
        engine = self._engine
        self._sums = sums = self._sums_for(rows, starts)
        self._rows = rows
        self._starts = starts
        self._first_v = v.copy()
        self._first_g_bar = g_bar
        self._changes = rows[:0]
        totals = engine.allocate(2 * sums.stride, FLOAT64)
        engine.clear(totals)
        first_v, placed_flags, sum_at, placed_rows = engine.placed(self._first_v, flags.copy(), sums.at, rows)
        self._active = ActiveVariables(first_v, placed_flags, sum_at, totals, placed_rows, totals[:0], totals[:0])
        self._recorded = None
        segments = sums.segments
        is_selective = (
            segments.capacity and len(starts) == 2 and engine.reads_to_repay > thresholds.READS_OF_A_BOUNDED_ROW
        )
        self._was_source = np.zeros(segments.slots.n_keys, bool) if is_selective else None
        # Once the cache holds every row that is used, shorter rows would only have to be completed later.
        covered = np.bincount(sums.problems, segments.sizes[sums.used]).max()
        if not segments.capacity:
            self.shrinking_pays_from = thresholds.SHRINK_SHARE
        else:
            self.shrinking_pays_from = math.inf if 2 * segments.capacity >= covered else thresholds.CACHED_SHRINK_SHARE

    def working_sets(self, request: Request) -> Pending[WorkingSets]:
        engine = self._engine
        segments = self._sums.segments
        if engine.remote and self._recorded is None:
            self._recorded = _Recordings(self._rooms_for(request))
            self._place_seed_rows()  # or the first seed would change the calls
        self._compute_seed_rows(request, None)
        if engine.remote and (answer := self._recorded_sets(request)) is not None:
            return answer
        members = self._choose(request)
        taken, starts = members.taken(request)
        rows = members.rows[taken]
        room = self._room(request)
        if segments.capacity and not engine.remote and engine.reads_to_repay < thresholds.READS_OF_A_FREE_ROW:
            blocks, cross = blocks_from_cache(self._sums, members.positions[taken], rows, starts, request.busy, room)
        else:
            blocks, cross = round_blocks(engine, segments.data, rows, starts, request.busy, room)
        values = engine.fetch_later(blocks.values)
        return lambda: WorkingSets(members, Blocks(values(), blocks.starts, blocks.strides), cross)

    def _rooms_for(self, request: Request) -> Array:
        largest = np.minimum(sizes_of(self._starts), self._engine.tuning.largest_among(len(request.plans)))
        return np.maximum(round_up(largest, SEATS), request.plans["size"])

    def _recorded_sets(self, request: Request) -> Pending[WorkingSets] | None:
        recorded = self._recorded
        assert recorded is not None
        kind = len(request.busy) > 0
        if (sets := recorded.sets.get(kind)) is None:
            layout = self._sums.segments.data, self._active, self._starts, recorded.rooms
            sets = recorded.sets[kind] = RecordedSets(self._engine, *layout, request)
        if not sets.is_possible:
            return None
        if (answer := sets.start(request, self._changes)) is None:
            self._recorded = None  # the next request will say how much room there must be
            return None
        self._changes = self._changes[:0]
        return answer

    def members(self, request: Request, seed_data: Matrix | None = None) -> Members:
        """Choose the working sets, and wait for them. A shard is given the seeds that are in use as `seed_data`."""
        self._compute_seed_rows(request, seed_data)
        return self._choose(request)

    def _room(self, request: Request) -> Room:
        """While the host steps the last result where it lies, a look ahead needs other memory."""
        return self._engine.allocate if len(request.busy) and not self._engine.remote else self._engine.result

    def _choose(self, request: Request) -> Members:
        chosen = self._room(request)(Members.words_for(request), INT64)
        changes = self._changes
        self._changes = changes[:0]
        self._engine.choose(self._active, self._starts, changes, request, chosen)
        return Members.within(self._engine.fetch(chosen).copy(), request)

    def _place_seed_rows(self) -> None:
        if len(self._active.seed_rows):
            return
        self._active = self._active._replace(seed_rows=self._engine.allocate(self._sums.stride, FLOAT64))
        if (self._magnitudes != 1).any():
            scales = 1 / np.sqrt(np.maximum(self._magnitudes[self._rows], np.finfo(FLOAT64).tiny))
            self._active = self._active._replace(scales=self._engine.placed(scales)[0])

    def _compute_seed_rows(self, request: Request, seed_data: Matrix | None) -> None:
        seeds = request.plans["seed"]
        in_use = seeds >= 0
        if not len(seeds := seeds[in_use]):
            return
        engine = self._engine
        self._place_seed_rows()
        out = self._active.seed_rows
        sources = seeds, starts_of(in_use), np.ones((len(seeds), 1))
        if (recorded := self._recorded) is not None:
            recorded.seeds = recorded.seeds or RecordedSums(self._sums, np.ones(len(in_use), INT64), 1, out, True)
            if recorded.seeds.is_possible:
                recorded.seeds.add(*sources)
                return
        engine.clear(out)
        self._sums.add(*sources, out, seed_data)

    def update(
        self, changes: Array, sources: Array, source_starts: Array, coef: Array, source_data: Matrix | None = None
    ) -> None:
        """A shard is given the sources' rows as `source_data`."""
        if (recorded := self._recorded_update(source_starts)) is not None:
            recorded.add(sources, source_starts, coef)
        else:
            worth_keeping = None
            if self._was_source is not None:  # a variable that jumps from bound to bound has equal coefficients
                worth_keeping = (coef[:, 0] != coef[:, 1]) | self._was_source[sources]
                self._was_source[sources] = True
            self._sums.add(sources, source_starts, coef, self._active.sums, source_data, worth_keeping)
        if len(self._changes):
            self._changes = np.sort(np.append(self._changes[~np.isin(self._changes >> 8, changes >> 8)], changes))
        else:
            self._changes = changes.copy()

    def _recorded_update(self, source_starts: Array) -> RecordedSums | None:
        recorded = self._recorded
        if recorded is None or (sizes_of(source_starts) > recorded.rooms).any():
            return None
        recorded.update = recorded.update or RecordedSums(self._sums, recorded.rooms, 2, self._active.sums)
        return recorded.update if recorded.update.is_possible else None

    def read(self) -> tuple[Array, Array]:
        of_v, of_g_bar = self._engine.fetch(self._active.sums).reshape(2, -1)
        return self._first_v - of_v.take(self._sums.at), self._first_g_bar + of_g_bar.take(self._sums.at)

    @property
    def is_open(self) -> bool:
        return "_sums" in vars(self)

    def close(self) -> None:
        """Let go of the memory now, so that the old and the new active set never hold it together."""
        for name in ("_sums", "_active", "_recorded"):
            self.__dict__.pop(name, None)
