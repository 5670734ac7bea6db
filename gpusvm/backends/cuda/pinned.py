"""Pinned host memory, which a GPU can copy to and from while the host works.

It is mapped in huge pages and then registered with the driver. That is several times quicker than the driver's own
allocation, and the pair steps meet fewer misses in the page table.
"""

from __future__ import annotations

import collections
import ctypes
import mmap
import os
import sys
import weakref
from contextlib import suppress

import numpy as np
from cupy.cuda import runtime

from gpusvm.backends.cuda.contexts import on_gpu
from gpusvm.runtime.arrays import Array, round_up

_HUGE_PAGE = 2 << 20
_PAGE = 64 << 10  # the largest ordinary page; no page may be registered twice
_FOR_ALL_GPUS = 1  # cudaHostRegisterPortable
_IDLE_BYTES = 512 << 20  # kept for the next fit: what one of many classes pins, which takes it a tenth of a second


class _Region:
    def __init__(self, number: int, size: int) -> None:
        unit = _HUGE_PAGE if size >= _HUGE_PAGE else _PAGE
        self.size = round_up(size, unit)
        memory = mmap.mmap(-1, self.size + unit, access=mmap.ACCESS_COPY)
        if sys.platform == "linux":
            memory.madvise(mmap.MADV_DONTFORK)  # or a write after a fork would move a page from under the GPU
            with suppress(OSError):
                memory.madvise(mmap.MADV_HUGEPAGE)
        self.address = round_up(ctypes.addressof(ctypes.c_char.from_buffer(memory)), unit)
        with on_gpu(number):
            runtime.hostRegister(self.address, self.size, _FOR_ALL_GPUS)
        weakref.finalize(self, _unregister, number, self.address, memory, os.getpid()).atexit = False


_idle = collections.deque[_Region]()  # the oldest first. Any thread may add or remove one at any time
_of_the_parent = list[mmap.mmap]()  # a forked child lacks these, and may have other memory at their addresses
if sys.platform == "linux":
    os.register_at_fork(after_in_child=_idle.clear)


def _unregister(number: int, address: int, memory: mmap.mmap, process: int) -> None:
    if os.getpid() != process:
        _of_the_parent.append(memory)
        return
    with suppress(runtime.CUDARuntimeError), on_gpu(number):
        runtime.hostUnregister(address)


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
    """At least so many bytes, which no copy may use once they are dropped. If none can be pinned, others serve."""
    try:
        region = _idle_region(size) or _Region(number, size)
    except (MemoryError, OSError, runtime.CUDARuntimeError):
        return np.empty(size, np.uint8)
    lease = (ctypes.c_char * region.size).from_address(region.address)
    weakref.finalize(lease, _keep, region).atexit = False
    return np.frombuffer(lease, np.uint8)
