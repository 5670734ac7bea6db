"""Chooses the tile and the grid for kernel entries of dense rows."""

from __future__ import annotations

from typing import Any

from gpusvm import thresholds
from gpusvm.backends.cuda.card import card_of
from gpusvm.backends.cuda.device import Device
from gpusvm.backends.cuda.launch import blocks_for
from gpusvm.backends.cuda.memory import DeviceArray
from gpusvm.backends.cuda.memory_plan import FULL_GRID, MemoryPlan
from gpusvm.backends.cuda.operands import DeviceRows
from gpusvm.backends.cuda.shapes import NARROW_TILE, shapes_of
from gpusvm.backends.cuda.tiles import Tiles, most_sources, most_targets
from gpusvm.backends.precision import needs_differences
from gpusvm.data.kernel_function import KernelFunction, Term
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT32, Array, DType

# These sizes must agree with kernels/plain_tile.cuh and kernels/tensor_tile.cuh.
_THREADS = 256
_PLAIN_SHARES = 64
_TENSOR_SHARES = 32
_MOST_TENSOR_FEATURES = 1 << 21  # the rows of a tile must have fewer than 2^32 bytes
# A narrower tile takes up to 1.3 times as long for an entry. So a wide one is used once it has a block for nearly every
# place on a large card: a multiprocessor holds two plain tiles, or one on tensor cores.
_WIDE_FROM_BLOCKS = 256


def suits_tensor_cores(kernel: KernelFunction, data: Matrix, dtype: DType) -> bool:
    is_product = kernel.kind.term == Term.PRODUCT and not needs_differences(kernel, data, dtype)
    return is_product and dtype == FLOAT32 and thresholds.GPU_TENSOR_FEATURES <= data.n_columns <= _MOST_TENSOR_FEATURES


class DenseTiles(Tiles):
    def __init__(
        self, device: Device, plan: MemoryPlan, kernel: KernelFunction, data: Matrix, dtype: DType, splits: bool
    ) -> None:
        super().__init__(device, plan, kernel, data, dtype)
        self.splits = splits
        shared_bytes = card_of(device.number).shared_bytes if splits else None
        self.shapes = shapes_of(kernel.kind, self._uses_differences, dtype, shared_bytes)
        self._most_shares = _TENSOR_SHARES if splits else _PLAIN_SHARES
        self.has_long_rows = data.n_columns >= (
            thresholds.GPU_MANY_TENSOR_FEATURES if splits else thresholds.GPU_MANY_FEATURES
        )

    def launch(self, job: str, targets: DeviceRows, sources: DeviceRows, tasks: Array, *results: Any) -> None:
        longest = most_targets(tasks)
        source_tiles = blocks_for(most_sources(tasks), self.shapes[0].sources)
        sums: list[DeviceArray] = []
        for shape in self.shapes if longest > NARROW_TILE else self.shapes[-1:]:
            across = blocks_for(longest, shape.targets)
            blocks = across * len(tasks)
            if job == "product":
                depth, *sums = self.split(blocks, min(self._most_shares, source_tiles), results[1] * shape.targets)
            else:
                depth = min(source_tiles, blocks_for(FULL_GRID, max(1, blocks)))
            if blocks * depth >= _WIDE_FROM_BLOCKS // (1 + self.splits):
                break
        self._device.launch(
            self._variant(f"dense_{job}", **shape.macros), self._dtype, (across, len(tasks), depth), _THREADS,
            targets.values, targets.norms, sources.values, sources.norms, self._d,
            tasks, *self._formula, *results, *sums, shared_bytes=shape.shared_bytes,
        )  # fmt: skip
