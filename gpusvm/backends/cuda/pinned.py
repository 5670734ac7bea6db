"""Pinned host memory, which a GPU can copy to and from while the host works.

It is ordinary memory that has been registered with the driver. NumPy asks for huge pages, so that is several times
quicker than the driver's own allocation, and the pair steps meet fewer misses in the page table.
"""

from __future__ import annotations

import collections
import ctypes
import weakref
from contextlib import suppress

import numpy as np
from cupy.cuda import runtime

from gpusvm.backends.cuda.contexts import on_gpu
from gpusvm.runtime.arrays import Array, round_up

_HUGE_PAGE = 2 << 20
_PAGE = 64 << 10  # the largest ordinary page; no page may be registered twice
_FOR_ALL_GPUS = 1  # cudaHostRegisterPortable
_IDLE_BYTES = 256 << 20  # kept for the next fit: all that a large one pins, which takes it tens of milliseconds


class _Region:
    def __init__(self, number: int, size: int) -> None:
        unit = _HUGE_PAGE if size >= _HUGE_PAGE else _PAGE
        self.size = round_up(size, unit)
        memory = np.empty(self.size + unit, np.uint8)
        self.address = round_up(memory.ctypes.data, unit)
        with on_gpu(number):
            runtime.hostRegister(self.address, self.size, _FOR_ALL_GPUS)
        weakref.finalize(self, _unregister, number, self.address, memory).atexit = False


def _unregister(number: int, address: int, memory: Array) -> None:
    with suppress(runtime.CUDARuntimeError), on_gpu(number):  # a forked child cannot use CUDA
        runtime.hostUnregister(address)


_idle = collections.deque[_Region]()  # the oldest first. Any thread may add or remove one at any time


def _keep(region: _Region) -> None:
    _idle.append(region)
    with suppress(IndexError):
        while sum(kept.size for kept in _idle.copy()) > _IDLE_BYTES:
            _idle.popleft()


def _idle_region(size: int) -> _Region | None:
    for region in sorted(_idle.copy(), key=lambda region: region.size):
        with suppress(ValueError):  # another thread was quicker
            if size <= region.size <= 2 * round_up(size, _PAGE):
                _idle.remove(region)
                return region
    return None


def pinned(number: int, size: int) -> Array:
    """Bytes that no copy may use once they are dropped. If none can be pinned, ordinary ones serve, more slowly."""
    try:
        region = _idle_region(size) or _Region(number, size)
    except (MemoryError, runtime.CUDARuntimeError):
        return np.empty(size, np.uint8)
    lease = (ctypes.c_char * region.size).from_address(region.address)
    weakref.finalize(lease, _keep, region).atexit = False
    return np.frombuffer(lease, np.uint8, size)
