"""Runs every CUDA kernel under one of compute-sanitizer's tools.

    python -m tests.sanitizer memcheck|racecheck [--emulator]

The tool must first find a fault that is planted for it. With --emulator, a part of the work runs without the tool.
This module is also the pytest plugin that gives each array of a launch an allocation of its own.
"""

import argparse
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.card import intercept_launches

# Far arrays lie in the host's memory, and could not be moved.
_LAUNCHES = "tests/backends/cuda/test_launches.py", "-k", "not far and not between_fences"
_CHECK = "tests/cli/test_other_commands.py::test_check_runs_every_cuda_kernel"
# racecheck is far slower, and the single launches reach every barrier.
_WORK = {"memcheck": (*_LAUNCHES, _CHECK), "racecheck": _LAUNCHES}
_REHEARSED = _LAUNCHES[0], "-k", "forward"
_OPTIONS = {"memcheck": ("--padding", "1024", "--report-api-errors", "no"), "racecheck": ()}
_FINDING = {"memcheck": "Invalid __global__ write", "racecheck": "Race reported"}
_PLANTED = """extern "C" __global__ void __launch_bounds__(64) planted(float* x, int at) {
    __shared__ float staged[64];
    staged[threadIdx.x] = x[0] + threadIdx.x;
    x[at] = staged[63 - threadIdx.x];  // with no barrier before it
}"""


def launch_isolated(kernel, grid, block, arguments):
    """Move the arrays to allocations of exactly their sizes, launch, and move them back.

    The backend carves many arrays out of one allocation, within which memcheck would see no overrun.
    """
    import cupy
    from cupy.cuda import runtime

    from tests.emulator.launches import overlapping, spans_of

    stream = cupy.cuda.get_current_stream()

    def copy(target, source, size):
        if size:
            runtime.memcpyAsync(target, source, size, runtime.memcpyDeviceToDevice, stream.ptr)

    moved = list(arguments)
    homes = []
    for first, stop, positions in overlapping(spans_of(arguments)):
        memory = cupy.cuda.Memory(stop - first)
        copy(memory.ptr, first, memory.size)
        homes.append((first, memory))
        for k in positions:
            place = cupy.cuda.MemoryPointer(memory, arguments[k].data.ptr - first)
            moved[k] = cupy.ndarray(arguments[k].shape, arguments[k].dtype, place)
    kernel(grid, block, tuple(moved))
    for first, memory in homes:
        copy(first, memory.ptr, memory.size)
    stream.synchronize()


@pytest.fixture(scope="session", autouse=True)
def every_kernel_with_its_arrays_apart():
    from gpusvm.backends.cuda.sources import declarations

    launched = set()

    def isolated(name, dtype, *launch):
        launched.add(name)
        launch_isolated(*launch)

    with pytest.MonkeyPatch.context() as patch:
        intercept_launches(patch, isolated)
        yield
    assert launched == set(declarations())


def plant(overruns):
    """A race in shared memory, and if asked a write just past an array that lies within a larger one."""
    import cupy

    within = cupy.asarray(np.ones(64, np.float32))[:7]
    launch_isolated(cupy.RawKernel(_PLANTED, "planted"), (1,), (64,), (within, np.int32(7 if overruns else 6)))


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("tool", choices=_WORK)
    parser.add_argument("--emulator", action="store_true")
    flags = parser.parse_args()
    tests = [sys.executable, "-m", "pytest", "-v", "-p", "tests.sanitizer", "-p", "no:cacheprovider"]
    if flags.emulator:
        return subprocess.call([*tests, *_REHEARSED])
    if shutil.which("compute-sanitizer") is None:
        return "compute-sanitizer is not on the PATH"
    sanitizer = ["compute-sanitizer", "--tool", flags.tool, *_OPTIONS[flags.tool], "--error-exitcode", "1"]
    sanitizer += ["--target-processes", "application-only", "--launch-timeout", "0", "--show-backtrace", "device"]
    planting = f"from tests.sanitizer import plant; plant({flags.tool == 'memcheck'})"
    planted = subprocess.run([*sanitizer, sys.executable, "-c", planting], capture_output=True, text=True)
    if not planted.returncode or _FINDING[flags.tool] not in planted.stdout + planted.stderr:
        return f"{planted.stdout}{planted.stderr}\n{flags.tool} missed a planted fault, so it proves nothing here"
    print(f"{flags.tool} found the planted fault", flush=True)
    return subprocess.call([*sanitizer, *tests, *_WORK[flags.tool]])


if __name__ == "__main__":
    sys.exit(main())
