"""The one place that launches CUDA kernels. It checks their arguments, because CuPy does not."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import cupy

from gpusvm.backends.cuda.sources import declarations, options_for, parameters_of, source_of
from gpusvm.backends.cuda.timing import timed
from gpusvm.runtime.arrays import DType

_LARGEST_GRID = (2**31 - 1, 65535, 65535)


@functools.cache
def raw_kernel(name: str, dtype: DType) -> Any:
    kernel = name.split()[0]
    return cupy.RawKernel(source_of(declarations()[kernel][0]), kernel, options=options_for(name, dtype))


def prepared(name: str, dtype: DType, grid: Sequence[int], threads: int, *arguments: Any) -> Callable[[], None]:
    """Check a launch, and return a function that makes it on the device and stream that are current then."""
    parameters = parameters_of(name, dtype)
    checked = []
    if len(arguments) != len(parameters):
        raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}")
    if any(map(operator.gt, grid, _LARGEST_GRID)):
        raise ValueError(f"{name}: the grid {tuple(grid)} exceeds CUDA's limits")
    for (parameter, declared, scalar), value in zip(parameters, arguments, strict=True):
        if scalar is not None:
            value = scalar(value)
        elif not isinstance(value, cupy.ndarray) or not value.flags.c_contiguous:
            raise TypeError(f"{name}: {parameter} must be a contiguous device array")
        elif declared is not None and value.dtype != declared:
            raise TypeError(f"{name}: {parameter} must be {declared}, not {value.dtype}")
        checked.append(value)
    if min(grid) <= 0:  # CuPy would run one block of an empty grid
        return lambda: None
    launch = functools.partial(raw_kernel(name, dtype), tuple(map(int, grid)), (threads,), tuple(checked))
    return timed(name, dtype, launch)


def blocks_for(count: int, per_block: int) -> int:
    return -(-int(count) // per_block)
