"""Copies between the host and a GPU through pinned memory, and the host's waits for them.

The copies call the runtime with addresses, because CuPy's `get` and `set` cost more on the host.
The GPU must be current.
"""

from __future__ import annotations

import functools
import os
import select
import time
from collections.abc import Callable
from typing import TypeAlias

import cupy
import numpy as np
from cupy.cuda import runtime

from gpusvm.backends.cuda.contexts import on_gpu
from gpusvm.backends.cuda.memory import DeviceArray
from gpusvm.backends.cuda.pinned import pinned
from gpusvm.runtime.arrays import Array, round_up
from gpusvm.runtime.threads import current_team

BYTE = np.dtype(np.uint8)
HALF_BYTES = 8 << 20  # of the staging memory; a copy of this size runs at the bus's full rate
_LANES = 8
_PAGE = 4096
_NOT_READY = 600  # cudaErrorNotReady
_PAUSE_SHARE = 0.01  # a wait pauses for this share of its length so far, and so ends at most that much too late
_SHORTEST_SLEEP = 1e-4  # seconds: a shorter sleep would overrun, so the wait spins
_LONGEST_SLEEP = 0.01
# This hands the interpreter to other threads for a moment. On Linux, sleep(0) would take 50 microseconds.
_give_way = functools.partial(select.select, (), (), (), 0) if os.name == "posix" else functools.partial(time.sleep, 0)
Wait: TypeAlias = Callable[[cupy.cuda.Event], None]
Writer: TypeAlias = Callable[[int, Array], None]  # fills a piece of pinned memory with the values from a position on


def wait_for(event: cupy.cuda.Event) -> None:
    """Wait by polling, since nothing can interrupt the driver's own wait."""
    began = time.perf_counter()
    while runtime.eventQuery(event.ptr) == _NOT_READY:
        pause = _PAUSE_SHARE * (time.perf_counter() - began)
        if pause < _SHORTEST_SLEEP:
            _give_way()
        else:
            current_team().check()
            time.sleep(min(pause, _LONGEST_SLEEP))
    runtime.eventSynchronize(event.ptr)  # it returns at once, and raises the error of any work that failed


class Queue:
    """A stream, and the pinned memory through which the host sends it data.

    The host fills one half of that memory while the other half crosses the bus.
    """

    def __init__(self, number: int) -> None:
        self._number = number
        self.stream = cupy.cuda.Stream(non_blocking=True)
        self._staging = pinned(number, 2 * HALF_BYTES)[: 2 * HALF_BYTES]
        self._address = self._staging.ctypes.data
        self._sent: list[cupy.cuda.Event | None] = [None, None]  # follows the last copy out of each half
        self._half = 0
        self._filled = 0

    def send(self, count: int, write: Writer, target: DeviceArray, wait: Wait, unit: int = 1) -> None:
        """Copy `count` values to the start of the target. They are written in pieces that are multiples of `unit`."""
        dtype = target.dtype
        if count > target.size or not target.flags.c_contiguous:
            raise ValueError(f"{count:,} values need a contiguous target of that size")
        step = HALF_BYTES // (dtype.itemsize * unit) * unit
        if not step:  # one unit is larger than a half
            whole = np.empty(count, dtype)
            write(0, whole)
            self.send(count, copy_of(whole), target, wait)
            return
        for first in range(0, count, step):
            length = min(step, count - first)
            size = length * dtype.itemsize
            at = self._reserve(size, wait)
            write(first, np.ndarray(length, dtype, self._staging, at))
            self._start_copy(target.data.ptr + first * dtype.itemsize, self._address + at, size)

    def send_bytes(self, host: Array, target: DeviceArray, wait: Wait) -> None:
        """As `send`, with less work for the interpreter."""
        for first in range(0, len(host), HALF_BYTES):
            piece = host[first : first + HALF_BYTES]
            at = self._reserve(len(piece), wait)
            self._staging[at : at + len(piece)] = piece
            self._start_copy(target.data.ptr + first, self._address + at, len(piece))

    def send_on_all_cores(self, host: Array, target: DeviceArray, wait: Wait) -> None:
        """One core copies far more slowly than the bus does. So each takes a lane of the pinned memory for itself."""
        source = host.reshape(-1).view(BYTE)
        size = len(self._staging) // _LANES

        def send_through(lane: int) -> None:
            with on_gpu(self._number):
                sent = cupy.cuda.Event(disable_timing=True)
                for first in range(lane * size, len(source), _LANES * size):
                    current_team().check()
                    piece = source[first : first + size]
                    self._staging[lane * size :][: len(piece)] = piece
                    self._start_copy(target.data.ptr + first, self._address + lane * size, len(piece))
                    self.stream.record(sent).synchronize()  # only a few such copies can be ahead of it

        wait(self.stream.record(cupy.cuda.Event(disable_timing=True)))
        current_team().for_each(send_through, range(min(_LANES, -(-len(source) // size))))

    def _start_copy(self, target: int, source: int, size: int) -> None:
        runtime.memcpyAsync(target, source, size, runtime.memcpyHostToDevice, self.stream.ptr)

    def _reserve(self, size: int, wait: Wait) -> int:
        """Return the offset in the staging memory at which `size` bytes may be written."""
        if self._filled + size > HALF_BYTES:
            self._sent[self._half] = self.stream.record(cupy.cuda.Event(disable_timing=True))
            if (other := self._sent[1 - self._half]) is not None:
                wait(other)
            self._half = 1 - self._half
            self._filled = 0
        at = self._half * HALF_BYTES + self._filled
        self._filled += round_up(size, 64)
        return at


def copy_of(host: Array) -> Writer:
    flat = host.reshape(-1)
    return lambda first, piece: np.copyto(piece, flat[first : first + len(piece)], "unsafe")


class Inbox:
    """Pinned buffers that receive copies in turn. An answer is valid until its buffer's next turn."""

    def __init__(self, number: int, n_buffers: int) -> None:
        self._number = number
        self._arrived = [cupy.cuda.Event(disable_timing=True) for _ in range(n_buffers)]
        self._memory = np.empty(0, BYTE)  # the buffers grow together, so that a repeated request allocates nothing
        self._address = 0
        self._room = 0  # of each buffer
        self._outgrown: list[Array] = []  # a copy that nobody waited for may still write to these
        self._n_copies = 0

    def receive(self, array: DeviceArray, stream: cupy.cuda.Stream, wait: Wait) -> Callable[[], Array]:
        """Start the copy, and return a function that waits for it and for nothing that is queued later."""
        if not array.flags.c_contiguous:
            raise ValueError("only a contiguous array can be fetched")
        size = array.nbytes
        n_buffers = len(self._arrived)
        if self._room < size:
            self._outgrown.append(self._memory)
            self._memory = pinned(self._number, n_buffers * round_up(size + size // 4, _PAGE))
            self._address = self._memory.ctypes.data
            self._room = len(self._memory) // n_buffers // _PAGE * _PAGE
        turn = self._n_copies % n_buffers
        at = turn * self._room
        host = np.ndarray(array.size, array.dtype, self._memory, at)
        last_valid = self._n_copies + n_buffers
        self._n_copies += 1
        if size:
            runtime.memcpyAsync(self._address + at, array.data.ptr, size, runtime.memcpyDeviceToHost, stream.ptr)
        runtime.eventRecord(self._arrived[turn].ptr, stream.ptr)

        def answer() -> Array:
            if self._n_copies > last_valid:
                raise RuntimeError("a later copy has overwritten this answer")
            wait(self._arrived[turn])
            return host

        return answer
