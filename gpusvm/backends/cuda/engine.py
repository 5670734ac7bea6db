"""The CUDA backend's engine: which CUDA kernel serves which request."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from cupy import cublas

from gpusvm.backends.cuda.device import Device, beyond
from gpusvm.backends.cuda.gradient_store import DeviceGradientStore
from gpusvm.backends.cuda.launch import blocks_for
from gpusvm.backends.cuda.memory import Budget, DeviceArray, pinned
from gpusvm.backends.cuda.memory_plan import FULL_GRID, MemoryPlan
from gpusvm.backends.cuda.operands import DeviceRows, Packer, SourceRows, StreamedRows
from gpusvm.backends.cuda.sparse_groups import group_batches
from gpusvm.backends.interface import (
    OUT_START,
    SOURCE_START,
    SOURCE_STOP,
    TARGET_START,
    TARGET_STOP,
    GradientStore,
    Tuning,
)
from gpusvm.backends.local.tasks import one_task
from gpusvm.backends.precision import needs_differences
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT64, INT32, Array, Width
from gpusvm.runtime.threads import current_team

# From here cuBLAS's larger tiles repay a trip through memory, and so does keeping the rows.
MANY_FEATURES, _MANY_NONZEROS = 128, 32
_DENSE_TILE, _DENSE_THREADS, _SPARSE_THREADS, _BUILDER_THREADS = 64, 256, 128, 256
_ROW_THREADS, _COLUMNS_PER_THREAD, _FUSED_COLUMNS, _SOURCES_PER_THREAD = 128, 4, 2, 16
_ROWS_PER_FLUSH = 32
Grid = tuple[int, int, int]


class Coefficients(NamedTuple):
    values: DeviceArray
    columns: int


class CudaEngine:
    lanes = 16  # the host's pair steps read whole cache lines of a block
    remote = True

    def __init__(
        self, device: Device, plan: MemoryPlan, spare: Budget, kernel: KernelFunction, data: Matrix, width: Width,
        source_of: Callable[[Matrix], SourceRows | None],
    ) -> None:  # fmt: skip
        self.width, self._device, self._plan, self._source_of = width, device, plan, source_of
        self._spare, self._d, self._sparse = spare, data.n_columns, data.is_sparse
        differences = needs_differences(kernel, data, width)
        self._formula = kernel.code, kernel.gamma, kernel.coef0, kernel.degree, differences
        self._uses_blas = not (data.is_sparse or differences) and data.n_columns >= MANY_FEATURES
        self.caches_rows = data.mean_row_length >= (_MANY_NONZEROS if data.is_sparse else MANY_FEATURES)
        self.caches_reused_rows = self.caches_rows
        self.batch_rows = self.tile_rows = plan.batch_rows
        q, whole = plan.working_set, min(plan.working_set * 3 // 2, int(plan.result_entries**0.5))
        self.tuning = Tuning(
            q, q, q, whole, min(q, whole), plan.result_entries, False, unshrinks_early=not self.caches_rows
        )
        centre = data.centre if kernel.name == "rbf" or data.is_sparse else np.zeros(data.n_columns)
        self._packer = Packer(device, width, centre, plan.batch_rows)
        self._counting, self._no_arrivals = np.arange(plan.batch_rows), np.zeros(FULL_GRID, INT32)

    @property
    def _in_order(self) -> DeviceArray:
        return self._device.constant("in order", self._counting)

    def pack_targets(self, data: Matrix, rows: Array, keep: bool = False) -> DeviceRows | StreamedRows:
        if not keep:
            return self._packer.pack(data, self._source_of(data), rows, "targets")
        try:
            return self._packer.pack(data, self._source_of(data), rows, self._spare)
        except MemoryError:
            return StreamedRows(data, rows)

    def pack_sources(self, data: Matrix, rows: Array, keep: bool = False) -> DeviceRows:
        return self._packer.pack(data, self._source_of(data), rows, self._spare if keep else "sources")

    def pack_coefficients(self, coef: Array, keep: bool = False) -> Coefficients:
        home = self._spare if keep else "coefficients"
        return Coefficients(self._device.upload(coef, self.width, home), coef.shape[1])

    def fill(
        self,
        targets: DeviceRows | StreamedRows,
        sources: DeviceRows,
        tasks: Array,
        lines: Array,
        out: DeviceArray,
    ) -> None:
        device_lines = self._device.upload(lines, np.int64, "lines")
        for tile, tile_tasks in self._tiles(targets, tasks):
            self._fill(tile, sources, tile_tasks, device_lines, out)

    def write_block(self, data: Matrix, rows: Array, first: int, lines: Array) -> None:
        packed, stride = self._packer.pack(data, self._source_of(data), rows, "targets"), lines.shape[1]
        out, task = self.result(lines.size, self.width), [0, len(rows), first, len(rows), -first * stride, stride]
        self._fill(packed, packed, np.array([task]), self._in_order, out)
        self._device.fetch(out, lines.reshape(-1))

    def contract(
        self,
        targets: DeviceRows | StreamedRows,
        sources: DeviceRows,
        tasks: Array,
        coef: Coefficients,
        out: DeviceArray,
    ) -> None:
        for tile, tile_tasks in self._tiles(targets, tasks):
            firsts = sorted(set(tile_tasks[:, TARGET_START].tolist()))
            if coef.columns > _FUSED_COLUMNS or (self._uses_blas and len(firsts) == 1):
                for first in firsts:
                    self._contract_stored(tile, sources, tile_tasks[tile_tasks[:, TARGET_START] == first], coef, out)
            else:
                self._launch_tiles("product", tile, sources, tile_tasks, *coef, out)

    def sum_rows(
        self,
        slab: DeviceArray,
        length: int,
        slots: Array,
        coef: Array,
        out: DeviceArray,
        at: int,
        stride: int,
    ) -> None:
        task = one_task(length, len(slots), at, stride)
        *tables, weights = self._device.upload_together("coefficients", slots, task, coef.astype(self.width))
        self._sum_rows(slab, length, task, Coefficients(weights, coef.shape[1]), out, *tables)

    def allocate(self, size: int, width: Width) -> DeviceArray:
        return self._device.budget.empty(size, width)

    def allocate_block(self, size: int) -> Array:
        return pinned(self._device.number, size, self.width)

    def allocate_cache(self, size: int) -> DeviceArray:
        return self._spare.empty(size, self.width)

    def result(self, size: int, width: Width) -> DeviceArray:
        return self._device.scratch("result", size, width)

    def clear(self, buffer: DeviceArray) -> None:
        with self._device.current():
            buffer.fill(0)

    def fetch(self, buffer: DeviceArray) -> Array:
        return self._device.fetch(buffer)

    def gradient_store(self, v: Array, g_bar: Array, flags: Array, sum_at: Array) -> GradientStore:
        return DeviceGradientStore(self._device, v, g_bar, flags, sum_at)

    def _tiles(self, targets: DeviceRows | StreamedRows, tasks: Array) -> Iterator[tuple[DeviceRows, Array]]:
        current_team().check()
        if isinstance(targets, DeviceRows):
            yield from [(targets, tasks)] if len(tasks) else []
            return
        for first, tile in self._packer.tiles(targets, self._source_of(targets.data)):
            shifted = tasks.copy()  # streamed rows are a pane, and each task spans all of it
            shifted[:, TARGET_STOP] = tile.norms.size
            shifted[:, OUT_START] += first
            yield tile, shifted

    def _fill(
        self, targets: DeviceRows, sources: DeviceRows, tasks: Array, lines: DeviceArray, out: DeviceArray
    ) -> None:
        if not self._uses_blas or len(tasks) > 1:
            self._launch_tiles("rows", targets, sources, tasks, lines, out)
            return
        first, stop, low, high, out_start, out_stride = tasks[0].tolist()
        step, d = self._targets_per_work(high - low), self._d
        for at in range(first, stop, step):
            n, m = min(step, stop - at), high - low
            dots = self._device.scratch("work", m * n, self.width)
            try:
                with self._device.current():  # plain SGEMM or DGEMM: unlike `@`, it never switches to TF32
                    left, right = sources.values[low * d : high * d], targets.values[at * d : (at + n) * d]
                    cublas.gemm("N", "T", left.reshape(m, d), right.reshape(n, d), out=dots.reshape(m, n))
            except MemoryError:  # cuBLAS wants memory of its own, and the tiles need none
                self._uses_blas = False
                return self._fill(targets, sources, tasks, lines, out)
            grid = blocks_for(n, _ROW_THREADS), blocks_for(m, _SOURCES_PER_THREAD)
            self._device.launch(
                "finish_rows", self.width, grid, _ROW_THREADS,
                dots, n, m, beyond(targets.norms, at), beyond(sources.norms, low), *self._formula,
                beyond(lines, low), out_start + at - first, out_stride, out,
            )  # fmt: skip

    def _targets_per_work(self, n_sources: int) -> int:
        return max(1, self._plan.work_bytes // (self.width.itemsize * n_sources))

    def _contract_stored(
        self, targets: DeviceRows, sources: DeviceRows, tasks: Array, coef: Coefficients, out: DeviceArray
    ) -> None:
        """For tasks on the same targets: compute each kernel entry once, and then sum for every column."""
        first, stop, n_sources = int(tasks[0, TARGET_START]), int(tasks[0, TARGET_STOP]), sources.norms.size
        step = self._targets_per_work(n_sources)
        for at in range(first, stop, step):
            n = min(step, stop - at)
            entries = self._device.scratch("work", n_sources * n, self.width)
            self._fill(targets, sources, np.array([[at, at + n, 0, n_sources, 0, n]]), self._in_order, entries)
            shifted = tasks.copy()
            shifted[:, OUT_START] += at - first
            shifted[:, TARGET_START], shifted[:, TARGET_STOP] = 0, n
            table = self._device.upload(shifted, np.int64, "tasks")
            self._sum_rows(entries, n, shifted, coef, out, self._in_order, table)

    def _sum_rows(
        self, slab: DeviceArray, length: int, tasks: Array, coef: Coefficients, out: DeviceArray, *tables: DeviceArray
    ) -> None:
        """`tables` are the slots and the tasks, on the device."""
        across = blocks_for(length, _ROW_THREADS) * blocks_for(coef.columns, _COLUMNS_PER_THREAD)
        grid, sums = self._split(across, tasks, _ROWS_PER_FLUSH, _ROW_THREADS * _COLUMNS_PER_THREAD)
        self._device.launch("sum_rows", self.width, grid, _ROW_THREADS, slab, length, *tables, *coef, out, *sums)

    def _split(self, across: int, tasks: Array, unit: int, totals: int) -> tuple[Grid, tuple[DeviceArray, DeviceArray]]:
        """A grid whose z divides each task's sources, `unit` at a time, until the card is full; and the memory in
        which its blocks add up their `totals`.
        """
        blocks = across * len(tasks)
        room = self._plan.partial_bytes // (8 * totals * blocks)
        splits = max(1, min(blocks_for(FULL_GRID, blocks), blocks_for(_most_sources(tasks), unit), room))
        partials = self._device.scratch("partials", (splits > 1) * splits * blocks * totals, FLOAT64)
        return (across, len(tasks), splits), (partials, self._device.constant("arrivals", self._no_arrivals))

    def _launch_tiles(self, job: str, targets: DeviceRows, sources: DeviceRows, tasks: Array, *results: Any) -> None:
        """`job` is "rows" or "product"."""
        device, width = self._device, self.width
        longest = max((tasks[:, TARGET_STOP] - tasks[:, TARGET_START]).tolist())
        sums: tuple[DeviceArray, ...] = ()
        if not self._sparse:
            grid = blocks_for(longest, _DENSE_TILE), len(tasks), blocks_for(_most_sources(tasks), _DENSE_TILE)
            if job == "product":
                grid, sums = self._split(grid[0], tasks, _DENSE_TILE, _FUSED_COLUMNS * _DENSE_TILE)
            device.launch(
                f"dense_{job}", width, grid, _DENSE_THREADS,
                targets.values, targets.norms, sources.values, sources.norms, self._d,
                device.upload(tasks, np.int64, "tasks"), *self._formula, *results, *sums,
            )  # fmt: skip
            return
        assert sources.host_starts is not None
        csr = [(rows.values, rows.indices, rows.starts, rows.norms) for rows in (targets, sources)]
        for batch in group_batches(sources.host_starts, tasks, self._d, width.itemsize, self._plan.work_bytes - 32):
            groups, table = device.upload_together("tasks", batch.groups, batch.tasks)
            spread = self._d, groups, *device.carve("panels", [(batch.table_size, INT32), (batch.panel_size, width)])
            device.launch("build_panels", width, (len(batch.groups),), _BUILDER_THREADS, *csr[1][:3], *spread)
            grid = longest, len(batch.tasks), 1
            if job == "product":
                grid, sums = self._split(longest, batch.tasks, _SPARSE_THREADS // 32, _FUSED_COLUMNS)
            device.launch(
                f"sparse_{job}", width, grid, _SPARSE_THREADS, *csr[0], *csr[1], *spread,
                table, *self._formula, *results, *sums,
            )  # fmt: skip


def _most_sources(tasks: Array) -> int:
    return max((tasks[:, SOURCE_STOP] - tasks[:, SOURCE_START]).tolist())
