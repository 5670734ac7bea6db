"""The line or plane through feature space on which a model is drawn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, svds

from gpusvm.runtime.arrays import Array, Rows

_MOST_FEATURES = 1 << 18


class View(NamedTuple):
    origin: Array
    axes: Array  # orthonormal lines
    names: list[str]
    caption: str  # what the picture leaves out

    def project(self, X: Rows) -> Array:
        return np.asarray(X @ self.axes.T) - self.origin @ self.axes.T

    def lift(self, points: Array) -> Array:
        return self.origin + points @ self.axes


def view_of(X: Rows, columns: Sequence[int] | None, dimensions: int, name: Callable[[int], str]) -> View:
    n, d = X.shape
    if d > _MOST_FEATURES:
        raise ValueError(f"a plot takes at most {_MOST_FEATURES:,} features, and the data has {d:,}")
    mean = np.asarray(X.mean(axis=0), np.float64).reshape(-1)
    if columns is None and d <= 2:
        columns = range(d)
    if columns is not None:
        if not 1 <= len(set(columns)) == len(columns) <= 2 or not all(0 <= column < d for column in columns):
            raise ValueError(f"choose one or two different features of the {d}")
        axes = (np.arange(d) == np.array(columns)[:, None]).astype(float)
        caption = f"a slice: the other {d - len(axes)} features are held at their means" * (d > len(axes))
        return View(mean * (1 - axes.sum(axis=0)), axes, [name(column) for column in columns], caption)
    if sp.issparse(X) and min(n, d) > 3:
        centred = LinearOperator(
            (n, d), lambda w: X @ w.ravel() - mean @ w.ravel(), lambda u: X.T @ u.ravel() - mean * u.sum()
        )
        axes = svds(centred, dimensions, v0=np.ones(min(n, d)))[2][::-1]
    else:
        axes = np.linalg.svd(np.asarray(X - mean), full_matrices=n < 2)[2][:dimensions]
    caption = (
        f"a slice along the principal {'plane' if dimensions == 2 else 'axis'} "
        f"of {d} features; points are projected onto it"
    )
    return View(mean, axes, [f"principal component {k + 1}" for k in range(dimensions)], caption)
