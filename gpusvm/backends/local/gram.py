"""The kernel matrix of a data set within one process, on any engine."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpusvm.backends.interface import Blocks, Engine, Gradient, LocalWorkspace, Tuning
from gpusvm.backends.local.gradient import LocalGradient
from gpusvm.backends.local.kept_block import KeptBlock
from gpusvm.backends.local.panes import Pane, PaneSums
from gpusvm.backends.local.tasks import entries_of, product_of, ragged_products, square_blocks
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT64, Array, Width, round_up
from gpusvm.runtime.threads import side_by_side

_CACHE_PER_BLOCK = 4  # whoever asks for a small cache does not want a large block either


class LocalGram:
    """Where rows are worth caching and the budget is ample, there is one cached pane for each class.

    All problems share those panes: class pairs, folds and values of C. Otherwise each gradient packs its
    own active rows, and its cache holds more rows as shrinking shortens them.
    """

    def __init__(
        self,
        workspace: LocalWorkspace,
        kernel: KernelFunction,
        classes: Array | None,
        reused: bool,
        shared_pane: Callable[[Engine, Matrix, Array, int], Pane] = Pane,
    ) -> None:
        self.data, self.kernel = workspace.data, kernel
        self._workspace, self._reused, self._new_shared_pane = workspace, reused, shared_pane
        n = self.data.shape[0]
        # With two classes every problem spans all rows, so one pane serves.
        self._classes = classes if classes is not None and classes.max(initial=0) > 1 else np.zeros(n, np.int64)
        self._engines: dict[Width, Engine] = {}
        self._shared: dict[Width, dict[int, Pane]] = {}
        self._kept: dict[tuple[int, Width], KeptBlock] = {}
        self._lock = threading.RLock()

    def engine(self, width: Width) -> Engine:
        with self._lock:
            if width not in self._engines:
                self._engines[width] = self._workspace.engine(self.kernel, width)
            return self._engines[width]

    def tuning(self, width: Width) -> Tuning:
        tuning = self.engine(width).tuning
        affordable = math.isqrt(self._workspace.cache_bytes // (_CACHE_PER_BLOCK * width.itemsize * side_by_side()))
        largest = tuning.largest_working_set // (1 if self._reused else 2)  # one solve does not repay the fresh pages
        return replace(tuning, largest_working_set=max(tuning.working_set, min(largest, affordable)))

    def gradient(self, width: Width) -> Gradient:
        with self._lock:
            if self._workspace.cache_bytes < 12 * self.data.shape[0] ** 2:  # no room for both widths
                self._shared = {width: self._shared.get(width, {})}
            engine = self.engine(width)
            # A thread's problems take turns at one block: fresh pages would cost as much as the entries in them.
            kept = self._kept.setdefault((threading.get_ident(), width), KeptBlock(engine.allocate_block))
        return LocalGradient(engine, self.data, lambda rows: self._sums(rows, width), kept)

    def blocks(self, rows: Array, starts: Array, width: Width) -> Blocks:
        return square_blocks(self.engine(width), self.data, rows, starts)

    def entries(self, lines: Array, columns: Array) -> Array:
        return entries_of(self.engine(FLOAT64), self.data, lines, columns)

    def product(self, targets: Array, sources: Array, coef: Array, width: Width) -> Array:
        engine = self.engine(width)
        if not self._shared.get(width) or not len(targets):
            return product_of(engine, self.data, targets, self.data, sources, coef)
        sums = self._sums(targets, width)
        out = engine.result(coef.shape[1] * sums.stride, FLOAT64)
        sums.compute(sources, coef, out)
        return engine.fetch(out).reshape(-1, sums.stride)[:, sums.sum_at]

    def products(
        self,
        targets: Array,
        target_starts: Array,
        sources: Array,
        source_starts: Array,
        coef: Array,
        width: Width,
    ) -> Array:
        return ragged_products(self.engine(width), self.data, targets, target_starts, sources, source_starts, coef)

    def make_room(self, size: float) -> None:
        with self._lock:
            panes = [pane for shared in self._shared.values() for pane in shared.values() if not pane.engine.remote]
            held = sum(pane.capacity * pane.length * pane.engine.width.itemsize for pane in panes)
            if held and held + size * side_by_side() > self._workspace.cache_bytes:
                self._shared = {}

    def close(self) -> None:
        self._shared.clear()
        self._kept.clear()
        self._engines.clear()

    def _sums(self, rows: Array, width: Width) -> PaneSums:
        engine = self.engine(width)
        budget, n = self._workspace.cache_bytes, self.data.shape[0]
        holds_all = budget >= n * round_up(n, engine.lanes) * width.itemsize
        if not engine.caches_rows and not (self._reused and engine.caches_reused_rows and holds_all):
            budget = 0
        sizes = np.bincount(self._classes)
        capacity = budget // (int(round_up(sizes, engine.lanes).sum()) * width.itemsize)
        if 2 * capacity < np.sort(sizes)[-2:].sum():
            present = np.zeros(n, bool)
            present[rows] = True
            return PaneSums([Pane(engine, self.data, np.flatnonzero(present), budget // side_by_side())], rows)
        classes, pane_of = np.unique(self._classes[rows], return_inverse=True) if len(sizes) > 1 else ([0], None)
        return PaneSums([self._shared_pane(int(c), engine, capacity) for c in classes], rows, pane_of)

    def _shared_pane(self, label: int, engine: Engine, capacity: int) -> Pane:
        with self._lock:
            panes = self._shared.setdefault(engine.width, {})
            if label not in panes:
                rows = np.flatnonzero(self._classes == label)
                budget = capacity * round_up(len(rows), engine.lanes) * engine.width.itemsize
                panes[label] = self._new_shared_pane(engine, self.data, rows, budget)
            return panes[label]
