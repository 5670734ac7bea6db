"""The streams, scratch memory and copies of a GPU. Each fit has one `Device`, and all predictions share one."""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import cupy
import numpy as np

from gpusvm.backends.cuda.contexts import on_gpu
from gpusvm.backends.cuda.launch import Launch, prepared
from gpusvm.backends.cuda.memory import Budget, DeviceArray
from gpusvm.backends.cuda.transfers import BYTE, Inbox, Queue, Writer, copy_of, wait_for
from gpusvm.backends.interface import Parts
from gpusvm.runtime.arrays import Array, DType, round_up

# Where an array lives. A name means scratch memory, which the next request of that name reuses.
# A budget means a new allocation that is charged to it.
Home: TypeAlias = str | Budget
_ALIGNMENT = 16
_PADDING = [bytes(-size % _ALIGNMENT) for size in range(_ALIGNMENT)]
_MOST_VIEWS = 512  # more than a few rounds ask for
_ANSWERS = 3  # the host reads one while two more are under way


class Arena:
    """Device memory that is handed out as arrays. It remembers them, as CuPy takes microseconds to make a view."""

    def __init__(self, memory: DeviceArray) -> None:
        self.memory = memory
        self.size = memory.size
        self._typed = {BYTE: memory}
        self._parts: dict[tuple[int, int, DType], DeviceArray] = {}

    def part(self, at: int, count: int, dtype: DType) -> DeviceArray:
        key = at, count, dtype
        if (part := self._parts.get(key)) is None:
            if dtype not in self._typed:
                self._typed[dtype] = self.memory.view(dtype)
            if len(self._parts) == _MOST_VIEWS:
                self._parts.clear()
            first = at // dtype.itemsize
            part = self._parts[key] = self._typed[dtype][first : first + count]
        return part


def beyond(array: DeviceArray, first: int) -> DeviceArray:
    """Return array[first:], without the cost of a new view if `first` is 0."""
    return array[first:] if first else array


def laid_out(parts: Parts) -> list[int]:
    """The byte at which each part starts, and the end of the last."""
    starts = [0]
    for count, dtype in parts:
        starts.append(starts[-1] + (count * dtype.itemsize + _ALIGNMENT - 1 & -_ALIGNMENT))
    return starts


class Device:
    """All CUDA kernels run on the main queue, in order, which is what makes reusing scratch memory safe.

    Launches are held back until something needs their results, so that all their tables cross in one copy.
    """

    def __init__(self, number: int, limit: float = math.inf, reuses_blocks: bool = False) -> None:
        self.number = number
        self.budget = Budget(number, limit, reuses_blocks=reuses_blocks)
        self.lock = threading.RLock()  # a shared device serves one call at a time
        self._scratch: dict[str, Arena] = {}
        self._constants: dict[tuple[str, int], DeviceArray] = {}
        self.scratch_sizes: dict[str, int] = {}
        self._tables = bytearray()
        self._held = list[Launch]()
        self._recorder: tuple[list[Launch], Callable[[Array], DeviceArray]] | None = None
        with on_gpu(number):
            self.main = Queue(number)
            self._inbox = Inbox(number, 1)
            self._later_inbox = Inbox(number, _ANSWERS)
        self._queues = [self.main]
        weakref.finalize(self, _finish, number, self._queues).atexit = False

    @contextmanager
    def current(self) -> Iterator[None]:
        self.flush()
        with on_gpu(self.number), self.main.stream:
            yield

    @property
    def copier(self) -> Queue:
        """The second stream, which brings the next tile while the main one works on the last."""
        if len(self._queues) == 1:
            with on_gpu(self.number):
                self._queues.append(Queue(self.number))
        return self._queues[1]

    def arena(self, home: Home, size: int) -> Arena:
        if isinstance(home, Budget):
            return Arena(home.empty(round_up(max(size, 1), _ALIGNMENT), BYTE))
        if home not in self._scratch or self._scratch[home].size < size:
            self.flush()  # held launches keep the old memory alive
            grown = self._scratch.pop(home, None) is not None
            self._scratch[home] = self.arena(
                self.budget, max(size + grown * size // 4, self.scratch_sizes.get(home, 0))
            )
        return self._scratch[home]

    def constant(self, name: str, values: Array) -> DeviceArray:
        """Upload these values on the first call only. Every CUDA kernel must leave them as it found them."""
        key = name, len(values)
        if key not in self._constants:
            self._constants[key] = self.upload(values, values.dtype, self.budget)
        return self._constants[key]

    def scratch(self, home: Home, size: int, dtype: DType) -> DeviceArray:
        return self.arena(home, size * dtype.itemsize).part(0, size, dtype)

    def carve(self, home: Home, parts: Parts) -> list[DeviceArray]:
        starts = laid_out(parts)
        arena = self.arena(home, starts[-1])
        return [arena.part(at, *part) for at, part in zip(starts, parts, strict=False)]

    def send(self, host: Array, target: DeviceArray, queue: Queue | None = None) -> DeviceArray:
        self.write(host.size, copy_of(host), target, queue)
        return target

    def write(self, count: int, writer: Writer, target: DeviceArray, queue: Queue | None, unit: int = 1) -> None:
        """Send values that are made in the pinned memory itself, which saves the host a copy."""
        self.flush()
        with on_gpu(self.number):
            (queue or self.main).send(count, writer, target, self.wait, unit)

    def upload_data(self, host: Array, home: Budget) -> DeviceArray:
        """As `upload`, for a data set. It waits for the card."""
        target = self.scratch(home, host.size, host.dtype)
        with self.current():
            self.main.send_on_all_cores(host, target, self.wait)
        return target

    def upload(self, host: Array, dtype: Any, home: Home) -> DeviceArray:
        """Make a flat copy on the device."""
        return self.send(host, self.scratch(home, host.size, np.dtype(dtype)))

    def launch(
        self, name: str, dtype: DType, grid: Sequence[int], threads: int, *arguments: Any, shared_bytes: int = 0
    ) -> None:
        """Queue a launch. Arguments that are host arrays are called tables, and are sent at the next flush."""
        places = [k for k, value in enumerate(arguments) if type(value) is np.ndarray]
        placed = list(arguments)
        if self._recorder is not None:
            launches, place_of = self._recorder
            for k in places:
                placed[k] = place_of(arguments[k])
            launches.append(prepared(name, dtype, grid, threads, *placed, shared_bytes=shared_bytes))
            return
        if places:
            size = sum([arguments[k].nbytes for k in places]) + _ALIGNMENT * len(places)
            arena = self._scratch.get("tables")
            if arena is None or len(self._tables) + size > arena.size:
                self.flush()
                arena = self.arena("tables", size)
            tables = self._tables
            for k in places:
                table = arguments[k]
                placed[k] = arena.part(len(tables), table.size, table.dtype)
                tables += table.tobytes()
                tables += _PADDING[table.nbytes % _ALIGNMENT]
        self._held.append(prepared(name, dtype, grid, threads, *placed, shared_bytes=shared_bytes))

    def launches_of(self, issue: Callable[[], None], place_of: Callable[[Array], DeviceArray]) -> list[Launch]:
        """Return the launches that `issue` asks for, without making them. `place_of` puts their tables."""
        launches = list[Launch]()
        self._recorder = launches, place_of
        try:
            issue()
        finally:
            self._recorder = None
        return launches

    @property
    def is_recording(self) -> bool:
        return self._recorder is not None

    def copy(self, source: DeviceArray, target: DeviceArray) -> None:
        with self.current():
            kind = cupy.cuda.runtime.memcpyDeviceToDevice
            cupy.cuda.runtime.memcpyAsync(target.data.ptr, source.data.ptr, source.nbytes, kind, self.main.stream.ptr)

    def flush(self) -> None:
        if self._held or self._tables:
            with on_gpu(self.number):
                self._start_held()

    def _start_held(self) -> None:
        """What a deadline or a lack of memory keeps from starting stays held, since a caller may go on.

        Even a launch can lack memory, because the driver loads a CUDA kernel when it is first used.
        """
        if self._tables:
            self.main.send_bytes(np.frombuffer(bytes(self._tables), BYTE), self._scratch["tables"].memory, self.wait)
        n_started = 0
        try:
            with self.main.stream:
                for work in self._held:
                    work()
                    n_started += 1
        finally:
            del self._held[:n_started]
        self._tables = bytearray()

    def fetch(self, array: DeviceArray) -> Array:
        """Wait for the main queue and copy the array to the host. The result is valid until the next fetch."""
        return self._request(array, self._inbox)()

    def fetch_later(self, array: DeviceArray) -> Callable[[], Array]:
        """Start a copy to the host. Its answer is valid until the third next call, which reuses its memory."""
        return self._request(array, self._later_inbox)

    def _request(self, array: DeviceArray, inbox: Inbox) -> Callable[[], Array]:
        with on_gpu(self.number):
            if self._held:
                self._start_held()
            return inbox.receive(array, self.main.stream, self.wait)

    def wait(self, event: cupy.cuda.Event) -> None:
        """If the wait is cut short, a thread keeps the memory until the GPU is done, because freeing it would wait."""
        try:
            wait_for(event)
        except BaseException:
            kept = self, list(self.budget.blocks)
            threading.Thread(None, _finish, "gpusvm keeper", (self.number, self._queues, kept), daemon=True).start()
            raise

    def release(self) -> None:
        """Give the scratch memory back."""
        self._tables = bytearray()
        self._held = []
        self._scratch.clear()
        self._constants.clear()
        self.budget.drop_idle_blocks()


def _finish(number: int, queues: list[Queue], kept: object = None) -> None:
    """Wait for all work, which may use `kept`. Pinned memory goes back to its pool without waiting for any copy."""
    with suppress(cupy.cuda.runtime.CUDARuntimeError), on_gpu(number):  # a forked child cannot use CUDA
        for queue in queues:
            queue.stream.synchronize()


_shared: weakref.WeakValueDictionary[int, Device] = weakref.WeakValueDictionary()


def shared_device(number: int) -> Device:
    """The `Device` of all predictions and device inputs. Its memory is freed when the last of them is dropped."""
    return _shared.get(number) or _shared.setdefault(number, Device(number))
