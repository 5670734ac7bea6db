"""The backends. Importing this package chooses the default one."""

from __future__ import annotations

import os
import re
import warnings
from typing import TYPE_CHECKING

from gpusvm.backends.choice import choose, cuda_obstacle

if TYPE_CHECKING:
    from gpusvm.backends.interface import LocalBackend

BACKEND, REASON = choose(os.environ.get("GPUSVM_BACKEND", "").strip().lower() or "auto")

# The process that first used CUDA. A child forked from it inherits a context that does not work.
_cuda_process = os.getpid() if BACKEND == "cuda" else None


def gpu_number(device: str | int | None) -> int | None:
    """The GPU that a `device` setting names: −1 for the current one, None for the CPU."""
    global _cuda_process
    name = "auto" if device is None else str(device)
    if name == "cpu" or (name == "auto" and BACKEND == "numpy"):
        return None
    match = re.fullmatch(r"auto|cuda|(?:cuda:)?(\d+)", name)
    if match is None:
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda', 'cuda:N' or a GPU's number, not {device!r}")
    if _cuda_process is None:
        if obstacle := cuda_obstacle():
            raise RuntimeError(f"device={device!r} asks for CUDA, but {obstacle}; or use device='cpu'")
        _cuda_process = os.getpid()
    if _cuda_process != os.getpid():
        warnings.warn(
            "CUDA does not work in a forked process, so gpusvm runs on the CPU here; "
            "start workers with the 'spawn' method to use the GPU",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return int(match[1] or -1)


def select(device: str | int | None, max_device_memory: float | None = None) -> LocalBackend:
    number = gpu_number(device)
    if number is None:
        from gpusvm.backends.cpu import CpuBackend

        return CpuBackend()
    from gpusvm.backends.cuda.backend import CudaBackend

    return CudaBackend(number, None if max_device_memory is None else int(max_device_memory * 2**20))
