"""The one place that launches CUDA kernels. CuPy checks no argument, so this does."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import cupy

from gpusvm.backends.cuda.sources import Parameter, declarations, options_for, parameters_of, source_of
from gpusvm.runtime.arrays import Width

_LARGEST_GRID = (2**31 - 1, 65535, 65535)


@functools.cache
def raw_kernel(name: str, width: Width) -> Any:
    return cupy.RawKernel(source_of(declarations()[name][0]), name, options=options_for(width))


def _checked(kernel: str, parameter: Parameter, value: Any) -> Any:
    if not parameter.is_array:
        assert parameter.dtype is not None
        # Through a Python number, so that a value too large for the type raises instead of wrapping.
        return parameter.dtype.type(float(value) if parameter.dtype.kind == "f" else value.__index__())
    if not isinstance(value, cupy.ndarray) or not value.flags.c_contiguous:
        raise TypeError(f"{kernel}: {parameter.name} must be a contiguous device array")
    if parameter.dtype is not None and value.dtype != parameter.dtype:
        raise TypeError(f"{kernel}: {parameter.name} must be {parameter.dtype}, not {value.dtype}")
    return value


def launch(name: str, width: Width, grid: Sequence[int], threads: int, *arguments: Any) -> None:
    """On the current device and stream."""
    parameters = parameters_of(name, width)
    if len(arguments) != len(parameters):
        raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}")
    if any(size > limit for size, limit in zip(grid, _LARGEST_GRID, strict=False)):
        raise ValueError(f"{name}: the grid {tuple(grid)} exceeds CUDA's limits")
    checked = tuple(_checked(name, *pair) for pair in zip(parameters, arguments, strict=True))
    if min(grid) > 0:  # CuPy would run one block of an empty grid
        raw_kernel(name, width)(tuple(map(int, grid)), (threads,), checked)


def blocks_for(count: int, per_block: int) -> int:
    return -(-int(count) // per_block)
