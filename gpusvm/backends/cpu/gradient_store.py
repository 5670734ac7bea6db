"""The gradient's arrays in host memory, and the max-violating-pair reduction over them."""

from __future__ import annotations

import numpy as np

from gpusvm.backends.interface import Violators
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item, store


class HostGradientStore:
    def __init__(self, v: Array, g_bar: Array, flags: Array, sum_at: Array) -> None:
        self._v, self._g_bar, self._flags, self._sum_at = v.copy(), g_bar.copy(), flags.copy(), sum_at

    def violators(self, slices: int, groups: int, watched: Array) -> Violators:
        positions, values = np.full((2 * groups, slices), -1), np.full((2 * groups, slices), -np.inf)
        _slice_maxima(self._v, self._flags, positions, values)
        values[1::2] *= -1
        return Violators(positions, values, self._v[watched])

    def update(self, positions: Array, flags: Array, sums: Array, stride: int) -> None:
        self._flags[positions] = flags
        _apply_sums(sums, stride, self._sum_at, self._v, self._g_bar)

    def read(self) -> tuple[Array, Array]:
        return self._v.copy(), self._g_bar.copy()


@compiled
def _slice_maxima(v: Array, flags: Array, positions: Array, values: Array) -> None:
    """Line b: the arg-max of v (even b) or of −v (odd b) in each slice, among variables with flag bit b."""
    slices = values.shape[1]
    for line in range(values.shape[0]):
        sign, bit, at = 1.0 - 2.0 * (line & 1), 1 << line, line * slices
        for first in range(0, len(v), slices):
            for k in range(min(slices, len(v) - first)):
                value, best, where = sign * item(v, first + k), item(values, at + k), item(positions, at + k)
                better = ((item(flags, first + k) & bit) != 0) & (value > best)
                store(values, at + k, value if better else best)
                store(positions, at + k, first + k if better else where)


@compiled
def _apply_sums(sums: Array, stride: int, sum_at: Array, v: Array, g_bar: Array) -> None:
    for position in range(len(v)):
        at = item(sum_at, position)
        store(v, position, item(v, position) - item(sums, at))
        store(g_bar, position, item(g_bar, position) + item(sums, stride + at))
