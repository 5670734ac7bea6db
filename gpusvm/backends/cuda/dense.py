"""Chooses the tile and the grid for kernel entries of dense rows."""

from __future__ import annotations

from typing import Any

from gpusvm import thresholds
from gpusvm.backends.cuda.device import Device
from gpusvm.backends.cuda.launch import blocks_for
from gpusvm.backends.cuda.memory import DeviceArray
from gpusvm.backends.cuda.memory_plan import MemoryPlan
from gpusvm.backends.cuda.operands import DeviceRows
from gpusvm.backends.cuda.sources import fits_a_wide_tile
from gpusvm.backends.cuda.tiles import Tiles, most_sources, most_targets
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import Array, DType

# These sizes must agree with kernels/dense.cu.
_TILE_BYTES = 512  # of one feature of a dense tile's sources, and of a wide tile's targets
_NARROW_TILE = 32
_DENSE_THREADS = 256
_DENSE_SHARES = 64
# A narrow tile takes 1.3 times the instructions for an entry. Wide ones are used once there are two for each
# multiprocessor of a large card, since with fewer the idle ones cost more than that.
_WIDE_FROM_BLOCKS = 256


class DenseTiles(Tiles):
    def __init__(self, device: Device, plan: MemoryPlan, kernel: KernelFunction, data: Matrix, dtype: DType) -> None:
        super().__init__(device, plan, kernel, data, dtype)
        self._may_be_wide = fits_a_wide_tile(kernel.kind, self._uses_differences)
        self._wide_tile = _TILE_BYTES // dtype.itemsize
        self.has_long_rows = data.n_columns >= thresholds.GPU_MANY_FEATURES

    def launch(self, job: str, targets: DeviceRows, sources: DeviceRows, tasks: Array, *results: Any) -> None:
        longest = most_targets(tasks)
        source_tiles = depth = blocks_for(most_sources(tasks), self._wide_tile)
        sums: list[DeviceArray] = []
        may_be_wide = longest > _NARROW_TILE and self._may_be_wide
        for tile in (self._wide_tile, _NARROW_TILE) if may_be_wide else (_NARROW_TILE,):
            across = blocks_for(longest, tile)
            if job == "product":
                columns = results[1]
                depth, *sums = self.split(across * len(tasks), min(_DENSE_SHARES, source_tiles), columns * tile)
            if across * len(tasks) * depth >= _WIDE_FROM_BLOCKS:
                break
        self._device.launch(
            self._variant(f"dense_{job}", TARGETS=tile), self._dtype, (across, len(tasks), depth), _DENSE_THREADS,
            targets.values, targets.norms, sources.values, sources.norms, self._d,
            tasks, *self._formula, *results, *sums,
        )  # fmt: skip
