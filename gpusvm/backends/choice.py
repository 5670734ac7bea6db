"""Which backend runs, and why."""

from __future__ import annotations

import ctypes
import importlib
import importlib.util
import os
import sys
import warnings
from typing import NamedTuple

_INSTALL = "install gpusvm with the extra cuda12 or cuda13, whichever matches `nvidia-smi`"
_DEVICE_FILES = ("/dev/nvidiactl", "/proc/driver/nvidia/version")


class Choice(NamedTuple):
    name: str
    reason: str


def machine_has_gpu() -> bool:
    """Asked first, because importing CuPy takes most of a second."""
    if any(os.path.exists(path) for path in _DEVICE_FILES):
        return True
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _cupy_is_installed() -> bool:
    return sys.modules.get("cupy") is not None or importlib.util.find_spec("cupy") is not None


def cuda_obstacle() -> str | None:
    """Why CUDA cannot run here, with the fix, or None if a CUDA kernel has just been compiled."""
    if not _cupy_is_installed():
        return f"CuPy is not installed: {_INSTALL}"
    try:
        return importlib.import_module("gpusvm.backends.cuda.probe").obstacle()
    except Exception as error:  # a broken CuPy fails in many ways, and each must be reported
        cause = " ".join(str(error).split())[:300]
        return f"CuPy does not load ({type(error).__name__}: {cause}): remove all CuPy packages and {_INSTALL}"


def choose(wanted: str) -> Choice:
    if wanted == "numpy":
        return Choice("numpy", "GPUSVM_BACKEND=numpy")
    if wanted == "cuda":
        if obstacle := cuda_obstacle():
            raise RuntimeError(f"GPUSVM_BACKEND=cuda, but {obstacle}; or set GPUSVM_BACKEND=numpy")
        return Choice("cuda", "GPUSVM_BACKEND=cuda")
    if wanted != "auto":
        raise ValueError(f"GPUSVM_BACKEND must be auto, cuda or numpy, not {wanted!r}")
    if not machine_has_gpu():
        return Choice("numpy", "no NVIDIA driver was found")
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return Choice("numpy", "CUDA_VISIBLE_DEVICES hides every GPU")
    obstacle = cuda_obstacle()
    if obstacle and _cupy_is_installed():
        warnings.warn(f"gpusvm runs on the CPU although this machine has a GPU: {obstacle}", RuntimeWarning, 2)
    return Choice("numpy", obstacle) if obstacle else Choice("cuda", "CuPy and a GPU work")
