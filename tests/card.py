"""Watches and provokes the CUDA backend through CuPy alone, so that a test runs on a card as on the emulator."""

import functools
import math
import threading
import weakref
from typing import NamedTuple

from tests.emulator.machine import LONGEST_STALL, machine
from tests.support import HAS_GPU

_MORE_THAN_ANY_CARD = 1 << 50


class _Allocation:
    def __init__(self, memory):
        self._memory = memory
        self.ptr = memory.ptr
        self.size = memory.size


class Memory:
    """What is allocated with `cupy.cuda.Memory`, as gpusvm does. Lower `capacity`, and the card seems that small."""

    def __init__(self, monkeypatch):
        import cupy

        self.capacity = math.inf
        self.used = self.peak = 0
        self.before_allocation = lambda size: None
        self._allocate = cupy.cuda.Memory
        self._ask_driver = cupy.cuda.runtime.memGetInfo
        monkeypatch.setattr(cupy.cuda, "Memory", self._take)
        monkeypatch.setattr(cupy.cuda.runtime, "memGetInfo", self._free_and_total)

    def _take(self, size):
        """A request that does not fit is made so large that the driver itself refuses it."""
        self.before_allocation(size)
        allocation = _Allocation(self._allocate(size if self.used + size <= self.capacity else _MORE_THAN_ANY_CARD))
        self.used += size
        self.peak = max(self.peak, self.used)
        weakref.finalize(allocation, self._give, size)
        return allocation

    def _give(self, size):
        self.used -= size

    def _free_and_total(self):
        return self._ask_driver() if self.capacity == math.inf else (max(0, self.capacity - self.used), self.capacity)


def intercept_launches(monkeypatch, start):
    """Have `start` make each launch. It gets the name, the dtype, the RawKernel and what to call that with.

    Whoever intercepted them before still does.
    """
    from gpusvm.backends.cuda import launch

    earlier = launch.timed

    def intercepted(name, dtype, call):
        def kernel(grid, block, arguments):
            start(name.split()[0], dtype, functools.partial(call.func, **call.keywords), grid, block, arguments)

        return earlier(name, dtype, functools.partial(kernel, *call.args))

    monkeypatch.setattr(launch, "timed", intercepted)


class Launch(NamedTuple):
    kernel: str
    dtype: object
    grid: tuple


class Launches(list):
    """Every launch that was tried, in order."""

    def __init__(self, monkeypatch):
        self.before_launch = lambda: None
        intercept_launches(monkeypatch, self._start)

    def _start(self, name, dtype, kernel, grid, block, arguments):
        self.append(Launch(name, dtype, (*grid, 1, 1)[:3]))
        self.before_launch()
        kernel(grid, block, arguments)

    def of(self, kernel):
        return [launch for launch in self if launch.kernel == kernel]


class Stall:
    """Keeps a stream from getting further. If the host then waits in the driver, the stall ends late and `hung`."""

    def __init__(self):
        self.has_begun = False
        self._ended = threading.Event()
        self._timed_out = False

    def begin(self, stream_handle):
        import cupy

        self.has_begun = True
        if HAS_GPU:
            cupy.cuda.runtime.launchHostFunc(stream_handle, self._wait, 0)
        else:
            machine.running.clear()

    def _wait(self, _):
        self._timed_out = not self._ended.wait(LONGEST_STALL)

    @property
    def hung(self):
        return self._timed_out or machine.counts["waits that hung"] > 0

    def end(self):
        self._ended.set()
        machine.running.set()
        for thread in threading.enumerate():
            if thread.name == "gpusvm keeper":
                thread.join()
