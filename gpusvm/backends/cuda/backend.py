"""Places a data set on a GPU according to the memory plan."""

from __future__ import annotations

from gpusvm import thresholds
from gpusvm.backends.cuda.device import Device, shared_device
from gpusvm.backends.cuda.device_matrix import DeviceMatrix
from gpusvm.backends.cuda.engine import CudaEngine
from gpusvm.backends.cuda.memory import Budget, available_bytes
from gpusvm.backends.cuda.memory_plan import Sizes, least_bytes, plan_memory, too_little_memory
from gpusvm.backends.cuda.operands import SourceRows
from gpusvm.backends.interface import Engine, Gram, LocalWorkspace, Reuse
from gpusvm.backends.local.gram import LocalGram
from gpusvm.backends.recovery import RecoveringGram
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix, Matrix, on_host
from gpusvm.runtime.arrays import Array, DType

_MOST_SETBACKS = 12


def sizes_of_matrix(data: Matrix) -> Sizes:
    n = data.shape[0]
    entries = int(data.row_lengths.sum()) if data.is_sparse else n * data.n_columns
    longest = int(data.row_lengths.max(initial=1)) if data.is_sparse else data.n_columns
    copied = data.values.nbytes + data.is_sparse * (4 * entries + 8 * n) if isinstance(data, HostMatrix) else 0
    return Sizes(n, entries, longest, data.is_sparse, copied)


class CudaWorkspace:
    def __init__(self, number: int, limit: int | None, data: Matrix, cache_bytes: int | None, shared: bool) -> None:
        self._number = number
        self.data: Matrix = data if self.reads(data) else on_host(data)
        self._sizes = sizes_of_matrix(self.data)
        self._limit = limit
        available = self._available()
        self.plan = plan = plan_memory(self._sizes, available, cache_bytes)
        self.cache_bytes = plan.cache_bytes
        self.device = shared_device(number) if shared else Device(number, available, reuses_blocks=True)
        self.device.scratch_sizes = {} if shared else plan.scratch_sizes()
        self._spare = Budget(number, plan.optional_bytes, self.device.budget)  # for buffers that only save time
        self.lock = self.device.lock
        self._copy: SourceRows | None = None
        self._setbacks = 0

    def _available(self) -> int:
        free = available_bytes(self._number)
        return free if self._limit is None else min(free, self._limit)

    def reads(self, data: Matrix) -> bool:
        return isinstance(data, HostMatrix) or (isinstance(data, DeviceMatrix) and data.number == self._number)

    def engine(self, kernel: KernelFunction, dtype: DType) -> Engine:
        return CudaEngine(self.device, self.plan, self._spare, kernel, self.data, dtype, self._source_of)

    def gram(self, kernel: KernelFunction, classes: Array | None = None, reuse: Reuse = Reuse.NOTHING) -> Gram:
        data = self.data
        if self._copy is None and self.plan.keeps_source and isinstance(data, HostMatrix) and not self._setbacks:
            parts = (data.values, data.indices, data.starts) if data.is_sparse else (data.values,)
            try:
                self._copy = SourceRows(*(self.device.upload_data(part, self._spare) for part in parts))
            except MemoryError:
                self._setbacks += 1
        return RecoveringGram(LocalGram(self, kernel, classes, Reuse.ROWS in reuse), self._use_less_memory)

    def close(self) -> None:
        self._copy = None
        self.device.release()

    def _source_of(self, data: Matrix) -> SourceRows | None:
        if isinstance(data, DeviceMatrix):
            return data.source
        return self._copy if data is self.data else None

    def _use_less_memory(self) -> None:
        """Halve the cache. If memory keeps running out, drop the data's copy too, and finally stream the rows."""
        self._setbacks += 1
        self.cache_bytes //= 2
        if self._setbacks > 2 or not self.cache_bytes:
            self._copy = None
        self.device.release()
        available = self._available()
        if self._setbacks > _MOST_SETBACKS:
            raise too_little_memory(self._sizes, available)
        if self._copy is None:
            # A user's pool may have a limit that nothing reports, so each further setback trusts the figure less.
            trusted = max(available >> max(0, self._setbacks - 3), min(available, least_bytes(self._sizes)))
            self.plan = plan = plan_memory(self._sizes, trusted, self.cache_bytes)
            self.device.scratch_sizes = plan.scratch_sizes()
            self._spare.limit = plan.optional_bytes * (self._setbacks < _MOST_SETBACKS // 2)


class CudaBackend:
    sparse_up_to = thresholds.GPU_SPARSE_UP_TO

    def __init__(self, number: int, limit: int | None) -> None:
        self._number = number
        self._limit = limit

    def open(self, data: Matrix, cache_bytes: int | None, shared: bool = False) -> LocalWorkspace:
        return CudaWorkspace(self._number, self._limit, data, cache_bytes, shared)
