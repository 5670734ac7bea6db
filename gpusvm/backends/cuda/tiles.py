"""What the launchers of the dense and the sparse tiles share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache, partial
from typing import Any

import numpy as np

from gpusvm.backends.cuda.device import Device
from gpusvm.backends.cuda.memory import DeviceArray
from gpusvm.backends.cuda.memory_plan import FULL_GRID, MemoryPlan
from gpusvm.backends.cuda.operands import DeviceRows, Packer
from gpusvm.backends.cuda.sources import formula_macros, variant
from gpusvm.backends.interface import SOURCE_START, SOURCE_STOP, TARGET_START, TARGET_STOP
from gpusvm.backends.precision import needs_differences
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT64, INT32, Array, DType
from gpusvm.runtime.forks import cached_property

FUSED_COLUMNS = 2


class Tiles(ABC):
    """Launches the CUDA kernels that compute kernel entries, on rows that its `packer` has laid out."""

    has_long_rows: bool  # whether an entry costs much more to compute than to read

    def __init__(self, device: Device, plan: MemoryPlan, kernel: KernelFunction, data: Matrix, dtype: DType) -> None:
        self.splits = False  # whether rows are split into halves, for tensor cores
        self._device = device
        self._plan = plan
        self._dtype = dtype
        self._d = data.n_columns
        self._uses_differences = needs_differences(kernel, data, dtype)
        self._formula = kernel.gamma, kernel.coef0, kernel.degree
        self._variant = cache(partial(variant, **formula_macros(kernel.kind, self._uses_differences)))
        self._no_arrivals = np.zeros(FULL_GRID, INT32)
        self._centre = data.centre if kernel.kind.ignores_shifts or data.is_sparse else np.zeros(data.n_columns)
        self._term = kernel.kind.term

    @cached_property
    def packer(self) -> Packer:
        return Packer(self._device, self._dtype, self._centre, self._plan.batch_rows, self._term, self.splits)

    @abstractmethod
    def launch(self, job: str, targets: DeviceRows, sources: DeviceRows, tasks: Array, *results: Any) -> None:
        """`job` is "rows" or "product"."""

    def split(self, blocks: int, shares: int, totals: int) -> tuple[int, DeviceArray, DeviceArray]:
        """Return grid z, and the memory in which its blocks add up their sums, of which each has `totals`.

        Each share of the sources gets a block of its own if the card would not be full otherwise. The sums have the
        same bits either way (see `Shares` in kernels/common.cuh).
        """
        size = blocks * shares * totals
        divides = shares > 1 and blocks < FULL_GRID and 8 * size <= self._plan.partial_bytes
        partials = self._device.scratch("partials", size * divides, FLOAT64)
        return shares if divides else 1, partials, self._device.constant("arrivals", self._no_arrivals)


def most_targets(tasks: Array) -> int:
    return max((tasks[:, TARGET_STOP] - tasks[:, TARGET_START]).tolist())


def most_sources(tasks: Array) -> int:
    return max((tasks[:, SOURCE_STOP] - tasks[:, SOURCE_START]).tolist())
