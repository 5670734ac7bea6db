"""Chooses the groups and the grid for kernel entries of sparse rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpusvm import thresholds
from gpusvm.backends.cuda.device import Device
from gpusvm.backends.cuda.launch import blocks_for
from gpusvm.backends.cuda.memory import DeviceArray
from gpusvm.backends.cuda.memory_plan import MemoryPlan
from gpusvm.backends.cuda.operands import DeviceRows
from gpusvm.backends.cuda.tiles import Tiles, most_sources, most_targets
from gpusvm.backends.cuda.transfers import BYTE
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import Array, DType

# These sizes must agree with kernels/sparse.cu, kernels/groups.cuh and kernels/panels.cu.
_THREAD_BYTES = 4096  # a product's block has this many threads over the size of a number, and a target for every four
_ROW_THREADS = 256
_ROW_TARGETS = 16
_SHARES = 64
_BUILDER_THREADS = 1024
_GROUP = 128
_PACKET = 4
_BUCKET_BYTES = 16
_BUCKETS_PER_ENTRY = 4


def room_for(entries: int, d: int, dtype: DType) -> int:
    """The bytes for a group of sources that has at most so many entries."""
    buckets = 1 << max(1, (min(d, _BUCKETS_PER_ENTRY * entries) - 1).bit_length())
    return _BUCKET_BYTES * (1 + buckets) + _PACKET * dtype.itemsize * min(entries, d * _GROUP // _PACKET)


class SparseTiles(Tiles):
    def __init__(self, device: Device, plan: MemoryPlan, kernel: KernelFunction, data: Matrix, dtype: DType) -> None:
        super().__init__(device, plan, kernel, data, dtype)
        self.has_long_rows = data.mean_row_length >= thresholds.GPU_MANY_NONZEROS

    def has_room_for_any_rows(self, longest: int) -> bool:
        """The host must size the panels of rows that it has not seen, and takes each to be the longest."""
        groups = blocks_for(self._plan.working_set, _GROUP)  # so that one pass over the targets serves a round
        return groups * room_for(_GROUP * longest, self._d, self._dtype) <= self._plan.work_bytes

    def _groups(self, starts: Array) -> tuple[int, int]:
        """The sources in a group, and its room. Groups are halved until the largest fits the scratch memory."""
        size = _GROUP
        while not self._uses_differences:
            ends = starts[np.minimum(np.arange(size, len(starts) - 1 + size, size), len(starts) - 1)]
            room = room_for(int((ends - starts[:-1:size]).max(initial=0)), self._d, self._dtype)
            if size == 1 or room <= self._plan.work_bytes:
                return size, room
            size //= 2
        return size, 0

    def launch(self, job: str, targets: DeviceRows, sources: DeviceRows, tasks: Array, *results: Any) -> None:
        assert sources.host_starts is not None
        device = self._device
        csr = [(rows.values, rows.indices, rows.starts, rows.rows, rows.norms) for rows in (targets, sources)]
        threads = _THREAD_BYTES // self._dtype.itemsize if job == "product" else _ROW_THREADS
        tile = threads // 4 if job == "product" else _ROW_TARGETS
        size, room = self._groups(sources.host_starts)
        step = size * max(1, self._plan.work_bytes // max(room, 1))
        for low in range(0, sources.count, step):
            high = min(low + step, sources.count)
            n_groups = blocks_for(high - low, size)
            groups = self._d, low, high, size, room, device.scratch("panels", n_groups * room, BYTE)
            if room:
                device.launch("build_panels", self._dtype, (n_groups,), _BUILDER_THREADS, *csr[1][:4], *groups)
            depth = min(n_groups, blocks_for(most_sources(tasks) + size - 1, size))  # a task may begin amid a group
            across = blocks_for(most_targets(tasks), tile)
            sums: list[DeviceArray] = []
            if job == "product":
                depth, *sums = self.split(across * len(tasks), min(_SHARES, depth), results[1] * tile)
            device.launch(
                self._variant(f"sparse_{job}"), self._dtype, (across, len(tasks), depth), threads,
                *csr[0], *csr[1], *groups, tasks, *self._formula, *results, *sums,
            )  # fmt: skip
