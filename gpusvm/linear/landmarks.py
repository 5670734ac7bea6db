"""The Nyström map φ(x) = K(x, L)·W, where W whitens the landmarks L: WᵀK(L, L)W = I.

A linear model w on φ is the kernel expansion over L with coefficients W·w.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

import numpy as np
import scipy

from gpusvm.backends import select
from gpusvm.backends.interface import Engine
from gpusvm.backends.local.tasks import entries_of, kernel_rows, product_of
from gpusvm.backends.precision import float32_is_plausible
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix, Matrix
from gpusvm.linear.features import Preconditioner, sampled_inverse
from gpusvm.linear.long_steps import WORK_PER_CALL, awaited, checked_slices
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array, DType
from gpusvm.runtime.forks import cached_property
from gpusvm.runtime.threads import current_team
from gpusvm.training.settings import Settings

# Whitening multiplies an entry's rounding error by 1/√pivot, so weaker directions than these are dropped.
_LEAST_PIVOT = {FLOAT32: 1e-5, FLOAT64: 1e-11}
_TILE_BYTES = 1 << 24  # enough for BLAS to reach its rate
_PIVOT_RANGE = 1e-2  # pivots taken together stay this close to the largest that waits, or the factor would lose digits
_ENTRY_WORK = 100  # a kernel entry's function and its copies cost about this many multiply-adds
_EIGH_WORK = 5  # an eigendecomposition of size m takes as long as this many times m³ multiply-adds


class LandmarkMap(NamedTuple):
    kernel: KernelFunction
    landmarks: HostMatrix
    whitening: Array
    dtype: DType


def choose_landmarks(
    data: Matrix, candidates: Array, count: int, kernel: KernelFunction, settings: Settings
) -> tuple[LandmarkMap, Array]:
    """A random sample of the candidate rows, less those that the others already span, and their rows."""
    rows = np.sort(np.random.default_rng(settings.seed).choice(candidates, min(count, len(candidates)), replace=False))
    sample = HostMatrix(data.take(rows).astype(np.float64))
    dtype = FLOAT32 if float32_is_plausible(kernel, data) else FLOAT64
    if settings.precision != "auto":
        dtype = np.dtype(settings.precision)
    engine = select("cpu").open(sample, 0).engine(kernel, FLOAT64)
    everything = np.arange(len(rows))
    K = np.empty((len(rows), len(rows)))
    for part in checked_slices(len(rows), len(rows) * (sample.mean_row_length + _ENTRY_WORK)):
        K[part] = entries_of(engine, sample, everything[part], everything)
    kept, whitening = _whiten(K, _LEAST_PIVOT[dtype], kernel.may_be_indefinite)
    return LandmarkMap(kernel, HostMatrix(sample.take(kept)), np.ascontiguousarray(whitening), dtype), rows[kept]


def _whiten(K: Array, least: float, indefinite: bool) -> tuple[Array, Array]:
    largest = max(K.max(), -K.min())
    if not largest > 0:
        return np.zeros(1, np.int64), np.zeros((1, 1))
    if indefinite:
        values, vectors = awaited(lambda: np.linalg.eigh(K), _EIGH_WORK * len(K) ** 3)
        strong = np.abs(values) > least * largest
        return np.arange(len(K)), vectors[:, strong] / np.sqrt(np.abs(values[strong]))
    kept, factor = _pivoted_cholesky(K, least * largest)
    # W = R⁻¹ replaces R a block J of columns at a time: W[J, J] = R[J, J]⁻¹, and above it −W·R[:, J]·W[J, J].
    for part in checked_slices(len(kept), len(kept) ** 2):
        done = slice(part.start)
        factor[part, part] = scipy.linalg.lapack.dtrtri(factor[part, part])[0]
        factor[done, part] = -(factor[done, done] @ factor[done, part]) @ factor[part, part]
    return kept, factor


def _pivoted_cholesky(K: Array, least: float) -> tuple[Array, Array]:
    """Return the pivots above `least` and the upper triangle R with RᵀR = K[pivots, pivots].

    LAPACK takes as many candidates at once as it can factor between two looks at the clock.
    """
    at_once = max(16, WORK_PER_CALL // len(K) ** 2)
    lines = np.zeros(K.shape)
    left = K.diagonal().copy()
    kept = np.zeros(0, np.int64)
    while len(waiting := np.flatnonzero(left > least)):
        current_team().check()
        waiting = waiting[np.argsort(-left[waiting], kind="stable")]
        picked = waiting[:at_once]
        earlier = lines[: len(kept)]
        block = K[picked] - earlier[:, picked].T @ earlier if len(kept) else K[picked]
        floor = max(least, _PIVOT_RANGE * left[waiting[at_once:]].max(initial=0))
        triangle, order, found, _ = scipy.linalg.lapack.dpstrf(block[:, picked], tol=floor)
        pivots = order[:found] - 1
        new = lines[len(kept) : len(kept) + found]
        new[:, picked[order - 1]] = np.triu(triangle[:found])
        if found and len(rest := waiting[at_once:]):
            new[:, rest] = scipy.linalg.solve_triangular(triangle[:found, :found], block[pivots][:, rest], trans="T")
        left -= np.einsum("kn,kn->n", new, new)
        left[picked[pivots] if found and floor > least else picked] = 0
        kept = np.append(kept, picked[pivots])
    return kept, lines[: len(kept)].take(kept, axis=1)


class Mapper:
    """Computes with K(X, L) a tile of X at a time, on a backend."""

    def __init__(self, engine: Engine, landmark_map: LandmarkMap) -> None:
        self._engine = engine
        self._landmarks = landmark_map.landmarks
        self._term = landmark_map.kernel.kind.term
        self._all = np.arange(self._landmarks.shape[0])
        self._entry_work = self._landmarks.mean_row_length + _ENTRY_WORK
        self.whitening = landmark_map.whitening

    @cached_property
    def _rounded_whitening(self) -> Array:
        return self.whitening.astype(self._engine.dtype, copy=False)

    def _tiles(
        self, data: Matrix, rows: Array, most: int, work_per_entry: float
    ) -> Iterator[tuple[slice, Matrix, Array]]:
        """Yield parts of at most `most` of the rows, each with a matrix that holds it and its numbers there."""
        work = 0 if self._engine.remote else len(self._all) * work_per_entry
        for part in checked_slices(len(rows), max(work, WORK_PER_CALL / most)):
            yield part, *data.tile(rows[part], self._landmarks, isinstance(data, HostMatrix), self._term)

    def _entries(self, data: Matrix, rows: Array, columns: int) -> Iterator[tuple[slice, Array]]:
        """Yield parts of the rows with their K(L, X), which the caller multiplies by so many columns."""
        engine = self._engine
        entries = max(engine.tuning.batch_entries, 0 if engine.remote else _TILE_BYTES // engine.dtype.itemsize)
        batches = np.array_split(self._all, -(-len(self._all) // engine.batch_rows))
        most = max(
            1, min(engine.batch_rows, entries // len(batches[0]), 4 * WORK_PER_CALL // (len(self._all) * columns))
        )
        for part, tile, numbers in self._tiles(data, rows, most, self._entry_work):
            lines = (kernel_rows(engine, tile, numbers, batch, self._landmarks)[:, : len(numbers)] for batch in batches)
            yield part, next(lines) if len(batches) == 1 else np.concatenate([batch.copy() for batch in lines])

    def mapped(self, data: Matrix, rows: Array) -> Array:
        out = np.empty((len(rows), self.whitening.shape[1]), self._engine.dtype)
        for part, entries in self._entries(data, rows, out.shape[1]):
            np.matmul(entries.T, self._rounded_whitening, out=out[part])
        return out

    def both_products(self, data: Matrix, coef: Array, beta: Array) -> tuple[Array, Array]:
        """Return K(X, L)·coef and φ(X)ᵀβ for each line of coef and β, from one pass over the kernel entries."""
        z = np.empty(beta.shape)
        totals = np.zeros(coef.shape)
        for part, entries in self._entries(data, np.arange(data.shape[0]), 2 * len(coef)):
            z[:, part] = coef @ entries
            totals += beta[:, part] @ entries.T
        return z, totals @ self.whitening

    def dot(self, data: Matrix, rows: Array, w: Array) -> Array:
        coef = (self.whitening @ w)[:, None]
        z = np.empty(len(rows))
        for part, tile, numbers in self._tiles(data, rows, self._engine.batch_rows, self._entry_work):
            z[part] = product_of(self._engine, tile, numbers, self._landmarks, self._all, coef)[0]
        return z

    def transposed_dot(self, data: Matrix, rows: Array, u: Array) -> Array:
        total = np.zeros(len(self._all))
        for part, tile, numbers in self._tiles(data, rows, self._engine.batch_rows, self._entry_work):
            total += product_of(self._engine, self._landmarks, self._all, tile, numbers, u[part, None])[0]
        return total @ self.whitening


@contextmanager
def mapper_for(landmark_map: LandmarkMap, settings: Settings) -> Iterator[Mapper]:
    with closing(select(settings.device, settings.max_device_memory).open(landmark_map.landmarks, 0)) as workspace:
        mapper = Mapper(workspace.engine(landmark_map.kernel, landmark_map.dtype), landmark_map)
        try:
            yield mapper
        finally:
            del mapper._engine  # so that closing frees its device memory too


class UnmappedFeatures:
    """φ(X) without storing it: the weight vector is whitened instead, and every product is a fused one."""

    def __init__(self, mapper: Mapper, data: Matrix, constant: float) -> None:
        self._mapper = mapper
        self._data = data
        self._constant = constant
        self.n_rows = data.shape[0]
        self.width = mapper.whitening.shape[1] + 1
        self.column_norms = np.zeros(self.width)  # the last check of a low-rank fit allows for rounding instead

    def _dot(self, rows: Array, w: Array) -> Array:
        return self._mapper.dot(self._data, rows, w[:-1]) + self._constant * w[-1]

    def dot(self, w: Array) -> Array:
        return self._dot(np.arange(self.n_rows), w)

    def transposed_dot(self, rows: Array, u: Array) -> Array:
        return np.append(self._mapper.transposed_dot(self._data, rows, u), self._constant * u.sum())

    def curved(self, rows: Array, curvature: Array, direction: Array) -> Array:
        return self.transposed_dot(rows, curvature * self._dot(rows, direction))

    def preconditioner(self, rows: Array, curvature: Array) -> Preconditioner:
        return sampled_inverse(
            lambda some: self._mapper.mapped(self._data, some), self.width, self._constant, rows, curvature
        )
