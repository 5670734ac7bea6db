"""The one place that launches CUDA kernels. It checks their arguments, because CuPy does not."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import cupy

from gpusvm.backends.cuda.sources import declarations, options_for, parameters_of, source_of
from gpusvm.backends.cuda.timing import timed
from gpusvm.runtime.arrays import DType

_LARGEST_GRID = (2**31 - 1, 65535, 65535)


@functools.cache
def raw_kernel(name: str, dtype: DType) -> Any:
    kernel = name.split()[0]
    return cupy.RawKernel(source_of(declarations()[kernel][0]), kernel, options=options_for(name, dtype))


class Launch(NamedTuple):
    """Calling it makes the launch, on the device and the stream that are current then."""

    name: str
    dtype: DType
    grid: tuple[int, ...]
    threads: int
    arguments: tuple[Any, ...]
    shared_bytes: int

    @property
    def is_empty(self) -> bool:
        return min(self.grid) <= 0

    def __call__(self) -> None:
        if self.is_empty:  # CuPy would run one block
            return
        kernel = raw_kernel(self.name, self.dtype)
        if self.shared_bytes:
            kernel.max_dynamic_shared_size_bytes = self.shared_bytes
        call = functools.partial(kernel, self.grid, (self.threads,), self.arguments, shared_mem=self.shared_bytes)
        timed(self.name, self.dtype, call)()


def prepared(
    name: str, dtype: DType, grid: Sequence[int], threads: int, *arguments: Any, shared_bytes: int = 0
) -> Launch:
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
    return Launch(name, dtype, tuple(map(int, grid)), threads, tuple(checked), shared_bytes)


def blocks_for(count: int, per_block: int) -> int:
    return -(-int(count) // per_block)
