"""Data that the caller already has on a GPU: CuPy arrays, CuPy sparse matrices, or anything with DLPack."""

from __future__ import annotations

from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp
from cupyx.scipy import sparse as device_sparse

from gpusvm.backends.cuda.device import Device
from gpusvm.backends.cuda.launch import blocks_for
from gpusvm.backends.cuda.operands import GATHER_THREADS, ROWS_PER_BLOCK, Packer, SourceRows
from gpusvm.backends.matrix import Matrix, RowFigures, sparse_figures
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array, Rows, sizes_of
from gpusvm.runtime.sparse import stacked

_ENTRIES_PER_COPY = 1 << 21


def _as_cupy(array: Any) -> Any:
    return array if isinstance(array, cupy.ndarray) or device_sparse.issparse(array) else cupy.from_dlpack(array)


def _number_of(array: Any) -> int:
    return array.data.device.id if device_sparse.issparse(array) else array.__dlpack_device__()[1]


def to_host(array: Any) -> Any:
    with cupy.cuda.Device(_number_of(array)):
        return _as_cupy(array).get()


def to_device_of(array: Any, result: Array) -> Any:
    with cupy.cuda.Device(_number_of(array)):
        return cupy.asarray(result)


def _as_source(array: Any) -> SourceRows:
    """Converted only where the type or the order is not one that the CUDA kernels read."""
    if array.dtype.kind not in "fiub":
        raise ValueError(f"X must hold real numbers, not {array.dtype}")
    dtype = array.dtype if array.dtype in (FLOAT32, FLOAT64) else FLOAT64
    if not device_sparse.issparse(array):
        return SourceRows(cupy.ascontiguousarray(array, dtype).reshape(-1))
    rows = array.tocsr()
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    parts = (rows.data, dtype), (rows.indices, np.int32), (rows.indptr, np.int64)
    return SourceRows(*(cupy.ascontiguousarray(part, kind) for part, kind in parts))


class DeviceMatrix(Matrix):
    """Only a few figures for each row, and the rows that `take` names, ever reach the host."""

    def __init__(self, array: Any) -> None:
        self.number = _number_of(array)
        with cupy.cuda.Device(self.number):
            array = _as_cupy(array)
            if array.ndim != 2 or 0 in array.shape or array.shape[1] >= 2**31:
                raise ValueError(f"X must have rows and fewer than 2^31 columns, but its shape is {array.shape}")
            self.shape, self.n_columns, self.is_sparse = (
                array.shape,
                array.shape[1],
                device_sparse.issparse(array),
            )
            self.source = _as_source(array)
            if self.is_sparse:
                self.row_lengths = sizes_of(self.source.starts.get())
            cupy.cuda.get_current_stream().synchronize()  # our streams do not wait for the caller's

    def take(self, rows: Array) -> Rows:
        device, step = Device(self.number), max(1, int(_ENTRIES_PER_COPY / (self.mean_row_length + 1)))
        packer = Packer(device, FLOAT64, np.zeros(0 if self.is_sparse else self.n_columns), step)
        parts = []
        for first in range(0, max(1, len(rows)), step):
            packed = packer.pack(self, self.source, rows[first : first + step], "sources")
            values, shape = device.fetch(packed.values).copy(), (packed.norms.size, self.n_columns)
            if self.is_sparse:
                parts.append(sp.csr_matrix((values, device.fetch(packed.indices).copy(), packed.host_starts), shape))
            else:
                parts.append(values.reshape(shape))
        return stacked(parts)

    def first_not_finite(self) -> tuple[float, int, int] | None:
        """The first such value, its row and its column."""
        for row in np.flatnonzero(~np.isfinite(self.figures.sums)):
            entries = sp.coo_matrix(self.take(np.array([row])))
            for k in np.flatnonzero(~np.isfinite(entries.data)):
                return entries.data[k], int(row), int(entries.col[k])
        return None

    def _measure(self) -> RowFigures:
        centre, device, n, values = self.centre, Device(self.number), self.shape[0], self.source.values
        starts = self.source.starts if self.is_sparse else device.upload(np.arange(n + 1) * self.n_columns, np.int64)
        out = device.empty(3 * n, FLOAT64)
        device.launch(
            "measure_rows", FLOAT64, (blocks_for(n, ROWS_PER_BLOCK),), GATHER_THREADS,
            values, values.dtype == FLOAT64, starts, n, not self.is_sparse, device.upload(centre, FLOAT64), out,
        )  # fmt: skip
        sums, scatter, spread = device.fetch(out).reshape(3, n).copy()
        with np.errstate(over="ignore", invalid="ignore"):
            return sparse_figures(sums, spread, self.n_columns) if self.is_sparse else RowFigures(sums, scatter, spread)
