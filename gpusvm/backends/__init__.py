"""The backends. Importing this package chooses the default one."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING, Any

from gpusvm.backends.choice import CPU_NAMES, choose, cuda_obstacle, warn_of_fallback
from gpusvm.runtime.caller import warn_caller

if TYPE_CHECKING:
    from gpusvm.backends.interface import LocalBackend

BACKEND, REASON = choose(os.environ.get("GPUSVM_BACKEND", "").strip().lower() or "auto")

# The process that first used CUDA. A child forked from it inherits a context that does not work.
_cuda_process = os.getpid() if BACKEND == "cuda" else None
_working_gpus: set[int] = set()


def gpu_number(device: str | int | None, of_data: int | None = None) -> int | None:
    """The GPU that `device` names, or else the data's GPU, or else the current one. None means the CPU."""
    global _cuda_process
    name = "auto" if device is None else str(device)
    if name in CPU_NAMES or (name == "auto" and BACKEND == "numpy"):
        return None
    match = re.fullmatch(r"auto|cuda|(?:cuda:)?(\d+)", name)
    if match is None:
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda', 'cuda:N' or a GPU's number, not {device!r}")
    if _cuda_process is None:
        if obstacle := cuda_obstacle():
            raise RuntimeError(f"device={device!r} asks for CUDA, but {obstacle}; or use device='cpu'")
        _cuda_process = os.getpid()
    if _cuda_process != os.getpid():
        warn_caller(
            "CUDA does not work in a forked process, so gpusvm runs on the CPU here; "
            "start workers with the 'spawn' method to use the GPU",
            RuntimeWarning,
        )
        return None
    from gpusvm.backends.cuda.probe import count_gpus, current_gpu

    number = int(match[1]) if match[1] else current_gpu() if of_data is None else of_data
    if number >= count_gpus():
        raise ValueError(f"device={number} does not exist: this process sees {count_gpus()} GPU(s), numbered from 0")
    return number


def working_gpu(device: str | int | None, of_data: int | None = None) -> int | None:
    """Like `gpu_number`, but also check, once for each GPU, that a CUDA kernel compiles for it."""
    number = gpu_number(device, of_data)
    if number is None or number in _working_gpus:
        return number
    if (obstacle := cuda_obstacle(number)) is None:
        _working_gpus.add(number)
        return number
    if device not in (None, "auto") or REASON == "GPUSVM_BACKEND=cuda":
        raise RuntimeError(f"device={device!r} asks for CUDA, but {obstacle}; or use device='cpu'")
    warn_of_fallback(obstacle)
    return None


def select(device: str | int | None, max_device_memory: float | None = None, data: Any = None) -> LocalBackend:
    number = working_gpu(device, getattr(data, "number", None))
    if number is None:
        from gpusvm.backends.cpu import CpuBackend

        return CpuBackend()
    from gpusvm.backends.cuda.backend import CudaBackend

    return CudaBackend(number, None if max_device_memory is None else int(max_device_memory * 2**20))
