"""Which backend runs, and why."""

from __future__ import annotations

import ctypes
import importlib
import importlib.util
import os
import subprocess
import sys
from typing import NamedTuple

from gpusvm.backends.cuda import DRIVER_LIBRARY
from gpusvm.runtime.caller import warn_caller

# CUDA 13 needs at least this compute capability and this driver. CUDA 12 serves all other machines.
_OLDEST_CARD_13 = 7.5
_OLDEST_DRIVER_13 = 580
CPU_NAMES = ("cpu", "numpy")
_DEVICE_FILES = ("/dev/nvidiactl", "/proc/driver/nvidia/version")


class Choice(NamedTuple):
    name: str
    reason: str


def machine_has_gpu() -> bool:
    """Look for an NVIDIA driver without importing CuPy, which takes most of a second."""
    if any(os.path.exists(path) for path in _DEVICE_FILES):
        return True
    try:
        ctypes.CDLL(DRIVER_LIBRARY)
    except OSError:
        return False
    return True


def needed_extra() -> str:
    """The extra that suits the oldest card. The CUDA version in `nvidia-smi` is only the newest the driver runs."""
    query = ["nvidia-smi", "--query-gpu=compute_cap,driver_version", "--format=csv,noheader"]
    try:
        lines = subprocess.run(query, capture_output=True, text=True, timeout=10).stdout.splitlines()
        cards = [(float(card), int(driver.split(".")[0])) for card, driver in (line.split(",") for line in lines)]
    except (OSError, ValueError, subprocess.TimeoutExpired):
        cards = []
    recent = cards and all(card >= _OLDEST_CARD_13 and driver >= _OLDEST_DRIVER_13 for card, driver in cards)
    return "cuda13" if recent else "cuda12"


def reinstall_advice() -> str:
    return f"remove all CuPy packages, and install gpusvm with the extra {needed_extra()}"


def _cupy_is_installed() -> bool:
    return sys.modules.get("cupy") is not None or importlib.util.find_spec("cupy") is not None


def cuda_obstacle(number: int | None = None) -> str | None:
    """Say why CUDA cannot run here, and the fix. Given a GPU, also make a context and compile a kernel on it."""
    if not _cupy_is_installed():
        return f"CuPy is not installed: install gpusvm with the extra {needed_extra()}"
    try:
        probe = importlib.import_module("gpusvm.backends.cuda.probe")
        obstacle = probe.obstacle() if number is None else probe.obstacle_on(number)
    except Exception as error:  # a broken CuPy fails in many ways, and each must be reported
        cause = " ".join(str(error).split())[:300]
        return f"CuPy does not load ({type(error).__name__}: {cause}): {reinstall_advice()}"
    if obstacle is None:
        return None
    return f"{obstacle.text} {reinstall_advice()}" if obstacle.needs_reinstalling else obstacle.text


def choose(wanted: str) -> Choice:
    if wanted in CPU_NAMES:
        return Choice("numpy", f"GPUSVM_BACKEND={wanted}")
    if wanted == "cuda":
        if obstacle := cuda_obstacle():
            raise RuntimeError(f"GPUSVM_BACKEND=cuda, but {obstacle}; or set GPUSVM_BACKEND=numpy")
        return Choice("cuda", "GPUSVM_BACKEND=cuda")
    if wanted != "auto":
        raise ValueError(f"GPUSVM_BACKEND must be auto, cuda or numpy (or cpu), not {wanted!r}")
    if not machine_has_gpu():
        return Choice("numpy", "no NVIDIA driver was found")
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return Choice("numpy", "CUDA_VISIBLE_DEVICES hides every GPU")
    if not _cupy_is_installed():
        return Choice("numpy", "CuPy is not installed: `gpusvm check` names the extra that this card needs")
    if obstacle := cuda_obstacle():
        warn_of_fallback(obstacle)
        return Choice("numpy", obstacle)
    return Choice("cuda", "CuPy finds a GPU")


def warn_of_fallback(obstacle: str) -> None:
    warn_caller(f"gpusvm runs on the CPU although this machine has a GPU: {obstacle}", RuntimeWarning)
