"""Data that the caller already has on a GPU: CuPy's, or anything with DLPack or the CUDA array interface."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp
from cupy.cuda import runtime
from cupyx.scipy import sparse as device_sparse

from gpusvm.backends.cuda.contexts import on_gpu
from gpusvm.backends.cuda.device import shared_device
from gpusvm.backends.cuda.launch import blocks_for
from gpusvm.backends.cuda.operands import GATHER_THREADS, ROWS_PER_BLOCK, Packer, SourceRows
from gpusvm.data.matrix import Matrix, Origin, RowFigures, sparse_figures
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, INT32, INT64, Array, Rows, sizes_of
from gpusvm.runtime.sparse import column_outside, require_row_pointers, stacked

_ENTRIES_PER_COPY = 1 << 21
_OUTSIDE = 2  # as in kernels/gather.cu


def as_cupy(array: Any) -> Any:
    """The same memory as a CuPy array. Its own GPU is current meanwhile, or CuPy would copy it to another."""
    if isinstance(array, cupy.ndarray) or device_sparse.issparse(array):
        return array
    with on_gpu(_number_of(array)):
        return cupy.from_dlpack(array) if hasattr(array, "__dlpack_device__") else cupy.asarray(array)


def _number_of(array: Any) -> int:
    if device_sparse.issparse(array):
        return array.data.device.id
    if hasattr(array, "__dlpack_device__"):
        return array.__dlpack_device__()[1]
    address = array.__cuda_array_interface__["data"][0]  # 0 for an empty array
    return runtime.pointerGetAttributes(address).device if address else runtime.getDevice()


def to_host(array: Any) -> Any:
    with on_gpu(_number_of(array)):
        return as_cupy(array).get()


def to_device_of(array: Any, result: Array) -> Any:
    with on_gpu(_number_of(array)):
        return cupy.asarray(result, order="C")


def read_in_place(array: Any) -> DeviceMatrix | None:
    """Return None for a sparse matrix that is not canonical CSR. The host sorts it, where a bad index is safe."""
    with on_gpu(_number_of(array)):
        matrix = None if getattr(array, "format", "csr") != "csr" else DeviceMatrix(as_cupy(array))
    return matrix if matrix and matrix.is_canonical else None


class DeviceMatrix(Matrix):
    """Only a few figures for each row, and the rows that `take` names, ever reach the host."""

    def __init__(self, array: Any) -> None:
        if array.ndim != 2 or 0 in array.shape or array.shape[1] >= 2**31:
            raise ValueError(f"X must have rows and fewer than 2^31 columns, but its shape is {array.shape}")
        if array.dtype.kind not in "fiub":
            raise ValueError(f"X must hold real numbers, not {array.dtype}")
        self.shape = array.shape
        self.n_columns = array.shape[1]
        self.is_sparse = device_sparse.issparse(array)
        self.number = _number_of(array)
        self._device = shared_device(self.number)
        dtype = FLOAT32 if np.can_cast(array.dtype, FLOAT32) else FLOAT64
        self.source = SourceRows(cupy.ascontiguousarray(array.data if self.is_sparse else array, dtype).reshape(-1))
        if self.is_sparse:
            starts = array.indptr.get().astype(INT64)
            indices = array.indices
            require_row_pointers(starts, self.shape[0], min(indices.size, array.data.size))
            self.row_lengths = sizes_of(starts)
            indices = cupy.ascontiguousarray(indices, INT32 if indices.dtype == INT32 else INT64)
            self.source = SourceRows(self.source.values, indices, cupy.asarray(starts))
        *self._plain_figures, faults = self._figures_about(np.zeros(0))
        if faults.max() == _OUTSIDE:
            raise column_outside(self.n_columns)
        self.is_canonical = not faults.any()
        if self.is_sparse and indices.dtype != INT32:
            self.source = self.source._replace(indices=cupy.ascontiguousarray(indices, INT32))
            cupy.cuda.get_current_stream().synchronize()

    def take(self, rows: Array) -> Rows:
        device = self._device
        step = max(1, int(_ENTRIES_PER_COPY / (self.mean_row_length + 1)))
        packer = Packer(device, FLOAT64, np.zeros(0 if self.is_sparse else self.n_columns), step)
        parts = []
        for first in range(0, max(1, len(rows)), step):
            with device.lock:
                packed = packer.pack(self, self.source, rows[first : first + step], "taken")
                values = device.fetch(packed.values).copy()
                shape = (packed.norms.size, self.n_columns)
                if self.is_sparse:
                    indices = device.fetch(packed.indices).copy()
            parts.append(
                sp.csr_matrix((values, indices, packed.host_starts), shape) if self.is_sparse else values.reshape(shape)
            )
        return stacked(parts)

    @contextmanager
    def centred(self, origin: Origin) -> Iterator[Matrix]:
        """Dense rows are moved as they are read, with no copy. Sparse rows gain entries, so the host moves them."""
        if self.is_sparse:
            with super().centred(origin) as on_host:
                yield on_host
            return
        point = np.zeros(self.n_columns)
        point[origin[0]] = origin[1]
        moved = copy.copy(self)
        vars(moved).pop("square_norms", None)
        moved.centre = self.centre - point
        moved.source = self.source._replace(origin=point)
        moved.origin = origin
        moved.uncentred = self
        figures = moved._figures_about(moved.centre)
        moved.figures = RowFigures(*figures[:4])
        moved.along_origin = figures[4]
        yield moved

    def first_not_finite(self) -> tuple[float, int, int] | None:
        """The first value that is NaN or infinite, with its row and its column."""
        for row in np.flatnonzero(~np.isfinite(self._plain_figures[0])):
            entries = sp.coo_matrix(self.take(np.array([row])))
            for k in np.flatnonzero(~np.isfinite(entries.data)):
                return entries.data[k], int(row), int(entries.col[k])
        return None

    def _measure(self) -> RowFigures:
        if not self.is_sparse:
            return RowFigures(*self._figures_about(self.centre)[:4])
        with np.errstate(over="ignore", invalid="ignore"):
            sums, _, squares, negatives, _ = self._plain_figures
            return sparse_figures(sums, squares, negatives, self.n_columns)

    def _figures_about(self, centre: Array) -> Array:
        device = self._device
        n = self.shape[0]
        values, indices, starts, origin = self.source
        with device.lock, on_gpu(self.number):
            device.main.stream.wait_event(cupy.cuda.get_current_stream().record())  # the caller may still be writing
            out = device.scratch("taken", 6 * n, FLOAT64)
            unused = np.zeros(0, INT64)
            sparse = (indices, indices.dtype.itemsize, starts) if self.is_sparse else (unused, 0, unused)
            device.launch(
                "measure_rows", FLOAT64, (blocks_for(n, ROWS_PER_BLOCK),), GATHER_THREADS,
                values, values.dtype == FLOAT64, *sparse, n, self.n_columns,
                len(centre) > 0, centre, np.zeros_like(centre) if origin is None else origin, out,
            )  # fmt: skip
            return device.fetch(out).reshape(6, n).copy()
