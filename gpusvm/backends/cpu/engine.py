"""The NumPy backend's engine: hands the tile loops their operands and shares them among threads."""

from __future__ import annotations

import threading
from collections.abc import Callable
from copy import copy

import numpy as np

from gpusvm.backends.cpu import packing, tiles
from gpusvm.backends.cpu.gradient_store import HostGradientStore
from gpusvm.backends.cpu.packing import Packed
from gpusvm.backends.interface import (
    SOURCE_START,
    SOURCE_STOP,
    TARGET_START,
    TARGET_STOP,
    Engine,
    GradientStore,
    Tuning,
)
from gpusvm.backends.local.tasks import write_lines
from gpusvm.backends.precision import needs_differences
from gpusvm.data.kernel_function import LINEAR, KernelFunction
from gpusvm.data.matrix import HostMatrix, Matrix
from gpusvm.runtime.arrays import FLOAT64, Array, Width, aligned_empty, round_up
from gpusvm.runtime.simd import LINE_BYTES, PANEL_BYTES
from gpusvm.runtime.threads import current_team

# Costs are in vector multiply-adds for each lane, of which a core does about 6·10^10 a second.
_KERNEL_FUNCTION_COST, _SPARSE_ENTRY_COST, _MEMORY_READ_COST = 16, 2.5, 24
_CACHING_PAYS_FROM = 4 * _MEMORY_READ_COST  # a cached row is also written, to pages that are first cleared
_REUSE_PAYS_FROM = _MEMORY_READ_COST * (1.5 if PANEL_BYTES > LINE_BYTES else 0.75)  # narrow vectors compute slower
_COST_PER_THREAD = 1.2e7  # less work than this does not repay waking a thread
_COST_PER_CALL = 8e9  # compiled code returns this often, so that Ctrl-C is seen
_OPERAND_BYTES, _SOURCE_BYTES = 16 << 20, 512 << 10
_NO_SUMS, _NO_LINES = np.zeros(0), np.zeros(0, np.int64)


def share_items(work: Callable[[Array], None], count: int, cost: float) -> None:
    """Have the team run `work` on a queue [next, stop) of `count` items that cost `cost` in all."""
    team = current_team()
    if cost < 2 * _COST_PER_THREAD:
        work(np.array([0, count]))
        return
    step = max(1, int(count * _COST_PER_CALL / cost)) * team.size
    for first in range(0, count, step):
        team.check()
        queue = np.array([first, min(first + step, count)])
        team.share(lambda queue=queue: work(queue), min(count, int(cost / _COST_PER_THREAD)))  # type: ignore[misc]


class HostEngine:
    """What all engines that work in host memory have in common."""

    remote = False

    def __init__(self, width: Width) -> None:
        self.width = width
        self._local = threading.local()
        self.lanes = PANEL_BYTES // width.itemsize

    def pack_coefficients(self, coef: Array, keep: bool = False) -> Array:
        return np.array(coef, self.width, order="C")

    def sum_rows(self, slab: Array, length: int, slots: Array, coef: Array, out: Array, at: int, stride: int) -> None:
        weights = self.pack_coefficients(coef)
        share_items(
            lambda queue: tiles.sum_cached_rows(slab, length, slots, weights, queue, out, at, stride),
            -(-length // tiles.CACHED_RUN),
            _MEMORY_READ_COST * length * len(slots),
        )

    def allocate(self, size: int, width: Width) -> Array:
        return aligned_empty(size, width)

    def result(self, size: int, width: Width) -> Array:
        """The thread's last result is overwritten: fresh pages would cost as much as the entries in them."""
        memory = getattr(self._local, "result", _NO_SUMS)
        if memory.nbytes < size * width.itemsize:
            memory = self._local.result = aligned_empty(size * width.itemsize // 8 + 1, FLOAT64)
        return memory.view(width)[:size]

    def allocate_cache(self, size: int) -> Array:
        return aligned_empty(size, self.width)

    allocate_block = allocate_cache

    def write_block(self: Engine, data: Matrix, rows: Array, first: int, lines: Array) -> None:
        write_lines(self, data, rows, rows[first:], np.arange(len(lines)), lines)

    def clear(self, buffer: Array) -> None:
        buffer.fill(0)

    def fetch(self, buffer: Array) -> Array:
        return buffer

    def gradient_store(self, v: Array, g_bar: Array, flags: Array, sum_at: Array) -> GradientStore:
        return HostGradientStore(v, g_bar, flags, sum_at)


class CpuEngine(HostEngine):
    def __init__(self, kernel: KernelFunction, data: Matrix, width: Width) -> None:
        super().__init__(width)
        differences = needs_differences(kernel, data, width)
        self._formula = tiles.Formula(
            kernel.code,
            float(kernel.gamma),
            float(kernel.coef0),
            int(kernel.degree),
            differences,
            data.n_columns,
        )
        self._sparse = data.is_sparse
        self._centre = data.centre if kernel.name == "rbf" or data.is_sparse else np.zeros(data.n_columns)
        self._no_coefficients, self._no_entries = np.zeros((0, 0), width), np.zeros(0, width)

        cost = _KERNEL_FUNCTION_COST + data.mean_row_length * (_SPARSE_ENTRY_COST if data.is_sparse else 1)
        self._entry_cost = cost * width.itemsize / 4
        self.caches_rows = cost > _CACHING_PAYS_FROM and kernel.code != LINEAR
        self.caches_reused_rows = cost > _REUSE_PAYS_FROM and kernel.code != LINEAR
        row_bytes = (data.mean_row_length + 1) * (width.itemsize + 8 * data.is_sparse)
        self.batch_rows = self.tile_rows = round_up(int(min(max(_OPERAND_BYTES / row_bytes, 512), 65536)), 64)
        if (
            not data.is_sparse
        ):  # every panel reads all sources in short pieces, which is quick only from the second cache
            self.batch_rows = min(
                self.tile_rows, round_up(int(max(_SOURCE_BYTES / row_bytes, 144)), tiles.TILE_SOURCES)
            )
        self.tuning = Tuning(
            working_set=1024,
            least_working_set=256,
            largest_working_set=8192,
            single_block=384 if self.caches_rows else 1536,
            lone_block=384 if self.caches_rows else 512,
            batch_entries=1 << 20,
            side_by_side=True,
            unshrinks_early=not self.caches_rows,
        )

    def pack_targets(self, data: Matrix, rows: Array, keep: bool = False) -> Packed:
        assert isinstance(data, HostMatrix)
        if not self._sparse:
            return packing.pack_dense(data, rows, self._centre, self.lanes, self.width)
        packed = packing.pack_sparse(data, rows, self.width)
        return packing.as_sparse_panels(packed, self.lanes, self._scratch(0).slot_of)

    def pack_sources(self, data: Matrix, rows: Array, keep: bool = False) -> Packed:
        assert isinstance(data, HostMatrix)
        if self._sparse:
            return packing.pack_sparse(data, rows, self.width)
        return packing.pack_dense(data, rows, self._centre, 1, self.width)

    def fill(self, targets: Packed, sources: Packed, tasks: Array, lines: Array, out: Array) -> None:
        self._sweep(targets, sources, tasks, self._no_coefficients, _NO_SUMS, lines, out)

    def contract(self, targets: Packed, sources: Packed, tasks: Array, coef: Array, out: Array) -> None:
        if self._formula.code == LINEAR and len(tasks) == 1 and len(coef) > 4 * coef.shape[1]:
            # Σⱼ cⱼ x·zⱼ = x·Σⱼ cⱼzⱼ, so one source for each column does the work of them all.
            sources = packing.combined(sources, coef, tasks[0, SOURCE_START], tasks[0, SOURCE_STOP])
            coef, tasks = np.eye(coef.shape[1], dtype=self.width), tasks.copy()
            tasks[0, SOURCE_START], tasks[0, SOURCE_STOP] = 0, len(coef)
        self._sweep(targets, sources, tasks, coef, out, _NO_LINES, self._no_entries)

    @property
    def sums_differences(self) -> bool:
        return self._formula.differences

    def of_distances(self) -> CpuEngine:
        """An engine whose entries are the squared distances behind this one's."""
        engine = copy(self)
        engine._formula = self._formula._replace(code=tiles.DISTANCE)
        return engine

    def fill_from(self, distances: Array, held: Array, length: int, slots: Array, out: Array) -> None:
        share_items(
            lambda queue: tiles.rbf_of_distances(self._formula.gamma, distances, held, length, queue, out, slots),
            len(slots),
            2 * _MEMORY_READ_COST * length * len(slots),
        )

    def _sweep(self, targets: Packed, sources: Packed, tasks: Array, coef: Array, *outputs: Array) -> None:
        def work(queue: Array) -> None:
            scratch = self._scratch(targets.most_slots)
            tiles.sweep(self._formula, targets, sources, tasks, queue, scratch, coef, *outputs)

        n_targets = tasks[:, TARGET_STOP] - tasks[:, TARGET_START]
        entries = int(n_targets.dot(tasks[:, SOURCE_STOP] - tasks[:, SOURCE_START]))
        entry_cost = self._entry_cost + coef.shape[1] + self._formula.differences * 2 * targets.most_slots
        share_items(work, sum(n_targets.tolist()) // self.lanes, entries * entry_cost)

    def _scratch(self, slots: int) -> tiles.Scratch:
        scratch: tiles.Scratch | None = getattr(self._local, "scratch", None)
        if scratch is None or len(scratch.source_by_slot) <= slots:
            slots += slots // 4 + 1
            panel = aligned_empty(slots * self.lanes, self.width)
            panel.fill(0)
            scratch = self._local.scratch = tiles.Scratch(
                aligned_empty(tiles.TILE_SOURCES * self.lanes, self.width),
                np.arange(tiles.TILE_SOURCES),
                panel,
                np.zeros(self._formula.n_columns if self._sparse else 0, np.int32),
                np.zeros(slots, self.width),
            )
        return scratch
