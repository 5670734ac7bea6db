"""Equal rows with equal labels are one variable with the sum of their weights: the same optimum, sooner."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import Array
from gpusvm.training.settings import Examples

_FEWEST_ROWS, _LEAST_SHARE = 2048, 0.03  # with less, looking and merging cost more than they save


def representatives(data: Matrix, y: Array) -> Array | None:
    """For each row, the first one with its features and its label. None if too few rows have another."""
    n = data.shape[0]
    if n < _FEWEST_ROWS or len(data.repeats[0]) < _LEAST_SHARE * n:
        return None
    rows, first = np.union1d(*data.repeats), np.arange(n)
    first[data.repeats[0]] = data.repeats[1]
    keys = first[rows] * n + np.unique(y[rows], return_inverse=True)[1]
    _, earliest, inverse = np.unique(keys, return_index=True, return_inverse=True)
    first[rows] = rows[earliest][inverse]
    return first


class Duplicates:
    """`first[r]` is the row that stands for row r. Tables are indexed [line, row]."""

    def __init__(self, first: Array, examples: Examples) -> None:
        self.first, self._examples = first, examples
        self.merged = replace(examples, weights=np.bincount(first, examples.weights, len(first)))
        grouped = np.flatnonzero(np.bincount(first)[first] > 1)
        self._grouped = grouped[first[grouped].argsort(kind="stable")]

    def gathered(self, beta: Array) -> Array:
        return np.stack([np.bincount(self.first, line, len(line)) for line in beta])

    def share_out(self, beta: Array, unit: float) -> None:
        """Fill the duplicates in turn up to their bounds, unit × weight, which leaves the fewest support vectors."""
        rows = self._grouped
        weights, heads = self._examples.weights[rows], self.first[rows]
        before = weights.cumsum() - weights
        before -= before[heads.searchsorted(heads)]
        whole, slack = self.merged.weights[heads], 1e-10 * self.merged.weights[heads]
        left = np.abs(beta[:, heads]) / unit - before
        full = (left >= weights - slack) | (np.abs(beta[:, heads]) == unit * whole)
        beta[:, rows] = np.sign(beta[:, heads]) * (unit * np.where(full, weights, np.where(left > slack, left, 0)))
