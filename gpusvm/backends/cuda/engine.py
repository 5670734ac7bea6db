"""The CUDA backend's engine, which picks the CUDA kernel and the grid for each request."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpusvm.backends.cuda.dense import DenseTiles, suits_tensor_cores
from gpusvm.backends.cuda.device import Device
from gpusvm.backends.cuda.launch import blocks_for
from gpusvm.backends.cuda.memory import Budget, DeviceArray
from gpusvm.backends.cuda.memory_plan import MemoryPlan
from gpusvm.backends.cuda.operands import DeviceRows, SourceRows, StreamedRows
from gpusvm.backends.cuda.recording import CudaRecording
from gpusvm.backends.cuda.reduction import choose_members
from gpusvm.backends.cuda.sparse import SparseTiles
from gpusvm.backends.cuda.tensor_probe import trusts_tensor_cores
from gpusvm.backends.cuda.tiles import FUSED_COLUMNS, Tiles, most_sources, most_targets
from gpusvm.backends.cuda.tuning import tuning_for
from gpusvm.backends.interface import (
    OUT_START,
    SOURCE_START,
    SOURCE_STOP,
    TARGET_START,
    TARGET_STOP,
    ActiveVariables,
    Parts,
    Pending,
    Recording,
    Request,
)
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT64, INT64, Array, DType, starts_of
from gpusvm.runtime.threads import current_team

# These sizes must agree with the constants in kernels/stored_rows.cu.
_ROW_THREADS = 128
_ROW_SHARES = 16
_COLUMNS_PER_THREAD = 4
_ROWS_PER_FLUSH = 32


class Coefficients(NamedTuple):
    values: Any  # a device array, or a host array that is sent with the launch
    columns: int


class CudaEngine:
    lanes = 16  # the host's pair steps read whole cache lines of a block
    remote = True

    def __init__(
        self, device: Device, plan: MemoryPlan, spare: Budget, kernel: KernelFunction, data: Matrix, dtype: DType,
        source_of: Callable[[Matrix], SourceRows | None],
    ) -> None:  # fmt: skip
        self.dtype = dtype
        self._device = device
        self._plan = plan
        self._source_of = source_of
        self._spare = spare
        self._sparse = data.is_sparse
        self._tiles: Tiles
        if data.is_sparse:
            self._tiles = SparseTiles(device, plan, kernel, data, dtype)
        else:
            splits = suits_tensor_cores(kernel, data, dtype) and trusts_tensor_cores(device, plan)
            self._tiles = DenseTiles(device, plan, kernel, data, dtype, splits)
        # Storing a row in device memory costs almost nothing, so long rows are always worth caching.
        self.reads_to_repay = 0.0 if self._tiles.has_long_rows else math.inf
        self.batch_rows = plan.batch_rows
        self.tuning = tuning_for(plan, device.number, dtype, self._tiles.splits)
        self._data = data
        self._longest_row = int(data.row_lengths.max(initial=0)) if data.is_sparse else data.n_columns
        self._whole: DeviceRows | None = None  # all rows of sparse data, packed when a gradient first needs some

    def _pack(self, data: Matrix, rows: Array, home: str | Budget) -> DeviceRows:
        if self._whole is not None and data is self._data:
            lengths = np.full(len(rows), self._longest_row) if self._device.is_recording else data.row_lengths[rows]
            packed = self._whole._replace(host_starts=starts_of(lengths), rows=rows)
        else:
            packed = self._tiles.packer.pack(data, self._source_of(data), rows, home)
        kept = self._sparse and isinstance(home, Budget)
        return packed._replace(rows=self._device.upload(packed.rows, INT64, home)) if kept else packed

    def pack_targets(self, data: Matrix, rows: Array, keep: bool = False) -> DeviceRows | StreamedRows:
        if not keep:
            return self._pack(data, rows, "targets")
        with suppress(MemoryError):
            if self._sparse and self._whole is None and data is self._data and self._plan.resident:
                self._whole = self._pack(data, np.arange(data.shape[0]), self._spare)
        try:
            return self._pack(data, rows, self._spare)
        except MemoryError:
            is_gathered = not self._sparse and self._source_of(data) is not None
            return StreamedRows(data, self._device.upload(rows, INT64, self._device.budget) if is_gathered else rows)

    def pack_sources(self, data: Matrix, rows: Array, keep: bool = False) -> DeviceRows:
        return self._pack(data, rows, self._spare if keep else "sources")

    def pack_coefficients(self, coef: Array, keep: bool = False) -> Coefficients:
        """One or two columns are sent with the launch. More, as in a model of many classes, are uploaded."""
        columns = coef.shape[1]
        if keep or columns > FUSED_COLUMNS:
            return Coefficients(self._device.upload(coef, self.dtype, self._spare if keep else "coefficients"), columns)
        return Coefficients(coef.astype(self.dtype, copy=False), columns)

    def fill(
        self,
        targets: DeviceRows | StreamedRows,
        sources: DeviceRows,
        tasks: Array,
        out_rows: Array,
        out: DeviceArray,
        is_square: bool = False,
    ) -> None:
        for tile, tile_tasks in self._on_device(targets, tasks):
            self._tiles.launch("rows", tile, sources, tile_tasks, out_rows, out)

    def contract(
        self,
        targets: DeviceRows | StreamedRows,
        sources: DeviceRows,
        tasks: Array,
        coef: Coefficients,
        out: DeviceArray,
    ) -> None:
        for tile, tile_tasks in self._on_device(targets, tasks):
            if coef.columns <= FUSED_COLUMNS:
                self._tiles.launch("product", tile, sources, tile_tasks, *coef, out)
                continue
            for first in sorted(set(tile_tasks[:, TARGET_START].tolist())):
                self._contract_stored(tile, sources, tile_tasks[tile_tasks[:, TARGET_START] == first], coef, out)

    def sum_rows(self, slab: DeviceArray, offsets: Array, tasks: Array, coef: Coefficients, out: DeviceArray) -> None:
        across = blocks_for(most_targets(tasks), _ROW_THREADS) * blocks_for(coef.columns, _COLUMNS_PER_THREAD)
        shares = min(_ROW_SHARES, blocks_for(most_sources(tasks), _ROWS_PER_FLUSH))
        depth, *sums = self._tiles.split(across * len(tasks), shares, _ROW_THREADS * _COLUMNS_PER_THREAD)
        grid = across, len(tasks), depth
        self._device.launch("sum_rows", self.dtype, grid, _ROW_THREADS, slab, offsets, tasks, *coef, out, *sums)

    def choose(
        self, active: ActiveVariables, starts: Array, changes: Array, request: Request, out: DeviceArray
    ) -> None:
        choose_members(self._device, active, starts, changes, request, out, self._plan.work_bytes)

    def recording(self, data: Matrix, targets: DeviceRows | StreamedRows | None, parts: Parts) -> Recording | None:
        if isinstance(self._tiles, SparseTiles):
            is_here = (
                self._whole is not None and data is self._data and self._tiles.has_room_for_any_rows(self._longest_row)
            )
        else:
            is_here = self._source_of(data) is not None
        return CudaRecording(self._device, parts) if is_here and not isinstance(targets, StreamedRows) else None

    def placed(self, *arrays: Array) -> list[DeviceArray]:
        rooms = self._device.carve(self._device.budget, [(array.size, array.dtype) for array in arrays])
        return [self._device.send(*pair) for pair in zip(arrays, rooms, strict=True)]

    def allocate(self, size: int, dtype: DType) -> DeviceArray:
        return self._device.budget.empty(size, dtype)

    def allocate_cache(self, size: int) -> DeviceArray:
        return self._spare.empty(size, self.dtype)

    def result(self, size: int, dtype: DType) -> DeviceArray:
        return self._device.scratch("result", size, dtype)

    def clear(self, sums: DeviceArray) -> None:
        grid = (blocks_for(sums.size, _ROW_THREADS),)
        self._device.launch("clear_sums", FLOAT64, grid, _ROW_THREADS, sums, sums.size)

    def copy(self, source: DeviceArray, target: DeviceArray) -> None:
        self._device.copy(source, target)

    def fetch(self, buffer: DeviceArray) -> Array:
        return self._device.fetch(buffer)

    def fetch_later(self, buffer: DeviceArray) -> Pending[Array]:
        return self._device.fetch_later(buffer)

    def _on_device(self, targets: DeviceRows | StreamedRows, tasks: Array) -> Iterator[tuple[DeviceRows, Array]]:
        """Yield each tile of targets on the device, with the tasks cut to that tile."""
        current_team().check()
        if isinstance(targets, DeviceRows):
            if len(tasks):
                yield targets, tasks
            return
        for first, tile in self._tiles.packer.tiles(targets, self._source_of(targets.data)):
            tile_tasks = tasks.copy()
            tile_tasks[:, OUT_START] += np.maximum(first - tasks[:, TARGET_START], 0)
            tile_tasks[:, : TARGET_STOP + 1] = (tasks[:, : TARGET_STOP + 1] - first).clip(0, tile.count)
            tile_tasks = tile_tasks[tile_tasks[:, TARGET_START] < tile_tasks[:, TARGET_STOP]]
            if len(tile_tasks):
                yield tile, tile_tasks

    def _contract_stored(
        self, targets: DeviceRows, sources: DeviceRows, tasks: Array, coef: Coefficients, out: DeviceArray
    ) -> None:
        """Compute the kernel entries once for tasks that share their targets, and then sum them for every column."""
        first, stop = tasks[0, : TARGET_STOP + 1].tolist()
        low = int(tasks[:, SOURCE_START].min())
        high = int(tasks[:, SOURCE_STOP].max())
        step = max(1, self._plan.work_bytes // (self.dtype.itemsize * (high - low)))
        out_rows = np.arange(-low, high - low)
        for at in range(first, stop, step):
            n = min(step, stop - at)
            entries = self._device.scratch("work", (high - low) * n, self.dtype)
            tile_tasks = tasks.copy()
            self._tiles.launch("rows", targets, sources, np.array([[at, at + n, low, high, 0, n]]), out_rows, entries)
            tile_tasks[:, OUT_START] += at - first
            tile_tasks[:, TARGET_START] = 0
            tile_tasks[:, TARGET_STOP] = n
            self.sum_rows(entries, out_rows * n, tile_tasks, coef, out)
