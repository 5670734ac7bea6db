"""Times the host's share of a fit on the CUDA backend, by playing a device's recorded answers back to it."""

import time
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np

from tests.emulator import launches, memory
from tests.emulator.machine import Stream


@contextmanager
def recording():
    """Yields a list, which gets a copy of everything that the stand-in sends to the host."""
    answers, get = [], memory.ndarray.get

    def recorded_get(array, stream, out, blocking):
        get(array, stream, out=out, blocking=blocking)
        stream._queue(lambda: answers.append(out.copy()))

    with patch.object(memory.ndarray, "get", recorded_get):
        yield answers


def host_seconds(work, answers):
    """Calls into CUDA do nothing, and the time to deliver an answer is the bus's, so it is left out."""
    pending, delivering = answers[::-1], []

    def deliver(array, stream, out, blocking):
        began = time.perf_counter()
        np.copyto(out, pending.pop())
        delivering.append(time.perf_counter() - began)

    def untouched_memory(pool, size):
        return memory._Allocation(np.empty(size + 2 * memory.GUARD, np.uint8))

    def nothing(*arguments, **options):
        return None

    with ExitStack() as patches:
        for owner, name in (
            (launches.RawKernel, "__call__"), (memory.ndarray, "set"), (memory.ndarray, "fill"), (Stream, "synchronize")
        ):  # fmt: skip
            patches.enter_context(patch.object(owner, name, nothing))
        patches.enter_context(patch("cupy.cublas.gemm", nothing))
        patches.enter_context(patch.object(memory.ndarray, "get", deliver))
        patches.enter_context(patch.object(memory.MemoryPool, "malloc", untouched_memory))
        began = time.perf_counter()
        work()
        seconds = time.perf_counter() - began
    assert not pending, "the fit took another course than the recorded one"
    return seconds - sum(delivering)
