"""Makes a `Matrix` of the caller's X, which may lie on the host or on a GPU."""

from __future__ import annotations

import sys
from typing import Any, TypeVar

import numpy as np

from gpusvm import thresholds
from gpusvm.data.inputs import as_floats, not_finite, require_finite
from gpusvm.data.kernel_function import Kernel
from gpusvm.data.matrix import HostMatrix, Matrix, dense
from gpusvm.data.precomputed import PrecomputedMatrix

_CUDA_DLPACK_DEVICES = (2, 13)  # device memory and managed memory
_Data = TypeVar("_Data", bound=Matrix)


def is_on_device(array: Any) -> bool:
    if isinstance(array, np.ndarray):
        return False
    sparse = sys.modules.get("cupyx.scipy.sparse")
    if sparse is not None and sparse.issparse(array):
        return True
    if hasattr(array, "__dlpack_device__"):
        return array.__dlpack_device__()[0] in _CUDA_DLPACK_DEVICES
    return hasattr(array, "__cuda_array_interface__")


def indexable(array: Any) -> Any:
    """Neither DLPack nor the CUDA array interface promises a shape or indexing, so such an array becomes CuPy's."""
    if not is_on_device(array):
        return array
    from gpusvm.backends.cuda.device_matrix import as_cupy

    return as_cupy(array)


def shape_of(array: Any) -> tuple[int, ...]:
    return indexable(array).shape if is_on_device(array) else np.shape(array)


def on_host(array: Any) -> Any:
    if not is_on_device(array):
        return array
    from gpusvm.backends.cuda.device_matrix import to_host

    return to_host(array)


def as_kernel_matrix(X: Any) -> Matrix:
    """Check that X is a square matrix of kernel entries, and wrap it."""
    entries = dense(as_floats(on_host(X)))
    if entries.shape[0] != entries.shape[1]:
        raise ValueError(
            f"Precomputed matrix must be a square matrix. Input is a {entries.shape[0]}x{entries.shape[1]} matrix."
        )
    return PrecomputedMatrix(entries)


def laid_out_for(backend: object, data: _Data, kernel: Kernel) -> _Data | HostMatrix:
    """A matrix is made in the CPU's layout. A backend to which stored entries are dearer names its own threshold.

    The linear kernel keeps the CPU's, since the host does most of its work.
    """
    sparse_up_to = getattr(backend, "sparse_up_to", None)
    if sparse_up_to is None or kernel.has_features or not (isinstance(data, HostMatrix) and data.is_sparse):
        return data
    is_full = data.mean_row_length > sparse_up_to * data.shape[1]
    fits = data.shape[0] * data.shape[1] <= thresholds.GPU_DENSE_COPY_UP_TO
    return HostMatrix(data.original, sparse=False) if is_full and fits else data


def as_matrix(X: Any, measure: bool = False, keeps_narrow: bool = False) -> Matrix:
    """Check X and wrap it. Rows that lie on a GPU stay there.

    A caller that needs the rows' figures says `measure`. They show any NaN or infinity, which saves a pass over X.
    """
    if isinstance(X, Matrix):
        return X
    if is_on_device(X):
        from gpusvm.backends.cuda.device_matrix import read_in_place

        if (matrix := read_in_place(X)) is not None:
            if (found := matrix.first_not_finite()) is not None:
                raise not_finite("X", *found)
            return matrix
    host = HostMatrix(as_floats(on_host(X), keeps_narrow))
    with np.errstate(over="ignore", invalid="ignore"):
        if not (measure and np.isfinite(host.figures.sums).all()):
            require_finite(host.original, "X")
    return host
