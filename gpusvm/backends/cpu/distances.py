"""Squared distances do not depend on gamma, so a search computes them once and derives each RBF row from them."""

from __future__ import annotations

from gpusvm.backends.cpu.engine import CpuEngine
from gpusvm.backends.interface import Engine, Operand
from gpusvm.backends.local.panes import Pane
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT32, Array

_BYTES_PER_ENTRY = 4 + 4 + 8  # the distances, and the kernel matrix in both widths


def repays_distances(kernel: KernelFunction, data: Matrix, cache_bytes: int) -> bool:
    return kernel.name == "rbf" and cache_bytes >= _BYTES_PER_ENTRY * data.shape[0] ** 2


class Distances:
    """A float32 pane of distances for each set of targets. It outlives the kernel matrices that read it."""

    def __init__(self) -> None:
        self._panes: dict[bytes, Pane] = {}

    def pane(self, engine: Engine, data: Matrix, rows: Array, cache_bytes: int) -> Pane:
        assert isinstance(engine, CpuEngine)
        if engine.width != FLOAT32 or not engine.caches_rows or engine.sums_differences:
            return Pane(engine, data, rows, cache_bytes)
        key = rows.tobytes()
        if key not in self._panes:
            self._panes[key] = Pane(engine.of_distances(), data, rows, cache_bytes)
        if self._panes[key].capacity < data.shape[0]:
            return Pane(engine, data, rows, cache_bytes)
        return _DerivedPane(engine, self._panes[key], cache_bytes)


class _DerivedPane(Pane):
    engine: CpuEngine

    def __init__(self, engine: CpuEngine, distances: Pane, cache_bytes: int) -> None:
        self._distances = distances
        super().__init__(engine, distances.data, distances.rows, cache_bytes)

    def _pack(self, targets: Array) -> Operand:
        return self._distances._packed

    def _compute(self, data: Matrix, rows: Array, slots: Array) -> None:
        with self._distances.lock:
            held = self._distances.hold(rows, data, rows)
            self.engine.fill_from(self._distances.slab, held, self.length, slots, self.slab)
