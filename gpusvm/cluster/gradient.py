"""A gradient in shards. A round makes two trips, and neither carries anything that grows with the data:
the last round's changed rows go out and the violating pairs come back; then the new members' rows are fetched.
"""

from __future__ import annotations

import numpy as np

from gpusvm.backends.cpu.engine import CpuEngine
from gpusvm.backends.interface import Blocks, Violators
from gpusvm.backends.local.gradient import SHRINK_SHARE
from gpusvm.backends.local.kept_block import KeptBlock
from gpusvm.cluster.shard import Update
from gpusvm.cluster.sharded_matrix import ShardedMatrix
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime.arrays import Array, Rows, Width, aligned_empty
from gpusvm.runtime.sparse import stacked


class ShardedGradient:
    def __init__(self, data: ShardedMatrix, kernel: KernelFunction, width: Width) -> None:
        self._data, self._kernel, self._width = data, kernel, width
        self._kept = KeptBlock(lambda size: aligned_empty(size, width))
        self._held = np.zeros(0, np.int64)  # the working set's rows, sorted, whose data the client has
        self._held_data: Rows = None
        self._pending: tuple[Array, Array, Array, Array] | None = None
        self._positions: list[Array] = []
        self.shrinking_pays_from = SHRINK_SHARE

    def reset(self, rows: Array, v: Array, g_bar: Array, flags: Array) -> None:
        parts, self._rows, self._pending = self._data.split(rows), rows, None
        self._positions = [mine for mine, _ in parts]
        self._shard_of, self._place = np.empty((2, len(rows)), np.int64)
        for shard, mine in enumerate(self._positions):
            self._shard_of[mine], self._place[mine] = shard, np.arange(len(mine))
        calls = [(self._kernel, self._width, own, v[mine], g_bar[mine], flags[mine]) for mine, own in parts]
        self.shrinking_pays_from = max(self._data.call("reset", calls))

    def _live(self) -> list[int]:
        return [shard for shard, mine in enumerate(self._positions) if len(mine)]

    def _updates(self) -> list[Update | None]:
        pending, self._pending = self._pending, None
        if pending is None:
            return [None] * len(self._positions)
        positions, flags, sources, coef = pending
        rows, owners = self._data_of(sources), self._shard_of[positions]
        return [
            Update(self._place[positions[owners == shard]], flags[owners == shard], sources, rows, coef)
            for shard in range(len(self._positions))
        ]

    def violators(self, slices: int, groups: int, watched: Array) -> Violators:
        """Each shard slices its own variables, and slice k here is the union of their slices k."""
        owners, live = self._shard_of[watched], self._live()
        calls = [
            (update, slices, groups, self._place[watched[owners == shard]]) if shard in live else None
            for shard, update in enumerate(self._updates())
        ]
        found, at_watched = self._data.call("violators", calls), np.empty(len(watched))
        for shard, part in zip(live, found, strict=True):
            at_watched[owners == shard] = part.watched
        positions = np.stack(
            [
                np.where(part.positions < 0, -1, self._positions[shard][part.positions])
                for shard, part in zip(live, found, strict=True)
            ]
        )
        values = np.stack([part.values for part in found])
        best = (values * np.tile((1, -1), groups)[:, None]).argmax(axis=0)[None]
        return Violators(np.take_along_axis(positions, best, 0)[0], np.take_along_axis(values, best, 0)[0], at_watched)

    def _data_of(self, rows: Array) -> Rows:
        """From the rows that are held, and from the workers for the others."""
        distinct = np.unique(rows)
        held = np.isin(distinct, self._held, assume_unique=True)
        parts = [self._held_data[self._held.searchsorted(distinct[held])]] if held.any() else []
        parts += [self._data.fetch(distinct[~held])] if not held.all() or not parts else []
        order = np.concatenate((distinct[held], distinct[~held])).argsort()
        return stacked(parts)[order[distinct.searchsorted(rows)]]

    def block(self, positions: Array, capacity: int) -> Blocks:
        rows = self._rows[positions]
        distinct = np.unique(rows)
        self._held_data, self._held = self._data_of(distinct), distinct
        local = HostMatrix(self._held_data)
        engine = CpuEngine(self._kernel, local, self._width)
        return self._kept.refreshed(
            rows, capacity, lambda members, *where: engine.write_block(local, distinct.searchsorted(members), *where)
        )

    def update(self, positions: Array, flags: Array, sources: Array, coef: Array) -> None:
        if self._pending is not None:
            self.violators(1, 1, positions[:0])
        self._pending = positions, flags, sources, coef  # it rides on the next call

    def read(self) -> tuple[Array, Array]:
        live, both = self._live(), np.empty((2, len(self._rows)))
        calls = [(update,) if shard in live else None for shard, update in enumerate(self._updates())]
        for shard, part in zip(live, self._data.call("read", calls), strict=True):
            both[:, self._positions[shard]] = part
        return both[0], both[1]

    def close(self) -> None:
        """The next reset, or the end of the fit, frees the shards' parts."""
        self._positions, self._pending = [], None
