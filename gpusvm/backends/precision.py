"""How much rounding error is tolerated, and what can be said of it before any kernel entry is computed."""

from __future__ import annotations

import math
from typing import Any

from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, DType

PRECISIONS = ("auto", "float32", "float64")
TRUSTED_ERROR = 0.2  # of tol: predictions are made in float32 if it is right to within this

# γ(‖x‖² + ‖z‖² − 2x·z) loses γ‖x‖² roundings. Differences of rounded entries lose its square root.
_EXPANSION_LIMIT_32 = 256.0
_EXPANSION_LIMIT_64 = 1e4
_DIFFERENCE_LIMIT_32 = 1e6
_FLOAT32_RANGE = 1e-12, 1e12  # leaves room to square a value


def _norms_over_bandwidth(kernel: KernelFunction, data: Matrix) -> float:
    return kernel.gamma * float(data.rounding_risk(kernel).max(initial=0)) if kernel.kind.of_distance else 0.0


def needs_differences(kernel: KernelFunction, data: Matrix, dtype: DType) -> bool:
    """Whether distances are summed from their gaps. That is slower than the terms only for products and sparse rows."""
    if kernel.kind.of_distance and not (kernel.kind.term.squares or data.is_sparse):
        return True
    limit = _EXPANSION_LIMIT_32 if dtype == FLOAT32 else _EXPANSION_LIMIT_64
    return _norms_over_bandwidth(kernel, data) > limit


def entry_roundings(kernel: KernelFunction, data: Matrix, risk: Any = None, extra: float = 0) -> Any:
    """How far a kernel entry can be off, in roundings of the largest that it could be.

    It holds among rows whose `rounding_risk` is at most `risk`; by default, among all rows in float64. The errors of
    a sum of d terms are taken to grow as √d (Higham and Mary, 2019). `extra` is a backend's `extra_roundings`.
    """
    if kernel.kind.is_given:
        return 1.0
    if risk is None:
        risk = data.rounding_risk(kernel).max(initial=0)
        if kernel.kind.term.squares and needs_differences(kernel, data, FLOAT64):
            risk = _EXPANSION_LIMIT_64 / kernel.gamma
    return (2 + extra + math.sqrt(data.mean_row_length)) * kernel.kind.amplification(kernel, risk)


def float32_is_plausible(kernel: KernelFunction, data: Matrix) -> bool:
    kind = kernel.kind
    if kind.is_given:
        return False  # entries are read, not computed: rounding them would save nothing
    limit = _DIFFERENCE_LIMIT_32 if kind.term.squares and not data.is_sparse else _EXPANSION_LIMIT_32
    if _norms_over_bandwidth(kernel, data) > limit:
        return False
    low, high = _FLOAT32_RANGE
    norms = data.rounding_risk(kernel)
    sizes = [norms.max(initial=0), data.magnitudes(kernel).max(initial=0)]
    if kind.is_ratio:
        sizes.append(norms.min(initial=1, where=norms > 0))
    return all(low < size < high for size in sizes)
