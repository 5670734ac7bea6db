"""Finds out whether CuPy can really run a CUDA kernel here, and on what."""

from __future__ import annotations

from typing import Any, NamedTuple

import cupy
from cupyx.scipy import sparse

from gpusvm.backends.cuda.contexts import on_gpu
from gpusvm.backends.cuda.launch import raw_kernel
from gpusvm.runtime.arrays import FLOAT64, Rows


class Obstacle(NamedTuple):
    """Why CUDA cannot run. If `needs_reinstalling`, the caller completes the text with the advice to reinstall."""

    text: str
    needs_reinstalling: bool = False


def obstacle() -> Obstacle | None:
    """Check without making a context, which would take hundreds of megabytes on a GPU that may never be used."""
    try:
        count = count_gpus()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        return Obstacle(
            f"CuPy finds no usable GPU ({error}): check `nvidia-smi`; if that works,", needs_reinstalling=True
        )
    return None if count else Obstacle("CuPy finds no GPU: check `nvidia-smi` and CUDA_VISIBLE_DEVICES")


def obstacle_on(number: int) -> Obstacle | None:
    """Check one GPU by compiling a CUDA kernel for it."""
    try:
        with on_gpu(number):
            raw_kernel("violating_pairs", FLOAT64).compile()
    except MemoryError:
        return Obstacle(
            f"GPU {number} has no free memory: see who holds it with `nvidia-smi`, or name another as device='cuda:N'"
        )
    except Exception as error:  # a missing library, missing headers and a card that is too old raise different errors
        cause = " ".join(str(error).split())[:300]
        return Obstacle(f"CuPy cannot compile for GPU {number} ({cause}):", needs_reinstalling=True)
    return None


def count_gpus() -> int:
    return cupy.cuda.runtime.getDeviceCount()


def current_gpu() -> int:
    return cupy.cuda.runtime.getDevice()


def device_copy(rows: Rows, number: int) -> Any:
    with on_gpu(number):
        return sparse.csr_matrix(rows) if hasattr(rows, "indptr") else cupy.asarray(rows)


def description(number: int) -> dict[str, str]:
    runtime = cupy.cuda.runtime
    card = runtime.getDeviceProperties(number)
    driver = runtime.driverGetVersion()
    return {
        "card": f"{card['name'].decode()}, sm_{card['major']}{card['minor']}, {card['totalGlobalMem'] / 2**30:.1f} GB",
        "driver": f"CUDA {driver // 1000}.{driver % 1000 // 10}",
        "CuPy": f"{cupy.__version__}, for CUDA {runtime.runtimeGetVersion() // 1000}",
    }
