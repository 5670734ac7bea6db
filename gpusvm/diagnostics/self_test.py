"""Runs every routine of a backend against plain NumPy. On a GPU that reaches every CUDA kernel, on both sides of
every size at which it changes its ways.
"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusvm.backends import select, working_gpu
from gpusvm.backends.inputs import as_matrix
from gpusvm.backends.interface import SEATS, WINNER, Blocks, Gram, Request, product
from gpusvm.data.kernel_function import COMPUTED_KERNELS, RBF, KernelFunction
from gpusvm.data.matrix import HostMatrix, dense
from gpusvm.diagnostics.throughput import Shape, generate
from gpusvm.model.predictor import Predictor
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array, DType, Rows, one_run, round_up, spread_sample
from gpusvm.runtime.sparse import used_columns
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.train import train

_FEW = Shape("dense", 9, 9)
_MANY = Shape("dense, many features", 200, 200)  # a GPU caches their rows in float64
_WIDE = Shape("dense, wide", 600, 600)  # and these on tensor cores
_TWO_CHUNKS = Shape("dense, on tensor cores", 33, 33)
_SPARSE = Shape("sparse", 5000, 20)
_RBF = KernelFunction(RBF.name, 0.5)
_ROUNDINGS = 200
_SMALL = 131  # rows: past one tile, and past one group of sparse sources
_MEMBERS = 64  # the least memory plan has room for their block
_JUDGED = 600  # targets, at most, for which NumPy computes the sums


class Comparison(NamedTuple):
    name: str
    error: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.error <= self.limit  # NaN fails


class _Large(NamedTuple):
    name: str
    shape: Shape
    targets: int
    sources: int
    megabytes: float | None = None  # on the device
    cache: int = 0


_LARGE = (
    _Large("sources divided among blocks", _FEW, 70, 9300),
    _Large("sources divided among blocks", _MANY, 70, 4200),
    _Large("sources divided among blocks", _SPARSE, 20, 4200),
    _Large("wide tiles", _FEW, 1100, 4000),
    _Large("wide tiles", _TWO_CHUNKS, 4200, 900),
    _Large("wide tiles", _MANY, 4200, 900, cache=64 << 20),
    _Large("long sums in one block", _FEW, 33_000, 140, 16),
    _Large("long sums in one block", _MANY, 1300, 300, 4, cache=1 << 20),
    _Large("long sums in one block", Shape("sparse", 300, 3), 4200, 640, 4),
    _Large("a row cache that evicts", _WIDE, 700, 500, cache=1 << 20),
    _Large("rows too long for one launch of panels", Shape("sparse", 300_000, 200), 40, 300, 4),
    _Large("streamed", Shape("dense", 40, 40), 6500, 30, 1),
    _Large("streamed", _SPARSE, 5000, 9, 1),
    _Large("more than the staging memory holds", Shape("dense", 1000, 1000), 2500, 40),
)


def _twin(A: Rows, B: Rows, kernel: KernelFunction) -> Array:
    """The kernel entries of two sets of rows, by the NumPy formula in the kernel function's record."""
    kind = kernel.kind
    a, b = (np.asarray(abs(sp.csr_matrix(rows)).power(1 + kind.term.squares).sum(axis=1)) for rows in (A, B))
    if kind.term.squares:
        sums = dense(A @ B.T)
    else:
        both = dense(used_columns(sp.vstack([sp.csr_matrix(A), sp.csr_matrix(B)], "csr"))[1])
        distances = [kind.term.gaps(row, both[len(a) :]).sum(axis=1) for row in both[: len(a)]]
        sums = (a + b.T - distances) / 2
    return kind.reference(kernel, np.maximum(a + b.T - 2 * sums, 0) if kind.of_distance else sums, a, b.T)


def _relative(found: Array, expected: Array) -> float:
    return float(np.abs(found - expected).max() / np.abs(expected).max())


def _within_rounding(name: str, errors: list[float], dtype: DType) -> Comparison:
    return Comparison(f"{name}, {dtype}", float(np.max(errors)), _ROUNDINGS * float(np.finfo(dtype).epsneg))


@contextmanager
def _gram(device: str, X: Rows, kernel: KernelFunction, cache: int, megabytes: float | None = None) -> Iterator[Gram]:
    with (
        closing(select(device, megabytes).open(HostMatrix(X), cache)) as workspace,
        closing(workspace.gram(kernel)) as gram,
    ):
        yield gram


def _gradient_errors(gram: Gram, X: Rows, n: int, n_sources: int, dtype: DType) -> Iterator[tuple[str, float]]:
    rng = np.random.default_rng(0)
    rows = np.arange(n)
    judged = spread_sample(n, _JUDGED)
    v = rng.standard_normal(n)
    flags = rng.integers(4, size=n).astype(np.uint8)
    expected = np.stack((v, v))[:, judged]
    with closing(gram.gradient(dtype)) as gradient:
        gradient.reset(rows, one_run(n), v, v, np.zeros_like(flags))
        for _ in range(2):  # the second meets what the first left in the cache and the scratch memory
            sources = rng.permutation(X.shape[0])[:n_sources]
            coef = rng.standard_normal((n_sources, 2))
            gradient.update(rows << 8 | flags, sources, one_run(len(sources)), coef)
            expected += (_twin(X[judged], X[sources], gram.kernel) @ coef * (-1, 1)).T
        updated, g_bar = gradient.read()
        yield "gradient update", _relative(np.stack((updated, g_bar))[:, judged], expected)
        offset = float(np.median(updated))
        size = min(_MEMBERS, round_up(n // 5 + 22, SEATS))
        sets = gradient.working_sets(Request.of(1, [size], [11], seed=0, offsets=offset))()
    count = sets.members.findings[0]["size"]
    chosen, values, keys, chosen_rows = (listed[:count] for listed in sets.members[1:])
    sides = [np.where(flags >> side & 1, updated * (1 - 2 * side), -np.inf) for side in range(2)]
    winners = {k + 11 * side[k::11].argmax() for side in sides for k in range(11) if side[k::11].max() > -np.inf}
    wrong_extremes = (sets.members.findings[0]["extremes"][:2] != np.max(sides, axis=1)).sum()
    yield "reduction", float(len(winners ^ set(chosen[keys >= WINNER])) + wrong_extremes)
    nearness = np.abs(_twin(X[:n], X[:1], gram.kernel)[:, 0]) / np.sqrt(gram.data.magnitudes(gram.kernel)[:n])
    eligible = np.setdiff1d(np.flatnonzero(flags & np.where(updated > offset, 1, 2)), list(winners))
    neighbours = chosen[keys < WINNER]
    is_sound = np.isin(neighbours, eligible).all() and (np.diff(chosen) > 0).all() and (chosen == chosen_rows).all()
    shortfall = np.sort(nearness[eligible])[::-1][: size - len(winners)] - np.sort(nearness[neighbours])[::-1]
    misses = (shortfall > _ROUNDINGS * np.finfo(FLOAT32).epsneg * nearness.max()).sum()
    yield "neighbours", float(misses + (values != updated[chosen]).sum() + (not is_sound))
    yield "blocks", _relative(_first_block(sets.blocks, count), _twin(X[chosen], X[chosen], gram.kernel))


def _first_block(blocks: Blocks, size: int) -> Array:
    return blocks.values[blocks.starts[0] :][: size * blocks.strides[0]].reshape(size, -1)[:, :size]


def _block_error(gram: Gram, K: Array, dtype: DType) -> float:
    blocks = gram.blocks(np.arange(len(K)), np.array([0, len(K)]), dtype)
    return _relative(_first_block(blocks, len(K)), K)


def _routines(device: str, dtype: DType) -> Iterator[Comparison]:
    rows = np.arange(_SMALL)
    coef = np.random.default_rng(0).standard_normal((_SMALL, 5))
    for shape in (_FEW, _MANY, _SPARSE, Shape("sparse, few features", 40, 5)):
        signed = generate(shape, _SMALL)[0]
        errors = dict[str, list[float]]()
        names = COMPUTED_KERNELS if shape in (_FEW, _SPARSE) else (RBF.name,)  # the other shapes try the loops
        for kernel in (KernelFunction(name, 0.5, 0.3) for name in names):
            X = signed if kernel.kind.term.takes_any_sign else abs(signed)
            with _gram(device, X, kernel, 1 << 20) as gram:
                K = _twin(X, X, kernel)
                products = [
                    _relative(product(gram, rows, rows, coef[:, :c], dtype), (K @ coef[:, :c]).T) for c in (1, 5)
                ]
                found = [("kernel rows", _block_error(gram, K, dtype)), ("products", max(products))]
                for routine, error in (*found, *_gradient_errors(gram, X, _SMALL, _SMALL, dtype)):
                    errors.setdefault(routine, []).append(error)
        yield from (_within_rounding(f"{routine}, {shape.name}", found, dtype) for routine, found in errors.items())


def _large_sizes(device: str, dtype: DType) -> Iterator[Comparison]:
    for name, shape, targets, sources, megabytes, cache in _LARGE:
        X = generate(shape, max(targets, sources))[0]
        with _gram(device, X, _RBF, cache, megabytes) as gram:
            errors = [error for _, error in _gradient_errors(gram, X, targets, sources, dtype)]
        yield _within_rounding(f"{name}, {shape.name}", errors, dtype)


def _far_rows(device: str) -> Iterator[Comparison]:
    X = generate(Shape("", 40, 5), 70)[0].toarray()
    near = X + np.random.default_rng(0).random(X.shape) / 4
    with _gram(device, near + 1e4, _RBF, 0) as gram:
        yield _within_rounding("rows with an offset", [_block_error(gram, _twin(near, near, _RBF), FLOAT32)], FLOAT32)
    X[:, 0] = np.arange(len(X)) // 7 * 1e8
    K = np.exp(-_RBF.gamma * np.square(X[:, None] - X).sum(axis=2))
    for name, rows in (("dense", X), ("sparse", sp.csr_matrix(X))):
        with _gram(device, rows, _RBF, 0) as gram:
            yield _within_rounding(f"distances of far rows, {name}", [_block_error(gram, K, FLOAT64)], FLOAT64)


def _batches(device: str) -> Iterator[Comparison]:
    """A few targets and many get different tiles and grids, which must not change a bit."""
    rows = np.arange(4000)
    coef = np.random.default_rng(0).standard_normal((len(rows), 1))
    for shape, n_sources in ((_FEW, 4000), (_TWO_CHUNKS, 4000), (Shape("sparse", 300, 3), 640)):
        with _gram(device, generate(shape, len(rows))[0], _RBF, 0) as gram:
            few, many = (product(gram, rows[:n], rows[:n_sources], coef[:n_sources], FLOAT32) for n in (3, 1100))
        yield Comparison(f"sums that depend on their batch, {shape.name}", float((few != many[:, :3]).sum()), 0)


def _tensor_cores(number: int) -> Iterator[Comparison]:
    """Where they fail this, the other comparisons have run without them."""
    from gpusvm.backends.cuda.backend import CudaWorkspace
    from gpusvm.backends.cuda.card import card_of
    from gpusvm.backends.cuda.tensor_probe import MOST_ROUNDINGS, roundings_between_tiles

    if card_of(number).has_tensor_tile:
        with closing(CudaWorkspace(number, None, HostMatrix(np.eye(2)), 0, shared=False)) as workspace:
            roundings = roundings_between_tiles(workspace.device, workspace.plan)
        yield Comparison("roundings between the tensor cores and the ordinary units", roundings, MOST_ROUNDINGS)


def _device_input(number: int) -> Iterator[Comparison]:
    from gpusvm.backends.cuda.probe import device_copy

    for shape in (_MANY, Shape("sparse", 5000, 40)):
        X = generate(shape, _SMALL)[0]
        matrix = as_matrix(device_copy(X, number))
        full = dense(X)
        expected = (
            full.sum(axis=1),
            full.var(axis=1) * X.shape[1],
            np.square(full - (not sp.issparse(X)) * full.mean(axis=0)).sum(axis=1),
            -full.clip(max=0).sum(axis=1),
        )
        errors = [_relative(*pair) for pair in zip(vars(matrix.figures).values(), expected, strict=True)]
        errors.append(_relative(dense(matrix.take(np.arange(_SMALL)[::-1])), full[::-1]))
        yield _within_rounding(f"rows that lie on the device, {shape.name}", errors, FLOAT64)


def _decisions(X: Array, y: Array, settings: Settings) -> Array:
    model = train(HostMatrix(X), Examples(y, np.ones(len(y)), np.unique(y)), settings).model
    return Predictor(model, settings.device).map(HostMatrix(X), np.asarray)


def _whole_fits(device: str, number: int) -> Iterator[Comparison]:
    from gpusvm.backends.cuda.memory import held_bytes

    gc.collect()
    before = held_bytes(number)
    X, y = generate(_FEW, 500)
    for name, labels in (("two", y), ("four", 2 * y + (X[:, 5] > 0))):  # the cap makes these few rows take many rounds
        both = [_decisions(X, labels, Settings(tol=1e-5, device=on, max_device_memory=2)) for on in (device, "cpu")]
        yield Comparison(f"a model of {name} classes, trained on both backends", _relative(*both), 1e-3)
    _decisions(*generate(_MANY, 1100), Settings(device=device, precision="float64"))  # this one caches rows
    gc.collect()
    yield Comparison("bytes that those fits and predictions kept", held_bytes(number) - before, 0)


def comparisons(device: str) -> Iterator[Comparison]:
    for group in (_routines, _large_sizes):
        for dtype in (FLOAT32, FLOAT64):
            yield from group(device, dtype)
    yield from _far_rows(device)
    if (number := working_gpu(device)) is not None:
        yield from _tensor_cores(number)
        yield from _batches(device)
        yield from _device_input(number)
        yield from _whole_fits(device, number)
