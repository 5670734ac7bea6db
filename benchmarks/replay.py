"""Times the host's share of a fit on the CUDA backend, by playing a device's recorded answers back to it."""

import ctypes
import platform
import time
from contextlib import contextmanager
from unittest.mock import patch

from gpusvm.solver import host_round
from tests.emulator import launches, runtime
from tests.emulator.compiler import build_plain

_EVICT = """extern "C" void evict(char* bytes, long size) {
    for (long k = 0; k < size; k += 64) asm volatile("%s" ::"r"(bytes + k) : "memory");
    __sync_synchronize();
}"""


@contextmanager
def recording():
    """Yields a list, which gets a copy of everything that the emulated device sends to the host."""
    answers = []

    def transfer(target, source, size, to_device):
        ctypes.memmove(target, source, size)
        answers.extend([] if to_device else [ctypes.string_at(source, size)])

    with patch.object(runtime, "transfer", transfer), patch.object(launches, "_REMEMBERED", 1 << 20):
        yield answers


def _timing(function, seconds):
    def timed(*arguments):
        began = time.perf_counter()
        function(*arguments)
        seconds.append(time.perf_counter() - began)

    return timed


def host_seconds(work, answers):
    """Time the work, and its rounds' pair steps, while launches do nothing. Delivering answers is the bus's time."""
    evict = build_plain(_EVICT % ("clflushopt (%0)" if platform.machine() == "x86_64" else "dc civac, %0")).evict
    pending = answers[::-1]
    delivering = []
    stepping = []

    def transfer(target, source, size, to_device):
        if not to_device:
            ctypes.memmove(target, pending.pop(), size)
            evict(ctypes.c_void_p(target), ctypes.c_long(size))

    with (
        patch.object(runtime, "transfer", _timing(transfer, delivering)),
        patch.object(host_round, "_step", _timing(host_round._step, stepping)),
        patch.object(launches.RawKernel, "__call__", lambda *_, **__: None),
        patch.object(launches.RawKernel, "node", lambda *_: None),
        patch.object(runtime.Driver, "cuGraphLaunch", lambda *_: 0),
        patch("tests.emulator.machine.POISONED_UP_TO", 0),
    ):
        began = time.perf_counter()
        work()
        seconds = time.perf_counter() - began
    assert not pending, "the fit took another course than the recorded one"
    return seconds - sum(delivering), sum(stepping)
