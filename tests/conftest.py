"""Every test that takes `device` runs on NumPy, as it is and in rounds, and on CUDA: on a GPU, or the emulator."""

import functools
import gc
import importlib.util
import os
import signal
import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# Tests name their backend. The default must not depend on the machine, nor find the stand-in.
# Importing `backends` fixes the default, so do that here, whatever the tests import and in whichever order.
os.environ["GPUSVM_BACKEND"] = "numpy"
os.environ["OMP_WAIT_POLICY"] = "passive"  # LIBSVM's spinning threads take minutes beside another test's

from gpusvm import backends, thresholds
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime import signatures
from gpusvm.runtime.arrays import FLOAT32
from tests.card import Launches, Memory, Stall
from tests.emulator import stand_in
from tests.emulator.compiler import host_compiler
from tests.emulator.machine import machine
from tests.signatures import entries_loaded
from tests.support import HAS_GPU, ROOT, unavailable

assert backends.BACKEND == "numpy", "gpusvm was imported before this file: run pytest with GPUSVM_BACKEND=numpy"
# A shell starts a background job with Ctrl-C ignored, and the tests that press it would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

CAN_EMULATE = not HAS_GPU and host_compiler() and importlib.util.find_spec("cupy")
if CAN_EMULATE:
    stand_in.install()


# These folders hold the results that most changes can break. The quick tests are theirs that need no GPU or emulator.
QUICK_FOLDERS = {"data", "solver", "training", "properties"}


def pytest_collection_modifyitems(items):
    for item in items:
        on_cuda = {"cuda", "emulator"} & set(item.fixturenames) or "cuda" in item.name
        if on_cuda:
            item.add_marker("card")
        is_a_repeat = "early_rounds" in item.name or item.name == "test_every_path_on_the_cpu[500]"
        if item.path.parent.name in QUICK_FOLDERS and not on_cuda and not is_a_repeat:
            item.add_marker("quick")


@functools.cache
def _probe_the_tensor_cores():
    """A process does that once, and it must not count in whichever test comes first."""
    rows = HostMatrix(np.ones((2, 64)))
    with closing(backends.select("cuda").open(rows, 0)) as workspace:
        workspace.engine(KernelFunction("rbf", 1), FLOAT32)


def _fresh_emulator():
    if not CAN_EMULATE:
        unavailable("the emulator needs CuPy and a C++ compiler")
    _probe_the_tensor_cores()
    # A dead `Device` waits for its streams when it is collected, even if it holds no memory. That must not happen
    # in the middle of a later test, which may be counting waits.
    if machine.used or any(handle > 2 for handle in machine.streams):
        gc.collect()
        sys.modules["cupy"].get_default_memory_pool().free_all_blocks()
    machine.finish_all()
    machine.reset()
    return machine


@pytest.fixture
def cuda():
    if not HAS_GPU:
        _fresh_emulator()
    else:
        _probe_the_tensor_cores()
    yield "cuda"
    if HAS_GPU and "PYTEST_XDIST_WORKER" in os.environ:
        import cupy

        try:
            cupy.cuda.runtime.deviceSynchronize()
        except cupy.cuda.runtime.CUDARuntimeError:  # it is sticky, so have xdist start a new worker for later tests
            os._exit(1)


@pytest.fixture
def early_rounds(monkeypatch):
    """The CPU goes in rounds from a few hundred variables, so that small data covers the round loop."""
    limits = {"single_block": 384, "lone_block": 384, "largest_single_block": 0}
    monkeypatch.setattr(thresholds, "CPU", replace(thresholds.CPU, **limits))
    return "cpu"


@pytest.fixture(params=["cpu", "early_rounds", "cuda"])
def device(request):
    return "cpu" if request.param == "cpu" else request.getfixturevalue(request.param)


@pytest.fixture
def emulator():
    """The emulated machine, only for tests that need its own hooks: its counts, its guards, or its second card."""
    if HAS_GPU:
        pytest.skip("needs the emulator's hooks: run it with CUDA_VISIBLE_DEVICES=")
    return _fresh_emulator()


@pytest.fixture
def tensor_cores(cuda):
    from gpusvm.backends.cuda.card import card_of

    if not (card := card_of(0)).has_tensor_tile:
        pytest.skip("this card is older than sm_80")
    return card


@pytest.fixture
def memory(cuda, monkeypatch):
    return Memory(monkeypatch)


@pytest.fixture
def launches(cuda, monkeypatch):
    return Launches(monkeypatch)


@pytest.fixture
def stall(cuda):
    if HAS_GPU:
        gc.collect()  # freeing an earlier test's memory would wait for the stalled stream
    stall = Stall()
    yield stall
    stall.end()


@pytest.fixture
def cuda_in_children(cuda, monkeypatch):
    """Processes that the test starts find a card too."""
    folders = [ROOT] if HAS_GPU else [ROOT, ROOT / "tests/emulator/site"]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, folders)), prepend=os.pathsep)
    return cuda


@pytest.fixture(scope="module", autouse=True)
def every_call_can_be_compiled_ahead():
    yield
    known = {*signatures.listed(signatures.FIRST_FITS), *signatures.listed(signatures.OTHERS)}
    assert not known or entries_loaded() <= known, "run `python -m tests.signatures`"
