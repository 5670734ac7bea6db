"""The max-violating-pair reduction in host memory: the twin of kernels/violators.cu."""

from __future__ import annotations

import numpy as np

from gpusvm.backends.interface import ActiveVariables, Violators
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import claim, item, store
from gpusvm.runtime.threads import share_items

_NANOSECONDS_PER_VARIABLE = 1.5


def find_violators(
    active: ActiveVariables, starts: Array, changes: Array, slice_starts: Array, groups: int, watched: Array
) -> Violators:
    active.flags[changes >> 8] = changes & 255
    shape = 2 * groups, int(slice_starts[-1])
    positions, values = np.full(shape, -1), np.full(shape, -np.inf)
    share_items(
        lambda queue: _slice_maxima(active, starts, slice_starts, positions, values, np.empty(shape[1]), queue),
        len(starts) - 1,
        _NANOSECONDS_PER_VARIABLE * groups * starts[-1],
    )
    values[1::2] *= -1
    return Violators(positions, values, active.first_v[watched] - active.sums[active.sum_at[watched]])


@compiled
def _slice_maxima(
    active: ActiveVariables, starts: Array, slice_starts: Array, positions: Array, values: Array, v: Array, queue: Array
) -> None:
    """Line b: the arg-max of v (even b) or of −v (odd b) in each slice, among variables with flag bit b."""
    while True:
        p = claim(queue, 0)
        if p >= queue[1]:
            return
        slices, stop = slice_starts[p + 1] - slice_starts[p], starts[p + 1]
        for first in range(starts[p], stop if slices else 0, max(slices, 1)):
            count = min(slices, stop - first)
            for k in range(count):
                store(v, k, item(active.first_v, first + k) - item(active.sums, item(active.sum_at, first + k)))
            for line in range(values.shape[0]):
                sign, bit, at = 1.0 - 2.0 * (line & 1), 1 << line, line * values.shape[1] + slice_starts[p]
                for k in range(count):
                    value, best, where = sign * item(v, k), item(values, at + k), item(positions, at + k)
                    better = ((item(active.flags, first + k) & bit) != 0) & (value > best)
                    store(values, at + k, value if better else best)
                    store(positions, at + k, first + k if better else where)
