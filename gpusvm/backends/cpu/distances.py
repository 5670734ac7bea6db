"""Distances do not depend on gamma, so a search computes them once and derives each kernel row from them."""

from __future__ import annotations

from typing import Any

from gpusvm import thresholds
from gpusvm.backends.cpu.engine import CpuEngine
from gpusvm.backends.interface import Engine, Operand
from gpusvm.backends.local.row_cache import Missing, Segments
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT32, Array

_BYTES_PER_ENTRY = 4 + 4 + 8  # the distances, and the kernel matrix in both dtypes


def repays_distances(kernel: KernelFunction, data: Matrix, cache_bytes: int) -> bool:
    return kernel.kind.of_distance and cache_bytes >= _BYTES_PER_ENTRY * data.shape[0] ** 2


class Distances:
    """The float32 distances within the segments. They outlive the kernel matrices that read them."""

    def __init__(self, data: Matrix) -> None:
        self._data = data
        self._held: dict[bytes, Segments] = {}

    def segments(self, engine: Engine, rows: Array, starts: Array, cache_bytes: int) -> Segments:
        assert isinstance(engine, CpuEngine)
        layout = (self._data, rows, starts, cache_bytes)
        key = rows.tobytes() + starts.tobytes() + bytes([engine.term])
        if (
            engine.dtype != FLOAT32
            or engine.reads_to_repay >= thresholds.READS_OF_A_FREE_ROW
            or engine.sums_differences
        ):
            return Segments(engine, *layout)
        if key not in self._held:
            self._held[key] = Segments(engine.of_distances(), *layout)
        whole = self._held[key].capacity == self._data.shape[0]
        return _Derived(self._held[key], engine, *layout) if whole else Segments(engine, *layout)


class _Derived(Segments):
    engine: CpuEngine

    def __init__(self, distances: Segments, *arguments: Any) -> None:
        self._distances = distances
        super().__init__(*arguments)

    def _pack(self, targets: Array) -> Operand:
        return self._distances.packed

    def compute(self, data: Matrix, missing: Missing) -> None:
        segments, rows, offsets, _ = missing
        with self._distances.lock:
            held = self._distances.hold(segments, rows, data, rows)
            self.engine.fill_from(self._distances.slab, held, self.lengths[segments], offsets, self.slab)
