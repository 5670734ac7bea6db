"""A share of a GPU, of one fit or of all predictions: its streams, its scratch memory and its copies."""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import cupy
import numpy as np

from gpusvm.backends.cuda.launch import launch
from gpusvm.backends.cuda.memory import Budget, DeviceArray, on_gpu, pinned
from gpusvm.runtime.arrays import Array, Width, round_up
from gpusvm.runtime.threads import current_team

_BYTE = np.dtype(np.uint8)
Parts: TypeAlias = Sequence[tuple[int, Width]]  # the size and the type of arrays that share one allocation
Home: TypeAlias = str | Budget  # scratch memory, handed out again at the next request of that name; or its own
_ALIGNMENT, _COPIED_PER_THREAD = 16, 1 << 18
STAGING_BYTES = 16 << 20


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

    def __init__(self, number: int) -> None:
        with on_gpu(number):
            self.stream = cupy.cuda.Stream(non_blocking=True)
        self.staging = Arena(pinned(number, STAGING_BYTES, _BYTE))
        self._staged = 0

    def reserve(self, size: int) -> int:
        """Where that many bytes may be staged."""
        if self._staged + size > STAGING_BYTES:
            self.wait()  # copies that are under way still read the staging memory
        at, self._staged = self._staged, self._staged + round_up(size, 64)
        return at

    def send(self, host: Array, target: DeviceArray) -> None:
        flat, dtype = host.reshape(-1), target.dtype
        step = STAGING_BYTES // dtype.itemsize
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

    def __init__(self, number: int, limit: float = math.inf) -> None:
        self.number, self.budget = number, Budget(number, limit)
        self.lock = threading.RLock()  # a shared device serves one call at a time
        self._scratch: dict[str, Arena] = {}
        self.scratch_sizes: dict[str, int] = {}
        self._received = np.empty(0, _BYTE)
        self._copier: Queue | None = None
        self.main = Queue(number)

    @contextmanager
    def current(self) -> Iterator[None]:
        with on_gpu(self.number), self.main.stream:
            yield

    @property
    def copier(self) -> Queue:
        """The second stream, which brings the next tile while the main one works on the last."""
        self._copier = self._copier or Queue(self.number)
        return self._copier

    def arena(self, home: Home, size: int) -> Arena:
        if isinstance(home, Budget):
            return Arena(home.empty(round_up(max(size, 1), _ALIGNMENT), _BYTE))
        if home not in self._scratch or self._scratch[home].size < size:
            grown = self._scratch.pop(home, None) is not None
            self._scratch[home] = self.arena(
                self.budget, max(size + grown * size // 4, self.scratch_sizes.get(home, 0))
            )
        return self._scratch[home]

    def constant(self, name: str, values: Array) -> DeviceArray:
        """Scratch memory that is sent only once, since every use leaves it as it was."""
        name = f"{name} {len(values)}"
        known = name in self._scratch
        return self.scratch(name, len(values), values.dtype) if known else self.upload(values, values.dtype, name)

    def scratch(self, home: Home, size: int, dtype: Width) -> DeviceArray:
        return self.arena(home, size * dtype.itemsize).part(0, size, dtype)

    def carve(self, home: Home, parts: Parts) -> list[DeviceArray]:
        starts = laid_out(parts)
        arena = self.arena(home, starts[-1])
        return [arena.part(at, *part) for at, part in zip(starts, parts, strict=False)]

    def send(self, host: Array, target: DeviceArray, queue: Queue | None = None) -> DeviceArray:
        with on_gpu(self.number):
            (queue or self.main).send(host, target)
        return target

    def upload(self, host: Array, dtype: Any, home: Home) -> DeviceArray:
        """A flat copy on the device."""
        return self.send(host, self.scratch(home, host.size, np.dtype(dtype)))

    def upload_together(self, home: Home, *tables: Array) -> list[DeviceArray]:
        """Flat copies of small tables, for the price of one copy."""
        parts = [(table.size, table.dtype) for table in tables]
        *starts, size = laid_out(parts)
        if size > STAGING_BYTES:
            return [self.send(*pair) for pair in zip(tables, self.carve(home, parts), strict=True)]
        arena, staging = self.arena(home, size), self.main.staging
        with on_gpu(self.number):
            staged = self.main.reserve(size)
            for table, at, part in zip(tables, starts, parts, strict=True):
                staging.part(staged + at, *part)[:] = table.reshape(-1)
            arena.part(0, size, _BYTE).set(staging.part(staged, size, _BYTE), self.main.stream)
        return [arena.part(at, *part) for at, part in zip(starts, parts, strict=True)]

    def fetch(self, array: DeviceArray, host: Array | None = None) -> Array:
        """Waits for the main queue. Without pinned memory of the caller's, the result lasts until the next fetch."""
        if host is None:
            if len(self._received) < array.nbytes:
                planned = max(array.nbytes, self.scratch_sizes.get("result", 0))
                self._received = pinned(self.number, round_up(planned, 8), _BYTE)
            host = self._received[: array.nbytes].view(array.dtype)
        with on_gpu(self.number):
            if array.size:
                array.get(self.main.stream, out=host, blocking=False)
            self.main.wait()
        return host

    def launch(self, name: str, width: Width, grid: Sequence[int], threads: int, *arguments: Any) -> None:
        with on_gpu(self.number), self.main.stream:
            launch(name, width, grid, threads, *arguments)

    def release(self) -> None:
        """Give the scratch memory back to the driver."""
        with on_gpu(self.number):
            self.main.wait()
            if self._copier is not None:
                self._copier.wait()
            self._scratch.clear()


_shared: weakref.WeakValueDictionary[int, Device] = weakref.WeakValueDictionary()


def shared_device(number: int) -> Device:
    """For all predictions and device inputs. Its scratch memory grows as needed, and goes with the last of them."""
    return _shared.get(number) or _shared.setdefault(number, Device(number))
