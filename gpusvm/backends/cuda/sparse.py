"""Chooses the groups and the grid for kernel entries of sparse rows."""

from __future__ import annotations

from typing import Any

from gpusvm import thresholds
from gpusvm.backends.cuda.device import Device
from gpusvm.backends.cuda.launch import blocks_for
from gpusvm.backends.cuda.memory import DeviceArray
from gpusvm.backends.cuda.memory_plan import MemoryPlan
from gpusvm.backends.cuda.operands import DeviceRows
from gpusvm.backends.cuda.sparse_groups import group_batches
from gpusvm.backends.cuda.tiles import FUSED_COLUMNS, Tiles, most_sources, most_targets
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import INT32, Array, DType

# These sizes must agree with kernels/sparse.cu and kernels/panels.cu.
_SPARSE_THREADS = 128
_SPARSE_SHARES = 16
_SPARSE_ROW_THREADS = 256
_SPARSE_ROW_TARGETS = 16
_BUILDER_THREADS = 256


class SparseTiles(Tiles):
    def __init__(self, device: Device, plan: MemoryPlan, kernel: KernelFunction, data: Matrix, dtype: DType) -> None:
        super().__init__(device, plan, kernel, data, dtype)
        self.has_long_rows = data.mean_row_length >= thresholds.GPU_MANY_NONZEROS

    def launch(self, job: str, targets: DeviceRows, sources: DeviceRows, tasks: Array, *results: Any) -> None:
        device = self._device
        dtype = self._dtype
        longest = most_targets(tasks)
        assert sources.host_starts is not None
        csr = [(rows.values, rows.indices, rows.starts, rows.rows, rows.norms) for rows in (targets, sources)]
        # Merging sorted rows needs no panels, which are not worth a launch for a working set's block of short rows.
        merges = self._uses_differences or (
            job == "rows" and not self.has_long_rows and longest <= self._plan.working_set
        )
        budget = (1 << 62) if merges else self._plan.work_bytes - 32
        for batch in group_batches(sources.host_starts, tasks, self._d, dtype.itemsize, budget):
            parts = [(batch.table_size * (not merges), INT32), (batch.panel_size * (not merges), dtype)]
            spread = self._d, batch.groups, *device.carve("panels", parts)
            if not merges:
                device.launch("build_panels", dtype, (len(batch.groups),), _BUILDER_THREADS, *csr[1][:4], *spread)
            n_groups = most_sources(batch.tasks)
            sums: list[DeviceArray] = []
            if job == "product":
                shares = min(_SPARSE_SHARES, blocks_for(n_groups, _SPARSE_THREADS // 32))
                depth, *sums = self.split(longest * len(batch.tasks), shares, FUSED_COLUMNS * _SPARSE_THREADS)
                shape = (longest, len(batch.tasks), depth), _SPARSE_THREADS
            else:
                shape = (blocks_for(longest, _SPARSE_ROW_TARGETS), len(batch.tasks), n_groups), _SPARSE_ROW_THREADS
            device.launch(
                self._variant(f"sparse_{job}"), dtype, *shape, *csr[0], *csr[1], merges, *spread,
                batch.tasks, *self._formula, *results, *sums,
            )  # fmt: skip
