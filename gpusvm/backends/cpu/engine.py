"""The NumPy backend's engine, which hands the tile loops their operands and shares them among threads."""

from __future__ import annotations

import math
import threading
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from gpusvm import thresholds
from gpusvm.backends.cpu import packing, tiles, tuning
from gpusvm.backends.cpu.feature_sums import Scratch
from gpusvm.backends.cpu.formulas import DECAY, IDENTITY, Formula
from gpusvm.backends.cpu.packing import Packed
from gpusvm.backends.cpu.reduction import choose_members
from gpusvm.backends.interface import (
    SOURCE_START,
    SOURCE_STOP,
    TARGET_START,
    TARGET_STOP,
    ActiveVariables,
    Members,
    Parts,
    Pending,
    Request,
)
from gpusvm.backends.precision import needs_differences
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix, Matrix
from gpusvm.runtime.arrays import FLOAT64, Array, DType, aligned_empty, round_up
from gpusvm.runtime.simd import PANEL_BYTES, WIDE_BYTES
from gpusvm.runtime.threads import share_items

_OPERAND_BYTES = 16 << 20  # rows packed at a time: enough to share among many cores, and little beside the data
_SOURCE_BYTES = 256 << 10  # every panel reads all sources in short pieces, which is quick only from the second cache
_READ = thresholds.CPU_READ_COST * tuning.NANOSECONDS_PER_COST


def _extents(tasks: Array) -> tuple[Array, Array]:
    return tasks[:, TARGET_STOP] - tasks[:, TARGET_START], tasks[:, SOURCE_STOP] - tasks[:, SOURCE_START]


class HostEngine:
    """What all engines that work in host memory have in common."""

    remote = False

    def __init__(self, dtype: DType) -> None:
        self.dtype = dtype
        self._local = threading.local()
        self.lanes = PANEL_BYTES // dtype.itemsize

    def pack_coefficients(self, coef: Array, keep: bool = False) -> Array:
        return np.array(coef, self.dtype, order="C")

    def sum_rows(self, slab: Array, offsets: Array, tasks: Array, coef: Array, out: Array) -> None:
        n_targets, n_sources = _extents(tasks)
        share_items(
            lambda queue: tiles.sum_cached_rows(slab, offsets, tasks, coef, queue, out),
            int((-(-n_targets // tiles.CACHED_RUN)).sum()),
            _READ * int(n_targets @ n_sources),
        )

    def choose(self, active: ActiveVariables, starts: Array, changes: Array, request: Request, out: Array) -> None:
        choose_members(active, starts, changes, request, Members.within(out, request))

    def recording(self, data: Matrix, targets: object, parts: Parts) -> None:
        return None

    def placed(self, *arrays: Array) -> list[Array]:
        return list(arrays)

    def allocate(self, size: int, dtype: DType) -> Array:
        return aligned_empty(size, dtype)

    def allocate_cache(self, size: int) -> Array:
        return aligned_empty(size, self.dtype)

    def result(self, size: int, dtype: DType) -> Array:
        """This reuses the memory of the thread's last result, since fresh pages cost as much as their entries."""
        memory = getattr(self._local, "result", np.zeros(0))
        if memory.nbytes < size * dtype.itemsize:
            memory = self._local.result = aligned_empty(size * dtype.itemsize // 6 + 1, FLOAT64)
        return memory.view(dtype)[:size]

    def clear(self, sums: Array) -> None:
        sums.fill(0)

    def copy(self, source: Array, target: Array) -> None:
        target[: len(source)] = source

    def fetch(self, buffer: Array) -> Array:
        return buffer

    def fetch_later(self, buffer: Array) -> Pending[Array]:
        return lambda: buffer


class CpuEngine(HostEngine):
    def __init__(self, kernel: KernelFunction, data: Matrix, dtype: DType) -> None:
        super().__init__(dtype)
        kind = kernel.kind
        self.sums_differences = needs_differences(kernel, data, dtype)
        self._formula = Formula(
            int(kind.profile), float(kernel.gamma), float(kernel.coef0), int(kernel.degree),
            kind.of_distance, self.sums_differences, data.n_columns, float(np.finfo(dtype).tiny),
        )  # fmt: skip
        self.term = kind.term
        self.decays = self._formula.profile == DECAY
        self._has_features = kind.has_features
        self._centre = data.centre if kind.ignores_shifts or data.is_sparse else np.zeros(data.n_columns)
        self._sparse = data.is_sparse
        self._sifts = None
        if data.is_sparse:
            self.lanes = WIDE_BYTES // dtype.itemsize
            self._sifts = bool(data.n_columns > thresholds.SIFTING_FROM * self.lanes * data.mean_row_length)
        row_bytes = (data.mean_row_length + 1) * (dtype.itemsize + 8 * data.is_sparse)
        self.batch_rows = round_up(int(min(max(_OPERAND_BYTES / row_bytes, 512), 65536)), 64)
        # A sparse panel is spread anew for each run of sources, so it takes them all at once.
        in_cache = self.batch_rows if data.is_sparse else int(max(_SOURCE_BYTES / row_bytes, 144))
        self._run = round_up(in_cache, tiles.TILE_SOURCES)
        no_coef = np.zeros((0, 0), dtype)
        self._no_output = tiles.Output(no_coef, np.zeros(0), np.zeros(0, np.int64), np.zeros(0, dtype), False)
        cost = tuning.entry_cost(data, kind.term)
        self._entry_cost = cost * dtype.itemsize / 4
        self.reads_to_repay = math.inf if kind.has_features else tuning.reads_to_repay(cost)
        usual = tuning.tuning_for(self.reads_to_repay < thresholds.READS_OF_A_FREE_ROW, self._entry_cost)
        self.tuning = replace(usual, shared_cache_from=tuning.shared_cache_from(cost))

    def pack_targets(self, data: Matrix, rows: Array, keep: bool = False) -> Packed:
        assert isinstance(data, HostMatrix)
        if not self._sparse:
            return packing.pack_dense(data, rows, self._centre, self.lanes, self.dtype, self.term)
        packed = packing.pack_sparse(data, rows, self.dtype, self.term)
        return packing.as_sparse_panels(packed, self.lanes, self._scratch(0).slot_of)

    def pack_sources(self, data: Matrix, rows: Array, keep: bool = False) -> Packed:
        assert isinstance(data, HostMatrix)
        if self._sparse:
            return packing.pack_sparse(data, rows, self.dtype, self.term)
        return packing.pack_dense(data, rows, self._centre, 1, self.dtype, self.term)

    def fill(
        self, targets: Packed, sources: Packed, tasks: Array, out_rows: Array, out: Array, is_square: bool = False
    ) -> None:
        self._sweep(
            targets, sources, tasks, self._no_output._replace(out_rows=out_rows, entries=out, is_square=is_square)
        )

    def contract(self, targets: Packed, sources: Packed, tasks: Array, coef: Array, out: Array) -> None:
        columns = coef.shape[1]
        if self._has_features and _extents(tasks)[1].mean() > 4 * columns:
            # Σⱼ cⱼ x·zⱼ = x·Σⱼ cⱼzⱼ, so one source for each column does the work of all of a task's.
            sources = packing.combined(sources, coef, tasks[:, SOURCE_START], tasks[:, SOURCE_STOP])
            coef = np.tile(np.eye(columns, dtype=self.dtype), (len(tasks), 1))
            tasks = tasks.copy()
            tasks[:, SOURCE_START] = np.arange(len(tasks)) * columns
            tasks[:, SOURCE_STOP] = tasks[:, SOURCE_START] + columns
        self._sweep(targets, sources, tasks, self._no_output._replace(coef=coef, sums=out))

    def of_distances(self) -> CpuEngine:
        """Return an engine whose entries are the distances behind this one's."""
        engine = copy(self)
        engine._formula = self._formula._replace(profile=IDENTITY)
        return engine

    def fill_from(self, distances: Array, held: Array, lengths: Array, offsets: Array, out: Array) -> None:
        share_items(
            lambda queue: tiles.entries_of_distances(self._formula, distances, held, lengths, queue, out, offsets),
            len(offsets),
            2 * _READ * lengths.sum(),
        )

    def _sweep(self, targets: Packed, sources: Packed, tasks: Array, output: tiles.Output) -> None:
        """Take the sources in runs that stay in the second cache."""

        def work(part: Array, queue: Array) -> None:
            scratch = self._scratch(targets.most_slots)
            tiles.sweep(
                self._formula, targets, sources, part, queue, scratch, output, self._sifts, int(self.term) or None
            )

        entry_cost = self._entry_cost + output.coef.shape[1] + self.sums_differences * 2 * targets.most_slots
        counts = _extents(tasks)[1]
        longest = int(counts.max())
        for low in range(0, longest, self._run):
            part = tasks
            if longest > self._run:
                part = tasks[counts > low]
                part[:, SOURCE_START] += low
                part[:, SOURCE_STOP] = np.minimum(part[:, SOURCE_STOP], part[:, SOURCE_START] + self._run)
            n_targets, n_sources = _extents(part)
            cost = int(n_targets @ n_sources) * entry_cost * tuning.NANOSECONDS_PER_COST
            share_items(partial(work, part), int(n_targets.sum()) // self.lanes, cost)

    def _scratch(self, slots: int) -> Scratch:
        scratch: Scratch | None = getattr(self._local, "scratch", None)
        if scratch is None or len(scratch.source_by_slot) <= slots:
            slots += slots // 4 + 1
            scratch = self._local.scratch = Scratch(
                aligned_empty(tiles.TILE_SOURCES * self.lanes, self.dtype, np.zeros),
                np.arange(tiles.TILE_SOURCES) * self.lanes,
                aligned_empty(slots * self.lanes, self.dtype, np.zeros),
                np.zeros(self._formula.n_columns if self._sparse else 0, np.int32),
                np.zeros(slots, self.dtype),
                np.empty(256, np.int64),
            )
        return scratch
