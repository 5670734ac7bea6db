"""The kernel matrix of a data set within one process, on any engine."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gpusvm import thresholds
from gpusvm.backends.interface import Blocks, Engine, Gradient, LocalWorkspace
from gpusvm.backends.local.class_tiles import ClassTiles
from gpusvm.backends.local.gradient import LocalGradient
from gpusvm.backends.local.row_cache import Segments
from gpusvm.backends.local.sums import Sums
from gpusvm.backends.local.tasks import entries_of, overlapping_products, ragged_products, square_blocks
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.runtime.arrays import FLOAT64, Array, DType, round_up, run_numbers, starts_of
from gpusvm.runtime.forks import cached_property
from gpusvm.runtime.threads import side_by_side
from gpusvm.thresholds import Tuning

_CACHE_PER_BLOCK = 6  # whoever asks for a small cache does not want large blocks either
_BLOCK_PADDING = 16  # a device pads a block's rows
_LEAST_BLOCK = 512  # 1 MB: a smaller one saves little, and multiplies the rounds


class LocalGram:
    """The rows of each class are packed once, as one segment that all class pairs, folds and values of C share.

    If kernel rows are worth caching and the budget is ample, all problems share one cache too. Otherwise each batch
    caches rows for its active variables alone, and can hold more of them as shrinking shortens them.
    """

    def __init__(
        self, workspace: LocalWorkspace, kernel: KernelFunction, classes: Array | None, reused: bool,
        segments: Callable[[Engine, Array, Array, int], Segments] | None = None,
    ) -> None:  # fmt: skip
        self.data = workspace.data
        self.kernel = kernel
        self._workspace = workspace
        self._reused = reused
        self._new_segments = segments or (lambda engine, *layout: Segments(engine, workspace.data, *layout))
        # With two classes every problem spans all rows, so one segment serves.
        several = classes is not None and classes.max(initial=0) > 1
        self._classes = np.array(classes, np.int64) if several else np.zeros(self.data.shape[0], np.int64)
        self._sizes = np.bincount(self._classes)
        self._engines: dict[DType, Engine] = {}
        self._shared: dict[DType, Segments] = {}
        self._tiles: dict[DType, ClassTiles] = {}
        self._tunings: dict[tuple[DType, int], Tuning] = {}
        self._lock = threading.RLock()

    def engine(self, dtype: DType) -> Engine:
        with self._lock:
            if dtype not in self._engines:
                self._engines[dtype] = self._new_engine(dtype)
            return self._engines[dtype]

    def _new_engine(self, dtype: DType) -> Engine:
        return self._workspace.engine(self.kernel, dtype)

    def tuning(self, dtype: DType) -> Tuning:
        key = dtype, side_by_side()
        if key not in self._tunings:
            self._tunings[key] = self._tuning_within_budget(dtype)
        return self._tunings[key]

    def _tuning_within_budget(self, dtype: DType) -> Tuning:
        tuning = self.engine(dtype).tuning
        entries = tuning.round_entries
        cache_entries = self._workspace.cache_bytes // (dtype.itemsize * side_by_side())
        if not self.engine(dtype).remote:
            entries = min(entries, cache_entries // _CACHE_PER_BLOCK)
            side = max(_LEAST_BLOCK, math.isqrt(entries))
            tuning = replace(tuning, working_set=min(tuning.working_set, side), lone_block=min(tuning.lone_block, side))
            if self._reused:  # rounds would find a block's entries in the cache, however dear they are
                tuning = replace(tuning, single_block=min(tuning.single_block, tuning.lone_block))
        largest = max(tuning.working_set, min(tuning.largest_working_set, math.isqrt(entries)))
        # The classes' own blocks are kept, with up to this many entries for each row.
        whole = min(tuning.largest_single_block, math.isqrt(entries), cache_entries // (2 * self.data.shape[0]))
        return replace(
            tuning,
            largest_working_set=largest,
            largest_single_block=whole,
            shared_block=min(math.isqrt(entries) - _BLOCK_PADDING, self.engine(dtype).batch_rows),
            round_entries=entries,
            keeps_all_rows=self._is_ample(dtype),
        )

    def is_definite(self, rows: Array) -> bool:
        return not self.kernel.may_be_indefinite

    def gradient(self, dtype: DType) -> Gradient:
        with self._lock:
            engine = self.engine(dtype)
            if self._workspace.cache_bytes < 12 * self.data.shape[0] ** 2:  # no room for both dtypes
                self._shared = {dtype: self._shared[dtype]} if dtype in self._shared else {}
            if self._is_ample(dtype):
                self._shared_segments(dtype)
        return LocalGradient(engine, partial(self._sums, dtype=dtype), self.data.magnitudes(self.kernel))

    def expect_blocks(self, rows: Array, starts: Array, dtype: DType) -> None:
        if len(self._sizes) == 1 or len(starts) <= 3:
            return
        if dtype not in self._tiles or self._tiles[dtype].pairs_of(rows, starts) is None:
            self._tiles = {}
            used = np.flatnonzero(np.bincount(rows))
            self._tiles = {dtype: ClassTiles(self.engine(dtype), self.data, self._classes, used)}

    def blocks(self, rows: Array, starts: Array, dtype: DType) -> Blocks:
        if (tiles := self._tiles.get(dtype)) and (pairs := tiles.pairs_of(rows, starts)):
            return tiles.blocks(pairs)
        blocks = square_blocks(self.engine(dtype), self.data, rows, starts)
        return blocks._replace(values=self.engine(dtype).fetch(blocks.values))

    def entries(self, rows: Array, columns: Array) -> Array:
        return entries_of(self.engine(FLOAT64), self.data, rows, columns)

    def products(
        self, targets: Array, target_starts: Array, sources: Array, source_starts: Array, coef: Array, dtype: DType
    ) -> Array:
        engine = self.engine(dtype)
        if self._reused and dtype != FLOAT64 and not self._shared and self._is_ample(dtype):
            self._shared_segments(dtype)  # a search begins with the product for its start, whose rows it reads again
        shared = self._shared.get(dtype)
        if shared is not None and shared.capacity and len(targets):
            sums = Sums.shared(shared, targets, target_starts, self._classes, self._by_class[1])
            if len(targets) >= engine.tuning.shared_cache_from * sums.stride:
                out = engine.result(coef.shape[1] * sums.stride, FLOAT64)
                engine.clear(out)
                sums.add(sources, source_starts, coef, out)
                return engine.fetch(out).reshape(-1, sums.stride).take(sums.at, axis=1)
        if dtype == FLOAT64 and not engine.remote and coef.shape[1] == 1 and len(target_starts) > 2:
            found = overlapping_products(engine, self.data, targets, target_starts, sources, source_starts, coef[:, 0])
            if found is not None:
                return found
        return ragged_products(engine, self.data, targets, target_starts, sources, source_starts, coef)

    def make_room(self, size: float) -> None:
        with self._lock:
            caches = [cache for cache in self._shared.values() if cache.capacity and not cache.engine.remote]
            held = sum(cache.slab.nbytes for cache in caches)
            if held and held + size * side_by_side() > self._workspace.cache_bytes:
                self._shared = {}

    def close(self) -> None:
        for held in (self._shared, self._tiles, self._engines, self._tunings):
            held.clear()

    @cached_property
    def _by_class(self) -> tuple[Array, Array]:
        """The rows in the order of their classes, and each row's place in its class."""
        rows = self._classes.argsort(kind="stable")
        starts = starts_of(self._sizes)
        places = np.empty_like(rows)
        places[rows] = np.arange(len(rows)) - starts[run_numbers(starts)]
        return rows, places

    def _budget(self, dtype: DType) -> int:
        engine = self.engine(dtype)
        budget = self._workspace.cache_bytes
        n = self.data.shape[0]
        holds_all = budget >= n * round_up(n, engine.lanes) * dtype.itemsize
        is_reread = self._reused and holds_all and len(self._sizes) <= thresholds.CLASSES_OF_A_CACHED_SEARCH
        reads = thresholds.READS_IN_A_SEARCH if is_reread else thresholds.READS_OF_A_FREE_ROW
        return budget if reads > engine.reads_to_repay else 0

    def _is_ample(self, dtype: DType) -> bool:
        """Whether each segment can keep half the rows of the largest problem."""
        length = int(round_up(self._sizes, self.engine(dtype).lanes).sum())
        capacity = (self._budget(dtype) - 4 * len(self._sizes) * self.data.shape[0]) // (length * dtype.itemsize)
        return bool(2 * capacity >= np.sort(self._sizes)[-2:].sum())

    def _shared_segments(self, dtype: DType) -> Segments:
        with self._lock:
            if dtype not in self._shared:
                layout = self._by_class[0], starts_of(self._sizes), self._budget(dtype) * self._is_ample(dtype)
                self._shared[dtype] = self._new_segments(self.engine(dtype), *layout)
            return self._shared[dtype]

    def _sums(self, rows: Array, starts: Array, dtype: DType) -> Sums:
        budget = self._budget(dtype)
        if self._is_ample(dtype) or (not budget and len(starts) > 2):
            sums = Sums.shared(self._shared_segments(dtype), rows, starts, self._classes, self._by_class[1])
            if budget or len(rows) >= thresholds.SHARED_PACKING_FROM * self._sizes[sums.used].sum():
                return sums
        share = side_by_side() * (self.engine(dtype).tuning.in_flight if len(starts) > 2 else 1)
        return Sums.private(self.engine(dtype), self.data, rows, starts, budget // share)
