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
from gpusvm.runtime.threads import current_team

DeviceArray: TypeAlias = Any
_BYTE = np.dtype(np.uint8)
Parts: TypeAlias = Sequence[tuple[int, Width]]  # the size and the type of arrays that share one allocation
_ALIGNMENT, _COPIED_PER_THREAD = 16, 1 << 18
_STAGING_BYTES, _SPLITTABLE_BYTES = 16 << 20, 32 << 20


def available_bytes(number: int) -> int:
    """What could be allocated now, within any limit that the user put on CuPy's pool."""
    with cupy.cuda.Device(number):
        pool = cupy.get_default_memory_pool()
        pool.free_all_blocks()  # blocks that CuPy only hoards count as taken otherwise
        free = cupy.cuda.runtime.memGetInfo()[0]
        free -= min(free // 8, 512 << 20)  # for cuBLAS, loaded code and other processes
        return min(free, max(0, pool.get_limit() - pool.used_bytes())) if pool.get_limit() else free


class Arena:
    """Bytes, on either side, that are handed out as arrays. Its views are kept: CuPy's cost as much as a launch."""

    def __init__(self, memory: Any) -> None:
        self.size, self._views = memory.size, {_BYTE: memory}

    def part(self, at: int, count: int, dtype: Width) -> Any:
        if dtype not in self._views:
            self._views[dtype] = self._views[_BYTE].view(dtype)
        first = at // dtype.itemsize
        return self._views[dtype][first : first + count]


def beyond(array: DeviceArray, first: int) -> DeviceArray:
    """array[first:], which most calls get for nothing."""
    return array[first:] if first else array


def laid_out(parts: Parts) -> list[int]:
    """The byte at which each part starts, and the end of the last."""
    starts = [0]
    for count, dtype in parts:
        starts.append(starts[-1] + (count * dtype.itemsize + _ALIGNMENT - 1 & -_ALIGNMENT))
    return starts


class Queue:
    """A stream, and the pinned memory through which the host sends it data without waiting."""

    def __init__(self) -> None:
        self.stream = cupy.cuda.Stream(non_blocking=True)
        self.staging = Arena(cupyx.empty_pinned(_STAGING_BYTES, _BYTE))
        self._staged = 0

    def reserve(self, size: int) -> int:
        """Where that many bytes may be staged."""
        if self._staged + size > _STAGING_BYTES:
            self.wait()  # copies that are under way still read the staging memory
        at, self._staged = self._staged, self._staged + round_up(size, 64)
        return at

    def send(self, host: Array, target: DeviceArray) -> None:
        flat, dtype = host.reshape(-1), target.dtype
        step = _STAGING_BYTES // dtype.itemsize
        for first in range(0, len(flat), step):
            part = flat[first : first + step]
            pinned = self.staging.part(self.reserve(len(part) * dtype.itemsize), len(part), dtype)
            _copy(part, pinned)
            (target if target.size == len(part) else target[first : first + len(part)]).set(pinned, self.stream)

    def wait(self) -> None:
        self.stream.synchronize()
        self._staged = 0


def _copy(source: Array, target: Array) -> None:
    """One core copies more slowly than the bus does."""
    if len(source) <= _COPIED_PER_THREAD:
        target[:] = source
        return
    runs = (slice(first, first + _COPIED_PER_THREAD) for first in range(0, len(source), _COPIED_PER_THREAD))
    current_team().for_each(lambda run: np.copyto(target[run], source[run], "unsafe"), runs)


class Device:
    """All CUDA kernels run on the main queue, in order, which is what makes reusing scratch memory safe."""

    def __init__(self, number: int, limit: int | None = None) -> None:
        self.number = number
        self.optional_limit = math.inf  # bytes in use beyond which allocations that only save time are refused
        self._pool = cupy.cuda.MemoryPool()  # our own: the limit is exact, and closing frees nothing of the user's
        self._scratch: dict[str, Arena] = {}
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

    def arena(self, name: str | None, size: int) -> Arena:
        """Scratch memory, which is handed out again at the next request of that name; or with none, its own."""
        if name is None:
            return Arena(self.empty(round_up(max(size, 1), _ALIGNMENT), _BYTE))
        if name not in self._scratch or self._scratch[name].size < size:
            grown = self._scratch.pop(name, None) is not None
            self._scratch[name] = self.arena(None, max(size + grown * size // 4, self.scratch_sizes.get(name, 0)))
        return self._scratch[name]

    def scratch(self, name: str, size: int, dtype: Width) -> DeviceArray:
        return self.arena(name, size * dtype.itemsize).part(0, size, dtype)

    def carve(self, name: str | None, parts: Parts) -> list[DeviceArray]:
        starts = laid_out(parts)
        arena = self.arena(name, starts[-1])
        return [arena.part(at, *part) for at, part in zip(starts, parts, strict=False)]

    def send(self, host: Array, target: DeviceArray, queue: Queue | None = None) -> DeviceArray:
        with cupy.cuda.Device(self.number):
            (queue or self.main).send(host, target)
        return target

    def upload(self, host: Array, dtype: Any, name: str | None = None) -> DeviceArray:
        """A flat copy on the device: in the scratch memory of that name, or in memory of its own."""
        dtype = np.dtype(dtype)
        return self.send(host, self.empty(host.size, dtype) if name is None else self.scratch(name, host.size, dtype))

    def upload_together(self, name: str, *tables: Array) -> list[DeviceArray]:
        """Flat copies of small tables, in the scratch memory of that name, for the price of one copy."""
        parts = [(table.size, table.dtype) for table in tables]
        *starts, size = laid_out(parts)
        if size > _STAGING_BYTES:
            return [self.send(*pair) for pair in zip(tables, self.carve(name, parts), strict=True)]
        arena, staging = self.arena(name, size), self.main.staging
        with cupy.cuda.Device(self.number):
            staged = self.main.reserve(size)
            for table, at, part in zip(tables, starts, parts, strict=True):
                staging.part(staged + at, *part)[:] = table.reshape(-1)
            arena.part(0, size, _BYTE).set(staging.part(staged, size, _BYTE), self.main.stream)
        return [arena.part(at, *part) for at, part in zip(starts, parts, strict=True)]

    def pinned(self, size: int, dtype: Width) -> Array:
        with cupy.cuda.Device(self.number):
            return cupyx.empty_pinned(size, dtype)

    def fetch(self, array: DeviceArray, host: Array | None = None) -> Array:
        """Waits for the main queue. Without pinned memory of the caller's, the result lasts until the next fetch."""
        if host is None:
            if len(self._received) < array.nbytes:
                planned = max(array.nbytes, self.scratch_sizes.get("result", 0))
                self._received = self.pinned(round_up(planned, 8), _BYTE)
            host = self._received[: array.nbytes].view(array.dtype)
        with cupy.cuda.Device(self.number):
            if array.size:
                array.get(self.main.stream, out=host, blocking=False)
            self.main.wait()
        return host

    def launch(self, name: str, width: Width, grid: Sequence[int], threads: int, *arguments: Any) -> None:
        with cupy.cuda.Device(self.number), self.main.stream:
            launch(name, width, grid, threads, *arguments)

    def release(self) -> None:
        """Give back to the driver all that nothing refers to any more."""
        with cupy.cuda.Device(self.number):
            self.main.wait()
            if self._copier is not None:
                self._copier.wait()
            self._scratch.clear()
            self._pool.free_all_blocks()
