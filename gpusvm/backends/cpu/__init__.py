"""The NumPy backend: host arrays and vectorised Numba loops, on all cores."""

from __future__ import annotations

from gpusvm.backends.cpu.engine import CpuEngine
from gpusvm.backends.cpu.precomputed import PrecomputedEngine
from gpusvm.backends.gram import LocalGram
from gpusvm.backends.interface import Engine, Gram, LocalWorkspace
from gpusvm.backends.matrix import Matrix, on_host
from gpusvm.kernel_function import KernelFunction
from gpusvm.runtime.arrays import Array, Width


class CpuWorkspace:
    def __init__(self, data: Matrix, cache_bytes: int) -> None:
        self._host = on_host(data)
        self.data: Matrix = self._host
        self.cache_bytes = cache_bytes

    def engine(self, kernel: KernelFunction, width: Width) -> Engine:
        if kernel.name == "precomputed":
            return PrecomputedEngine(self._host, width)
        return CpuEngine(kernel, self.data, width)

    def reads(self, data: Matrix) -> bool:
        return False

    def gram(self, kernel: KernelFunction, classes: Array | None = None, reused: bool = False) -> Gram:
        return LocalGram(self, kernel, classes, reused)

    def close(self) -> None:
        """Host memory goes back when the last reference does."""


class CpuBackend:
    def open(self, data: Matrix, cache_bytes: int) -> LocalWorkspace:
        return CpuWorkspace(data, cache_bytes)
