"""A kernel matrix that is stored whole: a `Gram` whose engine reads the entries where they lie."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from gpusvm import thresholds
from gpusvm.backends.cpu.engine import HostEngine
from gpusvm.backends.cpu.tuning import tuning_for
from gpusvm.backends.interface import Engine
from gpusvm.backends.local.gram import LocalGram
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix, Matrix
from gpusvm.data.precomputed import PrecomputedMatrix
from gpusvm.runtime.arrays import Array, DType, read_only, spread_sample
from gpusvm.runtime.blas import serial_blas
from gpusvm.runtime.forks import cached_property
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import claim, item, store
from gpusvm.runtime.threads import current_team, share_items

_READ_COST = 1.0  # nanoseconds
_SPECTRUM_ROWS = 256  # their eigenvalues take a few milliseconds
_SPECTRUM_NOISE = 1e-5  # of the largest eigenvalue: entries that were rounded to float32 stay below it
_BAND = 1024  # columns: enough for BLAS to reach its rate
_BANDS_AT_ONCE = 8
_RUN = 4096  # targets that a thread claims at a time


class PrecomputedGram(LocalGram):
    data: PrecomputedMatrix

    def is_definite(self, rows: Array) -> bool:
        if len(rows) < 2:
            return True
        sample = rows[spread_sample(len(rows), _SPECTRUM_ROWS)]
        spectrum = np.linalg.eigvalsh(self.entries(sample, sample))
        return bool(spectrum[0] >= -_SPECTRUM_NOISE * abs(spectrum[-1]))

    def products(
        self, targets: Array, target_starts: Array, sources: Array, source_starts: Array, coef: Array, dtype: DType
    ) -> Array:
        """A matrix that is not quite symmetric is read as a prediction reads it."""
        if not self.data.asymmetry:
            return super().products(targets, target_starts, sources, source_starts, coef, dtype)
        columns = np.ascontiguousarray(coef.T)
        return np.array([self.data.row_products(targets, target_starts, sources, source_starts, c) for c in columns])


class WideGram(LocalGram):
    """The linear kernel on a few very long rows. XXᵀ is small, so BLAS computes it once, from X as it lies."""

    data: HostMatrix

    @staticmethod
    def suits(kernel: KernelFunction, data: Matrix, cache_bytes: int) -> bool:
        n = data.shape[0]
        is_wide = not data.is_sparse and data.n_columns >= max(thresholds.WIDE_FROM * n, _BAND)
        return kernel.kind.has_features and is_wide and 8 * n * n * (_BANDS_AT_ONCE + 1) <= cache_bytes

    @cached_property
    def _matrix(self) -> Array:
        """Threads take bands of columns, whose products are added in order."""
        X = self.data.values
        total = np.zeros((len(X), len(X)))
        products = np.empty((_BANDS_AT_ONCE, *total.shape))

        def multiply(first: int, number: int) -> None:
            band = X[:, first + number * _BAND :][:, :_BAND].astype(np.float64, copy=False)
            np.matmul(band, band.T, out=products[number])

        with serial_blas():
            for first in range(0, X.shape[1], _BAND * _BANDS_AT_ONCE):
                current_team().for_each(partial(multiply, first), range(_BANDS_AT_ONCE))
                total += products.sum(axis=0)
        return read_only(total)

    def _new_engine(self, dtype: DType) -> Engine:
        return PrecomputedEngine(self._matrix, dtype)


class PrecomputedEngine(HostEngine):
    """Operands are plain row numbers. The matrix is taken to be symmetric, and read along its rows."""

    batch_rows = 65536
    reads_to_repay = math.inf

    def __init__(self, entries: Array, dtype: DType) -> None:
        super().__init__(dtype)
        self.tuning = tuning_for(False, thresholds.CPU_READ_COST)
        self._entries = entries

    def pack_targets(self, data: Matrix, rows: Array, keep: bool = False) -> Array:
        return np.ascontiguousarray(rows)

    pack_sources = pack_targets

    def fill(
        self, targets: Array, sources: Array, tasks: Array, out_rows: Array, out: Array, is_square: bool = False
    ) -> None:
        _copy_entries(self._entries, targets, sources, tasks, out_rows, out)

    def contract(self, targets: Array, sources: Array, tasks: Array, coef: Array, out: Array) -> None:
        for first, stop, low, high, at, stride in tasks.tolist():
            operands = self._entries, targets[first:stop], sources[low:high], coef[low:high], out[at:], stride
            share_items(
                lambda queue, operands=operands: _add_products(*operands, queue),  # type: ignore[misc]
                -(-(stop - first) // _RUN),
                _READ_COST * (stop - first) * (high - low),
            )


@compiled
def _copy_entries(entries: Array, targets: Array, sources: Array, tasks: Array, out_rows: Array, out: Array) -> None:
    for task in range(len(tasks)):
        first, stop, low, high, at, stride = tasks[task]
        for j in range(low, high):
            row = sources[j] * entries.shape[1]
            place = at + out_rows[j] * stride - first
            for i in range(first, stop):
                store(out, place + i, item(entries, row + item(targets, i)))


@compiled
def _add_products(
    entries: Array, targets: Array, sources: Array, coef: Array, out: Array, stride: int, queue: Array
) -> None:
    while True:
        run = claim(queue, 0)
        if run >= queue[1]:
            return
        for j in range(len(sources)):
            row = sources[j] * entries.shape[1]
            for column in range(coef.shape[1]):
                weight = coef[j, column]
                place = column * stride
                if weight != 0:
                    for i in range(run * _RUN, min((run + 1) * _RUN, len(targets))):
                        store(
                            out,
                            place + i,
                            item(out, place + i) + weight * item(entries, row + item(targets, i)),
                        )
