"""A data set as the backends see it: its rows on request, and a few figures for each row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gpusvm import thresholds
from gpusvm.data.kernel_function import KernelFunction, Term
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array, DType, Rows, read_only, sizes_of, spread_sample
from gpusvm.runtime.forks import cached_property
from gpusvm.runtime.jit import compiled, compiled_sums
from gpusvm.runtime.simd import item
from gpusvm.runtime.threads import current_team

SAMPLE_ROWS = 256
_FEWEST_SAMPLE_ROWS = 16  # of very wide data: their mean adds a sixteenth to the squared distances from it
_ENTRIES_PER_THREAD = 1 << 20
_COPIED_PER_THREAD = 1 << 18  # entries: a tenth of a millisecond, which repays waking a thread
_NARROW = 1 << 16
_DISTANCE_ROWS = 1024  # give a mean distance to a few percent
_PARTNERS = 2  # of each of them

Origin = tuple[Array, Array]  # some columns in rising order, and a value for each


@dataclass(frozen=True)
class RowFigures:
    sums: Array
    scatter: Array  # Σₖ (xₖ − the row's mean)²
    spread: Array  # ‖x − centre‖²
    negatives: Array  # Σₖ max(−xₖ, 0)


class Matrix(ABC):
    """Rows that may lie on the host, on a device or across a cluster."""

    shape: tuple[int, int]
    is_sparse: bool  # the layout that the engines work in, whatever the caller passed
    n_columns: int  # the width of that layout
    row_lengths: Array  # stored entries of each sparse row
    origin: Origin | None = None  # what was taken off the rows of `uncentred` to make these
    uncentred: Matrix | None = None
    along_origin: Array | None = None  # each row's dot product with the origin, if it was found where the rows lie
    asymmetry = 0.0  # of a precomputed matrix, the largest |Kᵢⱼ − Kⱼᵢ|

    @abstractmethod
    def take(self, rows: Array) -> Rows:
        """A host copy of these rows, in the caller's format."""

    @abstractmethod
    def _measure(self) -> RowFigures: ...

    def tile(self, rows: Array, like: HostMatrix, readable: bool, term: Term) -> tuple[Matrix, Array]:
        """These rows in another matrix's layout, and their numbers there. They are copied only if they have another
        layout, or lie where the engine cannot read them.
        """
        if readable and like.used_columns is None and self._lies_as(like.is_sparse):
            return self, rows
        return HostMatrix(self.take(rows), like=like, term=term), np.arange(len(rows))

    def _lies_as(self, sparse: bool) -> bool:
        return self.is_sparse == sparse

    @contextmanager
    def centred(self, origin: Origin) -> Iterator[Matrix]:
        """A float64 copy with the origin taken off."""
        copy = HostMatrix(moved_to(origin, on_host(self).original))
        copy.origin = origin
        copy.uncentred = self
        yield copy

    @cached_property
    def figures(self) -> RowFigures:
        return self._measure()

    @cached_property
    def sample(self) -> Rows:
        """Some rows of dense data. They are kept, since they may have come from a device or a cluster."""
        return self.take(_sample_of(self.shape))

    @cached_property
    def centre(self) -> Array:
        """A point amid dense data. Distances are taken from it, so that an offset costs no digits."""
        if self.is_sparse:
            return np.zeros(0)
        return dense(self.sample).mean(axis=0, dtype=np.float64)

    @cached_property
    def square_norms(self) -> Array:
        with np.errstate(over="ignore"):
            return self.figures.scatter + self.figures.sums**2 / self.shape[1]

    @cached_property
    def mean_row_length(self) -> float:
        return float(self.row_lengths.mean()) if self.is_sparse else self.n_columns

    @cached_property
    def repeats(self) -> tuple[Array, Array]:
        """Rows that are known to equal an earlier one, and the earliest such row for each."""
        return self._find_repeats()

    def _find_repeats(self) -> tuple[Array, Array]:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)

    def checksum(self, first_row: int = 0) -> int:
        """A sum of hashes of the non-zeros and their places, which no layout or cut into shards changes."""
        total = 0
        step = 1 + int(_ENTRIES_PER_THREAD / (self.mean_row_length + 1))
        for first in range(0, self.shape[0], step):
            entries = sp.coo_array(self.take(np.arange(first, min(first + step, self.shape[0]))))
            places = (entries.row.astype(np.uint64) + np.uint64(first_row + first)) << 32 | entries.col.astype(
                np.uint64
            )
            hashes = _mixed(_mixed(places) + entries.data.astype(np.float64).view(np.uint64))
            total += int(hashes[entries.data != 0].sum())
        return total % 2**64

    def variance(self, rows: Array | slice = slice(None)) -> float:
        """The variance of all entries of these rows."""
        means = self.figures.sums[rows] / self.shape[1]
        with np.errstate(over="ignore", invalid="ignore"):
            return float(self.figures.scatter[rows].mean() / self.shape[1] + means.var())

    def magnitudes(self, kernel: KernelFunction) -> Array:
        return kernel.magnitudes(self._norms(kernel.kind.term))

    def _norms(self, term: Term) -> Array:
        return self.square_norms if term.squares else self.figures.sums + 2 * self.figures.negatives

    def rounding_risk(self, kernel: KernelFunction) -> Array:
        """Larger for the rows whose kernel entries carry more rounding error: a bound on the norm in an engine."""
        term = kernel.kind.term
        if not kernel.kind.ignores_shifts or (self.is_sparse and not term.squares):
            return self._norms(term)
        return self.figures.spread if term.squares else np.sqrt(self.shape[1] * self.figures.spread)

    def usual_distance(self, term: Term, rows: Array | slice = slice(None)) -> float:
        """The mean distance between two of these rows, from a fixed sample."""
        rows = np.arange(self.shape[0])[rows]
        sample = self.take(np.random.default_rng(0).permutation(rows[spread_sample(len(rows), _DISTANCE_ROWS)]))
        shifts = range(1, min(_PARTNERS + 1, sample.shape[0]))
        total = 0.0
        for shift in shifts:
            x, z = _aligned(sample, sample[np.roll(np.arange(sample.shape[0]), shift)])
            total += float(term.gaps(x.astype(np.float64), z).sum())
        return total / max(1, len(shifts) * sample.shape[0])

    def require_signs_for(self, kernel: KernelFunction) -> None:
        if kernel.kind.term.takes_any_sign or not self.figures.negatives.any():
            return
        row = int(np.argmax(self.figures.negatives > 0))
        entries = sp.coo_array(self.take(np.array([row])))
        first = np.argmax(entries.data < 0)
        raise ValueError(
            f"Negative values in data: the {kernel.name} kernel needs X ≥ 0, but X holds {entries.data[first]:g} at "
            f"row {row}, column {entries.col[first]} (counted from 0). Scale to [0, 1], or use kernel='laplacian'"
        )


class HostMatrix(Matrix):
    """Finite float rows in host memory, dense or canonical CSR, in whichever layout is faster for them.

    With `like`, the rows take that matrix's layout, so that `term` can be summed over the two. They are laid out when
    that is first needed, so rows that are only read a tile at a time are never copied whole. Dense rows may also be
    of 8 or 16 bits, as fingerprints and embeddings are. Those become float32 as they are laid out or taken.
    """

    values: Array
    indices: Array
    starts: Array

    def __init__(
        self, rows: Rows, like: HostMatrix | None = None, sparse: bool | None = None, renumber: bool = True,
        term: Term = Term.PRODUCT,
    ) -> None:  # fmt: skip
        self._term = term
        self._dtype = FLOAT64 if rows.dtype == FLOAT64 else FLOAT32
        self.original = rows
        self.shape = rows.shape
        self._renumbers = renumber
        if like is not None:
            self.is_sparse = like.is_sparse
            self.used_columns = like.used_columns
        elif sparse is not None:
            self.is_sparse = sparse

    # Choosing a layout costs more than a linear model's prediction, which needs none.
    @cached_property
    def is_sparse(self) -> bool:
        return _faster_as_sparse(self.original)

    @cached_property
    def used_columns(self) -> Array | None:
        rows = self.original
        is_wide = self._renumbers and sp.issparse(rows) and rows.shape[1] > max(rows.nnz, _NARROW)
        return np.unique(rows.indices) if is_wide and self.is_sparse else None

    @cached_property
    def n_columns(self) -> int:
        return self.shape[1] if self.used_columns is None else len(self.used_columns) + 1

    def __getattr__(self, name: str) -> Array:
        if name not in ("values", "indices", "starts", "row_lengths") or (name != "values" and not self.is_sparse):
            raise AttributeError(name)
        self._lay_out()
        return vars(self)[name]

    def _lay_out(self) -> None:
        if not self.is_sparse:
            rows = self.original
            is_laid_out = isinstance(rows, np.ndarray) and rows.flags.c_contiguous and rows.dtype == self._dtype
            self.values = read_only(rows if is_laid_out else dense_copy(rows, self._dtype))
            return
        working = self.original
        if not sp.issparse(working):  # SciPy has no float16
            working = sp.csr_array(
                working.astype(self._dtype) if working.dtype == np.float16 else working, dtype=self._dtype
            )
        if self.used_columns is not None:
            working = _renumbered(working, self.used_columns, self._term)
        self.values = read_only(np.ascontiguousarray(working.data))
        self.indices = read_only(np.ascontiguousarray(working.indices, np.int32))
        self.starts = working.indptr.astype(np.int64)
        self.row_lengths = sizes_of(self.starts)

    def take(self, rows: Array) -> Rows:
        stored = self.original
        if not sp.issparse(stored) and "values" in vars(self) and not self.is_sparse:
            stored = self.values
        if sp.issparse(stored) or not stored.flags.c_contiguous or len(rows) * self.shape[1] <= _ENTRIES_PER_THREAD:
            return stored[rows].astype(self._dtype, copy=False)
        taken = np.empty((len(rows), self.shape[1]), stored.dtype)
        take_rows(stored, rows, taken)
        return taken.astype(self._dtype, copy=False)

    def _lies_as(self, sparse: bool) -> bool:
        as_given = sp.issparse(self.original) == sparse and (sparse or self.original.flags.c_contiguous)
        as_given &= self.original.dtype == self._dtype
        return self.is_sparse == sparse and self.used_columns is None and (as_given or "values" in vars(self))

    def _find_repeats(self) -> tuple[Array, Array]:
        """Equal rows have equal keys; the rows whose keys agree are then compared."""
        rows = self.values
        keys = self.figures.spread
        if self.is_sparse:
            rows = sp.csr_array((self.values, self.indices, self.starts), (self.shape[0], self.n_columns))
            keys = np.empty(self.shape[0])
            self._for_runs_of_rows(
                _project_sparse, self.indices, self.starts, np.random.default_rng(0).random(self.n_columns), keys
            )
        if np.diff(np.sort(keys)).all():  # the usual case, and several times quicker than finding where they lie
            return super()._find_repeats()
        earliest = _earliest_equal(keys)
        later = np.flatnonzero(earliest != np.arange(len(keys)))
        first = earliest[later]
        equal = np.empty(len(later), bool)
        step = self._rows_per_thread

        def compare(at: int) -> None:
            equal[at : at + step] = (rows[later[at : at + step]] != rows[first[at : at + step]]).sum(axis=1) == 0

        current_team().for_each(compare, range(0, len(later), step))
        return later[equal], first[equal]

    @property
    def _rows_per_thread(self) -> int:
        return max(1, int(_ENTRIES_PER_THREAD / (self.mean_row_length + 1)))

    def _for_runs_of_rows(self, loop: Callable[..., None], *arrays: Array) -> None:
        """Call loop(values, *arrays, first row, stop) on all cores."""
        values = self.values
        n = self.shape[0]
        step = self._rows_per_thread
        current_team().for_each(lambda first: loop(values, *arrays, first, min(first + step, n)), range(0, n, step))

    def _measure(self) -> RowFigures:
        figures = np.empty((4, self.shape[0]))
        if not self.is_sparse:
            self._for_runs_of_rows(_measure_dense, self.centre, figures)
            return RowFigures(*figures)
        self._for_runs_of_rows(_measure_sparse, self.starts, figures)
        with np.errstate(over="ignore", invalid="ignore"):
            return sparse_figures(figures[0], figures[2], figures[3], self.shape[1])


def take_rows(values: Array, rows: Array, out: Array) -> None:
    """out[:] = values[rows], on all cores."""
    step = 1 + _COPIED_PER_THREAD // values.shape[1]
    current_team().for_each(
        lambda at: values.take(rows[at : at + step], 0, out[at : at + step], "clip"), range(0, len(rows), step)
    )


def dense_copy(rows: Rows, dtype: DType, point: Array | None = None) -> Array:
    """A copy in C order, made on all cores. A point may be taken off each row."""
    copy = np.empty(rows.shape, dtype)
    step = 1 + _COPIED_PER_THREAD // max(1, rows.shape[1])

    def fill(first: int) -> None:
        copy[first : first + step] = dense(rows[first : first + step] if step < len(copy) else rows)
        if point is not None:
            copy[first : first + step] -= point

    current_team().for_each(fill, range(0, len(copy), step))
    return copy


def on_host(data: Matrix) -> HostMatrix:
    return data if isinstance(data, HostMatrix) else HostMatrix(data.take(np.arange(data.shape[0])))


def dense(rows: Rows) -> Array:
    return rows if isinstance(rows, np.ndarray) else rows.toarray()


def moved_to(origin: Origin | None, rows: Rows) -> Rows:
    """The rows as seen from the origin."""
    if origin is None:
        return rows
    columns, values = origin
    n = rows.shape[0]
    if not sp.issparse(rows):
        point = np.zeros(rows.shape[1])
        point[columns] = values
        return dense_copy(rows, FLOAT64, point)
    return rows - type(rows)((np.tile(values, n), np.tile(columns, n), np.arange(n + 1) * len(columns)), rows.shape)


def sparse_figures(sums: Array, squares: Array, negatives: Array, n_features: int) -> RowFigures:
    return RowFigures(sums, np.maximum(squares - sums**2 / n_features, 0), squares, negatives)


def _sample_of(shape: tuple[int, int]) -> Array:
    """Some rows of dense data, and fewer if they are very long."""
    return spread_sample(shape[0], min(SAMPLE_ROWS, max(_FEWEST_SAMPLE_ROWS, _ENTRIES_PER_THREAD // shape[1])))


def _faster_as_sparse(rows: Rows) -> bool:
    """Narrow or small dense data stays dense, since dense rows can be centred."""
    entries = rows.shape[0] * rows.shape[1]
    if sp.issparse(rows):
        return rows.nnz <= entries * thresholds.SPARSE_UP_TO
    if rows.shape[1] < 32 or entries < _NARROW:
        return False
    sample = rows[_sample_of(rows.shape)]
    return bool(np.count_nonzero(sample) < thresholds.DENSE_DOWN_TO * sample.size)


def _aligned(A: Rows, B: Rows) -> tuple[Array, Array]:
    """The entries of two matrices of one shape, at the places where either has one."""
    if not sp.issparse(A):
        return A, B
    both = (A + 1j * B).data
    return both.real, both.imag


def _earliest_equal(keys: Array) -> Array:
    """The first position of each key. `np.unique` would find it with a stable sort, which is several times slower."""
    order = keys.argsort()
    ordered = keys[order]
    runs = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    earliest = np.empty_like(order)
    earliest[order] = np.minimum.reduceat(order, runs).repeat(np.diff(runs, append=len(keys)))
    return earliest


def _mixed(words: Array) -> Array:
    for _ in range(2):
        words = (words ^ words >> 32) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ words >> 32


def _row_sums(values: Array, starts: Array) -> Array:
    sums = np.zeros(len(starts) - 1)
    filled = np.flatnonzero(sizes_of(starts))
    sums[filled] = np.add.reduceat(values[: starts[-1]], starts[filled])
    return sums


def _renumbered(rows: Rows, used: Array, term: Term) -> Rows:
    """Keep the used columns. One more holds a number with the norm of the rest, which is all that is needed of it."""
    columns = np.searchsorted(used, rows.indices)
    known = np.append(used, -1)[columns] == rows.indices
    shape = (rows.shape[0], len(used) + 1)
    if known.all():
        return sp.csr_array((rows.data, columns, rows.indptr), shape)
    sizes = np.where(known, 0.0, np.abs(rows.data, dtype=np.float64))
    rest = np.sqrt(_row_sums(sizes**2, rows.indptr)) if term.squares else _row_sums(sizes, rows.indptr)
    owners = np.arange(shape[0]).repeat(sizes_of(rows.indptr))[known]
    at = (np.append(owners, np.arange(shape[0])), np.append(columns[known], np.full(shape[0], len(used))))
    return sp.csr_array((np.append(rows.data[known], rest), at), shape)


@compiled_sums
def _measure_dense(values: Array, centre: Array, figures: Array, first: int, stop: int) -> None:
    d = values.shape[1]
    for row in range(first, stop):
        pivot = np.float64(item(values, row * d))  # moments about an entry of the row do not cancel
        total = squares = spread = negatives = 0.0
        for k in range(d):
            x = np.float64(item(values, row * d + k))
            total += x - pivot
            squares += (x - pivot) * (x - pivot)
            spread += (x - item(centre, k)) * (x - item(centre, k))
            negatives += -x if x < 0 else 0.0
        figures[0, row] = total + d * pivot
        figures[1, row] = squares - total * total / d
        figures[2, row] = spread
        figures[3, row] = negatives


@compiled
def _measure_sparse(values: Array, starts: Array, figures: Array, first: int, stop: int) -> None:
    for row in range(first, stop):
        total = squares = negatives = 0.0
        for k in range(item(starts, row), item(starts, row + 1)):
            x = np.float64(item(values, k))
            total += x
            squares += x * x
            negatives += -x if x < 0 else 0.0
        figures[0, row] = total
        figures[2, row] = squares
        figures[3, row] = negatives


@compiled
def _project_sparse(
    values: Array, indices: Array, starts: Array, direction: Array, out: Array, first: int, stop: int
) -> None:
    """SciPy's product would copy float32 values to float64, on one core."""
    for row in range(first, stop):
        total = 0.0
        for k in range(item(starts, row), item(starts, row + 1)):
            total += item(values, k) * item(direction, item(indices, k))
        out[row] = total
