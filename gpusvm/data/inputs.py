"""Checks and conversions of the caller's data on the host. Nothing here changes what it is given."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusvm.runtime.arrays import Array, Rows
from gpusvm.runtime.sparse import column_outside, require_row_pointers

MAX_CLASSES = 4096
NARROW = np.bool_, np.uint8, np.int8, np.uint16, np.int16, np.float16  # float32 holds them exactly


def float_rows(X: Any, first_row: int = 0) -> Rows:
    """A finite float32 or float64 array or canonical CSR matrix, copied only if it is not one yet."""
    rows = as_floats(X)
    require_finite(rows, "X", first_row)
    return rows


def as_floats(X: Any, keeps_narrow: bool = False) -> Rows:
    """Like `float_rows`, but the values are not checked.

    With `keeps_narrow`, dense rows of a NARROW dtype stay as they are, and sparse ones become float32.
    """
    if getattr(X, "format", None) == "csc":
        X.check_format()
    rows: Rows = X.tocsr() if sp.issparse(X) else np.asarray(X)
    if rows.ndim != 2:
        raise ValueError(f"X must have two dimensions, one row for each sample, but its shape is {rows.shape}")
    if keeps_narrow and rows.dtype in NARROW:
        rows = rows.astype(np.float32) if sp.issparse(rows) else rows
    elif rows.dtype not in (np.float32, np.float64):
        rows = rows.astype(np.float64)
    if sp.issparse(rows):
        _require_valid_indices(rows)
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
    return rows


def _require_valid_indices(rows: Rows) -> None:
    """SciPy does not check a matrix that was put together by hand, and the compiled loops trust it."""
    require_row_pointers(rows.indptr, rows.shape[0], min(len(rows.data), len(rows.indices)))
    indices = rows.indices[: rows.nnz]
    if rows.nnz and not 0 <= indices.min() <= indices.max() < rows.shape[1]:
        raise column_outside(rows.shape[1])


def require_finite(array: Rows, name: str, first_row: int = 0) -> None:
    values = array.data if sp.issparse(array) else array
    if values.dtype.kind in "biu":
        return
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values.sum()) or np.isfinite(values).all():
            return
    first = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
    place = (array.indptr.searchsorted(first[0], "right") - 1, array.indices[first]) if sp.issparse(array) else first
    raise not_finite(name, values[first], place[0] + first_row, *place[1:])


def not_finite(name: str, value: float, row: Any, column: Any = None) -> ValueError:
    place = f"row {row}" if column is None else f"row {row}, column {column}"
    kind = "NaN" if np.isnan(value) else "infinity"
    return ValueError(f"Input {name} contains {kind} at {place} (counted from 0): remove or impute it")


def sample_weights(weights: Any, n_rows: int) -> Array:
    if weights is None:
        return np.ones(n_rows)
    weights = np.asarray(weights, np.float64)
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n_rows} rows")
    require_finite(weights, "sample_weight")
    if weights.min() < 0:
        raise ValueError(f"sample_weight is negative at row {weights.argmin()}: use 0 to leave a row out")
    if not weights.any():
        raise ValueError("every sample weight is zero: at least one weight must be positive")
    return weights


def require_class_count(count: int) -> None:
    if count < 2:
        raise ValueError(f"The number of classes has to be greater than one; got {count} class")
    if count > MAX_CLASSES:
        raise ValueError(
            f"the labels hold {count:,} classes, and the limit is {MAX_CLASSES:,}: "
            "are they row ids, or the targets of a regression?"
        )


def missing_in(labels: Array) -> Array:
    """Mark None, NaN and pandas's NA. The last two are not known to equal themselves."""
    if labels.dtype.kind != "O":
        return labels != labels
    return np.frompyfunc(
        lambda label: label is None or not isinstance(same := label == label, bool | np.bool_) or not same, 1, 1
    )(labels).astype(bool)
