"""A kernel matrix that the user computed, which may not be quite symmetric."""

from __future__ import annotations

import numpy as np

from gpusvm.data.inputs import require_finite
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix, Matrix
from gpusvm.runtime.arrays import Array, read_only, run_numbers
from gpusvm.runtime.blas import serial_blas
from gpusvm.runtime.forks import cached_property
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import claim, item
from gpusvm.runtime.threads import share_items

_FAR_FROM_SYMMETRIC = 0.1  # ‖K − Kᵀ‖ / ‖K‖: noise in the entries stays far below, and a triangle gives about 1.4
_ROUNDINGS = 64  # of the largest entry, by which two ways to compute an entry can differ
_LEAST_NOISE = 1e-10  # of the diagonal: float64 entries from expanded distances lose several digits
_SQUARE = 64  # the side of the squares that are compared with their mirror images, both in the first cache


class PrecomputedMatrix(HostMatrix):
    """Row i holds K(xᵢ, each training row), and a prediction for row i reads it that way.

    The solver takes `values` to be symmetric, and can go round in circles if it is not. So where K differs from its
    transpose by more than rounding, `values` is their mean. The difference counts as an error of the gradient, which a
    fresh gradient from `row_products` mends.
    """

    def __init__(self, entries: Array) -> None:
        super().__init__(entries, sparse=False)
        self._entries = self.values
        n = len(entries)
        bands = np.zeros((-(-n // _SQUARE), 4))
        share_items(lambda queue: _compare_with_transpose(self._entries, bands, queue), len(bands), 1.0 * n * n)
        self.asymmetry, largest = bands[:, :2].max(axis=0).tolist()
        skew, whole = bands[:, 2:].sum(axis=0).tolist()
        if not np.isfinite(whole):  # any NaN or infinity shows here, which saves a pass over the matrix
            require_finite(entries, "X")
        if skew > _FAR_FROM_SYMMETRIC**2 * whole:
            raise ValueError(self._complaint(int(bands[:, 0].argmax()) * _SQUARE))
        if self.asymmetry > _ROUNDINGS * np.finfo(entries.dtype).eps * largest:
            mean = self._entries + self._entries.T
            mean /= 2
            self.values = read_only(np.ascontiguousarray(mean))

    _find_repeats = Matrix._find_repeats

    def _complaint(self, first_row: int) -> str:
        band = slice(first_row, first_row + _SQUARE)
        gaps = np.abs(self._entries[band] - self._entries[:, band].T)
        row, column = divmod(int(gaps.argmax()), gaps.shape[1])
        row += first_row
        return (
            f"a kernel matrix must be symmetric, but K[{row}, {column}] is {self._entries[row, column]:g} and "
            f"K[{column}, {row}] is {self._entries[column, row]:g}: fill both triangles, or pass (K + K.T) / 2"
        )

    @cached_property
    def is_definite(self) -> bool:
        """Whether Cholesky's factorisation of K + δI exists, where δ allows for the rounding of the entries."""
        from scipy.linalg.lapack import dpotrf

        n = len(self.values)
        shifted = np.array(self.values, np.float64)
        noise = max(_ROUNDINGS / 4 * np.sqrt(n) * np.finfo(self._entries.dtype).eps, _LEAST_NOISE)
        shifted.flat[:: n + 1] += noise * (np.abs(shifted.diagonal()).max() or 1)
        with serial_blas():
            return not dpotrf(shifted.T, clean=False, overwrite_a=True)[1]

    def magnitudes(self, kernel: KernelFunction) -> Array:
        return np.abs(self.values.diagonal()).astype(np.float64)

    def rounding_risk(self, kernel: KernelFunction) -> Array:
        return self.magnitudes(kernel)

    def row_products(
        self, targets: Array, target_starts: Array, sources: Array, source_starts: Array, coef: Array
    ) -> Array:
        """K[a run of targets, its run of sources]·coef for all runs, read as a prediction reads it."""
        sums = np.empty(len(targets))
        runs = run_numbers(target_starts)
        share_items(
            lambda queue: _sum_along_rows(self._entries, targets, runs, sources, source_starts, coef, sums, queue),
            len(targets),
            2.0 * float(np.diff(target_starts) @ np.diff(source_starts)),
        )
        return sums


@compiled
def _compare_with_transpose(entries: Array, bands: Array, queue: Array) -> None:
    """For each band of rows, up to the diagonal: the largest |Kᵢⱼ − Kⱼᵢ| and |Kᵢⱼ|, and the sums of their squares."""
    n = len(entries)
    while True:
        band = claim(queue, 0)
        if band >= queue[1]:
            return
        widest = largest = skew = whole = 0.0
        for left in range(0, (band + 1) * _SQUARE, _SQUARE):
            for i in range(band * _SQUARE, min((band + 1) * _SQUARE, n)):
                for j in range(left, min(left + _SQUARE, i + 1)):
                    below = np.float64(item(entries, i * n + j))
                    above = np.float64(item(entries, j * n + i))
                    widest = max(widest, abs(below - above))
                    largest = max(largest, abs(below))
                    skew += 2 * (below - above) ** 2
                    whole += below**2 + above**2
        bands[band, 0] = widest
        bands[band, 1] = largest
        bands[band, 2] = skew
        bands[band, 3] = whole


@compiled
def _sum_along_rows(
    entries: Array, targets: Array, runs: Array, sources: Array, source_starts: Array, coef: Array, sums: Array,
    queue: Array,
) -> None:  # fmt: skip
    while True:
        k = claim(queue, 0)
        if k >= queue[1]:
            return
        # One class's terms come first, so the partial sums dwarf the total. What each addition loses is summed apart.
        total = lost = 0.0
        for j in range(source_starts[runs[k]], source_starts[runs[k] + 1]):
            term = item(coef, j) * item(entries, targets[k] * len(entries) + item(sources, j))
            new = total + term
            added = new - total
            lost += (total - (new - added)) + (term - added)
            total = new
        sums[k] = total + lost
