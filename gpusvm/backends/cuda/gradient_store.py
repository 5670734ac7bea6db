"""The gradient's arrays on the device."""

from __future__ import annotations

import numpy as np

from gpusvm.backends.cuda.device import Device
from gpusvm.backends.cuda.launch import blocks_for
from gpusvm.backends.cuda.memory import DeviceArray
from gpusvm.backends.interface import Violators
from gpusvm.runtime.arrays import FLOAT64, Array

_THREADS, _SLICES_PER_BLOCK = 256, 8


class DeviceGradientStore:
    def __init__(self, device: Device, v: Array, g_bar: Array, flags: Array, sum_at: Array) -> None:
        self._device, self._n = device, len(v)
        tables = np.concatenate((v, g_bar)), flags, sum_at  # v and G_bar together, so that one copy reads them
        self._both, self._flags, self._sum_at = device.upload_together(device.budget, *tables)
        self._v, self._g_bar = self._both[: len(v)], self._both[len(v) :]

    def violators(self, slices: int, groups: int, watched: Array) -> Violators:
        device, count = self._device, 2 * groups * slices
        out = device.scratch("result", 2 * count + len(watched), FLOAT64)
        device.launch(
            "violating_pairs", FLOAT64, (blocks_for(slices, _SLICES_PER_BLOCK), 2 * groups), _THREADS,
            self._v, self._flags, self._n, slices, device.upload(watched, np.int64, "rows"), len(watched), out,
        )  # fmt: skip
        found = device.fetch(out).copy()
        positions, values = found[: 2 * count].reshape(2, -1, slices)
        return Violators(positions.astype(np.int64), values, found[2 * count :])

    def update(self, positions: Array, flags: Array, sums: DeviceArray, stride: int) -> None:
        changes = self._device.upload(positions << 8 | flags, np.int64, "rows")
        self._device.launch(
            "update_gradient", FLOAT64, (blocks_for(self._n, _THREADS),), _THREADS,
            sums, stride, self._sum_at, self._n, changes, len(positions), self._v, self._g_bar, self._flags,
        )  # fmt: skip

    def read(self) -> tuple[Array, Array]:
        both = self._device.fetch(self._both).copy()
        return both[: self._n], both[self._n :]
