"""One fit's or one model's share of a GPU: its streams, its memory and its copies."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import cupy
import cupyx
import numpy as np

from gpusvm.backends.cuda.launch import launch
from gpusvm.runtime.arrays import Array, Width, round_up

DeviceArray: TypeAlias = Any
_BYTE = np.dtype(np.uint8)
_STAGING_BYTES, _SPLITTABLE_BYTES = 16 << 20, 32 << 20


def available_bytes(number: int) -> int:
    """What could be allocated now, within any limit that the user put on CuPy's pool."""
    with cupy.cuda.Device(number):
        pool = cupy.get_default_memory_pool()
        pool.free_all_blocks()  # blocks that CuPy only hoards count as taken otherwise
        free = cupy.cuda.runtime.memGetInfo()[0]
        free -= min(free // 8, 512 << 20)  # for cuBLAS, loaded code and other processes
        return min(free, max(0, pool.get_limit() - pool.used_bytes())) if pool.get_limit() else free


class Queue:
    """A stream, and the pinned memory through which the host sends it data without waiting."""

    def __init__(self) -> None:
        self.stream = cupy.cuda.Stream(non_blocking=True)
        self._staging = cupyx.empty_pinned(_STAGING_BYTES, _BYTE)
        self._staged = 0

    def send(self, host: Array, target: DeviceArray) -> None:
        flat, step = host.reshape(-1), _STAGING_BYTES // target.dtype.itemsize
        for first in range(0, len(flat), step):
            part = flat[first : first + step]
            size = len(part) * target.dtype.itemsize
            if self._staged + size > _STAGING_BYTES:
                self.wait()  # copies that are under way still read the staging memory
            pinned = self._staging[self._staged : self._staged + size].view(target.dtype)
            pinned[:] = part
            self._staged += round_up(size, 64)
            target[first : first + len(part)].set(pinned, self.stream)

    def wait(self) -> None:
        self.stream.synchronize()
        self._staged = 0


class Device:
    """All CUDA kernels run on the main queue, in order, which is what makes reusing scratch memory safe."""

    def __init__(self, number: int, limit: int | None = None) -> None:
        self.number = number
        self.optional_limit = math.inf  # bytes in use beyond which allocations that only save time are refused
        self._pool = cupy.cuda.MemoryPool()  # our own: the limit is exact, and closing frees nothing of the user's
        self._scratch: dict[str, DeviceArray] = {}
        self.scratch_sizes: dict[str, int] = {}
        self._received = np.empty(0, _BYTE)
        self._copier: Queue | None = None
        with cupy.cuda.Device(number):
            self.main = Queue()
            if limit is not None:
                self._pool.set_limit(size=limit)

    @contextmanager
    def current(self) -> Iterator[None]:
        with cupy.cuda.Device(self.number), self.main.stream:
            yield

    @property
    def copier(self) -> Queue:
        """The second stream, which brings the next tile while the main one works on the last."""
        if self._copier is None:
            with cupy.cuda.Device(self.number):
                self._copier = Queue()
        return self._copier

    @property
    def used_bytes(self) -> int:
        with cupy.cuda.Device(self.number):
            return self._pool.used_bytes()

    def empty(self, size: int, dtype: Any) -> DeviceArray:
        needed = max(1, int(size)) * np.dtype(dtype).itemsize
        with self.current():
            if self._pool.free_bytes() > max(_SPLITTABLE_BYTES, 2 * needed):
                self._pool.free_all_blocks()  # the pool would split a large free block, and then never return it
            memory = self._pool.malloc(needed)
            return cupy.ndarray((int(size),), dtype, memory)

    def require_spare(self, size: int) -> None:
        """Call before allocating what only saves time. Scratch memory that is yet to be allocated comes first."""
        promised = sum(size for name, size in self.scratch_sizes.items() if name not in self._scratch)
        if self.used_bytes + promised + size > self.optional_limit:
            raise MemoryError("the memory plan has no room for this")

    def scratch(self, name: str, size: int, dtype: Any) -> DeviceArray:
        """Memory that is handed out again at the next request of that name."""
        needed = int(size) * np.dtype(dtype).itemsize
        if name not in self._scratch or self._scratch[name].size < needed:
            grown = self._scratch.pop(name, None) is not None
            planned = max(needed + grown * needed // 4, self.scratch_sizes.get(name, 0), 8)
            self._scratch[name] = self.empty(round_up(planned, 8), _BYTE)
        whole = self._scratch[name]
        return whole[: round_up(max(needed, 1), 8)].view(dtype)[: int(size)]

    def send(self, host: Array, target: DeviceArray, queue: Queue | None = None) -> DeviceArray:
        with cupy.cuda.Device(self.number):
            (queue or self.main).send(host, target)
        return target

    def upload(self, host: Array, dtype: Any, name: str | None = None) -> DeviceArray:
        """A flat copy on the device: in the scratch memory of that name, or in memory of its own."""
        return self.send(host, self.empty(host.size, dtype) if name is None else self.scratch(name, host.size, dtype))

    def fetch(self, array: DeviceArray) -> Array:
        """Waits for the main queue. The result lies in pinned memory, until the next fetch."""
        if len(self._received) < array.nbytes:
            planned = max(array.nbytes, self.scratch_sizes.get("result", 0))
            self._received = cupyx.empty_pinned(round_up(planned, 8), _BYTE)
        host = self._received[: array.nbytes].view(array.dtype)
        with cupy.cuda.Device(self.number):
            if array.size:
                array.get(self.main.stream, out=host, blocking=False)
            self.main.wait()
        return host

    def launch(self, name: str, width: Width, grid: Sequence[int], threads: int, *arguments: Any) -> None:
        with self.current():
            launch(name, width, grid, threads, *arguments)

    def release(self) -> None:
        """Give back to the driver all that nothing refers to any more."""
        with cupy.cuda.Device(self.number):
            self.main.wait()
            if self._copier is not None:
                self._copier.wait()
            self._scratch.clear()
            self._pool.free_all_blocks()
