"""Every test that takes `device` runs on NumPy and on CUDA: on the GPU if there is one, else on the emulator."""

import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support import HAS_GPU, unavailable

# Tests name their backend. The default must not depend on the machine, nor find the stand-in.
os.environ["GPUSVM_BACKEND"] = "numpy"
settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

if not HAS_GPU:
    from tests.emulator import stand_in

    stand_in.install()


def _fresh_emulator():
    from tests.emulator.compiler import host_compiler
    from tests.emulator.machine import machine

    if host_compiler() is None:
        unavailable("the emulator needs a C++ compiler")
    if machine.used:
        gc.collect()
    machine.reset()
    return machine


@pytest.fixture
def cuda():
    if not HAS_GPU:
        _fresh_emulator()
    return "cuda"


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    return request.getfixturevalue("cuda") if request.param == "cuda" else "cpu"


@pytest.fixture
def emulator():
    """The emulated machine, for the tests that count or starve what a real card would not let them."""
    if HAS_GPU:
        pytest.skip("run with CUDA_VISIBLE_DEVICES= to use the emulator on a machine that has a GPU")
    return _fresh_emulator()
