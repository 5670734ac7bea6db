"""The cases of `gpusvm bench`: data from seeds, and the public sets of a folder."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import make_classification
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import scale

from gpusvm.diagnostics import datasets
from gpusvm.diagnostics.datasets import Data
from gpusvm.runtime.arrays import Array, Rows, starts_of

_LEAST_ROWS = 100  # for ten classes, or ten folds
_TEST_ROWS = 10_000
_PUBLIC = "a9a", "w8a", "letter", "text", "banking", "housing", "a9a-hard", "fashion-60k", "flights", "kin40k"


class Case(NamedTuple):
    name: str
    data: Callable[[], Data]
    estimator: str
    parameters: dict[str, Any]
    searched_C: tuple[float, ...] = ()  # on ten folds
    is_large: bool = False


def of_shape(n: int, d: int) -> Data:
    """cuML publishes its shapes and not its data. The rows to predict are the first that were trained on."""
    X, y = make_classification(n, d, n_informative=d // 2, random_state=0)
    return Data(X, y, X[: _test_rows(n)], y[: _test_rows(n)])


def _test_rows(n: int) -> int:
    return min(n // 5, _TEST_ROWS)


def _held_out(generate: Callable[[int], tuple[Rows, Array]], n: int) -> Data:
    X, y = generate(n + _test_rows(n))
    return Data(X[:n], y[:n], X[n:], y[n:])


def curved_classes(n: int, d: int = 20, seed: int = 0) -> tuple[Array, Array]:
    """Two classes that a curved surface divides, with noise across it."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    return X, (X[:, 0] * X[:, 1] + np.sin(2 * X[:, 2]) + X[:, 3] + 0.3 * rng.standard_normal(n) > 0).astype(int)


def _noisy_classes(n: int) -> tuple[Array, Array]:
    """Two classes of 2,000 features, which overlap so far that about three quarters are support vectors."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 2000), np.float32)
    return X, (X[:, :100].sum(axis=1) / 10 + 1.1 * rng.standard_normal(n) > 0).astype(int)


def _images(n: int) -> tuple[Array, Array]:
    """Ten classes of 784 features that lie near 24 directions."""
    rng = np.random.default_rng(0)
    y = np.arange(n) % 10
    hidden = (0.7 * rng.standard_normal((10, 24))[y] + rng.standard_normal((n, 24))).astype(np.float32)
    return hidden @ rng.standard_normal((24, 784), np.float32) + rng.standard_normal((n, 784), np.float32), y


def _robot_arm(n: int) -> tuple[Array, Array]:
    """The reach of an arm with eight joints. It is smooth and has little noise, so most support vectors are free."""
    rng = np.random.default_rng(0)
    angles = rng.uniform(-np.pi / 2, np.pi / 2, (n, 8))
    reach = np.abs(np.exp(1j * angles.cumsum(axis=1)).sum(axis=1) - 4j)
    return scale(angles), scale(reach) + 0.03 * rng.standard_normal(n)


def _documents(n: int) -> tuple[Rows, Array]:
    """TF-IDF of 47,000 words by Zipf's law, some 75 to a row. A fifth of them are even or odd by their class."""
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=n)
    lengths = rng.lognormal(4.35, 0.6, n).astype(int) + 1
    words = (47_000 ** rng.random(lengths.sum())).astype(np.int32)
    tells = rng.random(len(words), np.float32) < 0.2
    words[tells] += y.repeat(lengths)[tells] - words[tells] % 2
    counts = sp.csr_matrix((np.ones(len(words), np.float32), words, starts_of(lengths)), (n, 47_000))
    counts.sum_duplicates()
    return TfidfTransformer(sublinear_tf=True).fit_transform(counts), y


def generated_cases(share: float) -> list[Case]:
    """With this share of their full rows. The cheaper ones come first, since time may run out."""

    def rows(n: int) -> int:
        return max(_LEAST_ROWS, round(n * share))

    def cumls(n: int, d: int, is_large: bool = False) -> Case:
        return Case(f"{n}x{d}", partial(of_shape, rows(n), d), "SVC", {}, is_large=is_large)

    def ours(generate: Callable[[int], tuple[Rows, Array]], n: int) -> Callable[[], Data]:
        return partial(_held_out, generate, rows(n))

    values_of_c = tuple(np.geomspace(1e-3, 1e3, 50).tolist())
    return [
        cumls(19_531, 128),
        cumls(195_312, 16),
        cumls(195_312, 128),
        Case("ten-classes", ours(_images, 60_000), "SVC", {"C": 10}),
        Case("regression", ours(_robot_arm, 40_000), "SVR", {"C": 10, "gamma": 0.25, "epsilon": 0.05}),
        cumls(195_312, 512, is_large=True),
        Case("1000000x20", ours(curved_classes, 1_000_000), "SVC", {}, is_large=True),
        Case("search", partial(of_shape, rows(10_000), 1000), "SVC", {}, values_of_c, is_large=True),
        Case("sparse-text", ours(_documents, 677_000), "SVC", {"gamma": 1}, is_large=True),
        cumls(1_953_125, 128, is_large=True),
        Case("400000x2000", ours(_noisy_classes, 400_000), "SVC", {}, is_large=True),
    ]


def public_cases(folder: str) -> list[Case]:
    return [Case(name, partial(datasets.load, name, folder), *datasets.CASES[name]) for name in _PUBLIC]


def in_float32(data: Data) -> Data:
    """Every library takes such rows as they are."""
    return data._replace(X=data.X.astype(np.float32, copy=False), X_test=data.X_test.astype(np.float32, copy=False))
