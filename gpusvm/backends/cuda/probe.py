"""Finds out whether CuPy can really run a CUDA kernel here, and on what."""

from __future__ import annotations

import importlib
from typing import Any

import cupy

from gpusvm.backends.cuda.launch import raw_kernel
from gpusvm.runtime.arrays import FLOAT64, Array


def obstacle() -> str | None:
    try:
        count = count_gpus()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        return (
            f"CuPy finds no usable GPU ({error}): check `nvidia-smi`, and that the driver is new enough for this CuPy"
        )
    if count == 0:
        return "CuPy finds no GPU: check `nvidia-smi` and CUDA_VISIBLE_DEVICES"
    try:
        raw_kernel("update_gradient", FLOAT64).compile()
        importlib.import_module("cupy.cublas")
    except Exception as error:  # a missing library, missing headers and a card that is too new each raise their own
        cause = " ".join(str(error).split())[:300]
        return (
            f"CuPy cannot compile a CUDA kernel or load cuBLAS ({cause}): "
            "install gpusvm's extra cuda12 or cuda13, which brings the toolkit"
        )
    return None


def count_gpus() -> int:
    return cupy.cuda.runtime.getDeviceCount()


def device_copy(rows: Array, number: int) -> Any:
    with cupy.cuda.Device(None if number < 0 else number):
        return cupy.asarray(rows)


def description(number: int) -> dict[str, str]:
    runtime = cupy.cuda.runtime
    card = runtime.getDeviceProperties(runtime.getDevice() if number < 0 else number)
    driver = runtime.driverGetVersion()
    return {
        "card": f"{card['name'].decode()}, sm_{card['major']}{card['minor']}, {card['totalGlobalMem'] / 2**30:.1f} GB",
        "driver": f"CUDA {driver // 1000}.{driver % 1000 // 10}",
        "CuPy": cupy.__version__,
    }
