"""The gradient of one problem within one process, on any engine."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from gpusvm.backends.interface import Blocks, Buffer, Engine, GradientStore, Violators
from gpusvm.backends.local.cached_block import write_from_cache
from gpusvm.backends.local.kept_block import KeptBlock
from gpusvm.backends.local.panes import PaneSums
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT64, Array

SHRINK_SHARE = 0.1
_CACHED_SHRINK_SHARE = 0.4  # the cached rows have the old length, and are lost


class LocalGradient:
    _sums: PaneSums
    _store: GradientStore
    _out: Buffer

    def __init__(
        self, engine: Engine, data: Matrix, sums_for: Callable[[Array], PaneSums], kept: KeptBlock | None = None
    ) -> None:
        self._engine, self._data, self._sums_for = engine, data, sums_for
        self._kept = kept or KeptBlock(engine.allocate_block)
        self.shrinking_pays_from = SHRINK_SHARE

    def reset(self, rows: Array, v: Array, g_bar: Array, flags: Array) -> None:
        self.close()
        self._rows = rows
        self._sums = self._sums_for(rows)
        self._out = self._engine.allocate(2 * self._sums.stride, FLOAT64)
        self._store = self._engine.gradient_store(v, g_bar, flags, self._sums.sum_at)
        # Once the cache holds every row that is used, shorter rows would only have to be completed later.
        covered = sum(len(pane.rows) for pane in self._sums.panes)
        capacity = min(pane.capacity for pane in self._sums.panes)
        self.shrinking_pays_from = (
            SHRINK_SHARE if not capacity else _CACHED_SHRINK_SHARE if 2 * capacity < covered else math.inf
        )

    def violators(self, slices: int, groups: int, watched: Array) -> Violators:
        return self._store.violators(slices, groups, watched)

    def block(self, positions: Array, capacity: int) -> Blocks:
        engine = self._engine
        cached = engine.caches_rows and not engine.remote and all(pane.capacity for pane in self._sums.panes)
        if cached:
            write = partial(write_from_cache, self._sums, self._sums.sum_at[positions])
        else:
            write = partial(engine.write_block, self._data)
        return self._kept.refreshed(self._rows[positions], capacity, write)

    def update(
        self, positions: Array, flags: Array, sources: Array, coef: Array, visitors: Matrix | None = None
    ) -> None:
        self._sums.compute(sources, coef, self._out, visitors)
        self._store.update(positions, flags, self._out, self._sums.stride)

    def read(self) -> tuple[Array, Array]:
        return self._store.read()

    @property
    def is_open(self) -> bool:
        return "_store" in vars(self)

    def close(self) -> None:
        """Let go of the memory now, so that the old and the new active set never hold it together."""
        for name in ("_sums", "_store", "_out"):
            vars(self).pop(name, None)
