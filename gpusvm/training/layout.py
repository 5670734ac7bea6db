"""Which rows form which binary problem, and where their coefficients lie in a [line, row] table.

With k classes the table has k − 1 lines, as a model's coefficients do. Regression has one line for each
sign, and a one-class SVM a single line.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpusvm.model import REGRESSORS, class_pairs
from gpusvm.runtime.arrays import Array, concatenated_ranges, runs_within, sizes_of, starts_of
from gpusvm.training.formulations import Members
from gpusvm.training.settings import Examples

_VARIABLES_PER_BATCH = 1 << 20  # each takes some 150 bytes


class Batch(NamedTuple):
    numbers: Array  # of its problems
    members: Members
    cells: Array  # each variable's place in the flattened table


def table_shape(form: str, examples: Examples) -> tuple[int, int]:
    lines = len(examples.labels) - 1 if examples.labels is not None else 2 if form in REGRESSORS else 1
    return lines, len(examples.y)


def class_weights(examples: Examples) -> Array:
    assert examples.labels is not None
    return np.bincount(examples.y, examples.weights, len(examples.labels))


def count_problems(examples: Examples) -> int:
    return 1 if examples.labels is None else math.comb(np.count_nonzero(class_weights(examples)), 2)


def batches(form: str, examples: Examples, rows: Array, sharers: int = 1) -> Iterator[Batch]:
    """The problems over these rows, cut alike for all the SVMs that share a solve.

    A pair of classes of which one has no weight is no problem.
    """
    lines, n = table_shape(form, examples)
    if examples.labels is None:
        members = Members(rows, examples.y[rows], examples.weights[rows], np.array([0, len(rows)]))
        yield Batch(np.zeros(1, np.int64), members, (np.arange(lines)[:, None] * n + rows).reshape(-1))
        return
    by_class = rows[examples.y[rows].argsort(kind="stable")]
    class_starts = starts_of(np.bincount(examples.y[rows], minlength=lines + 1))
    counts, pairs = sizes_of(class_starts), np.stack(class_pairs(lines + 1), axis=1)
    live = (class_weights(examples) > 0)[pairs].all(axis=1)
    for first, stop in runs_within(counts[pairs].sum(axis=1), _VARIABLES_PER_BATCH / sharers):
        numbers = first + np.flatnonzero(live[first:stop])
        classes = pairs[numbers].reshape(-1)
        sizes = counts[classes]
        chosen = by_class[concatenated_ranges(class_starts[classes], sizes)]
        signs = (1.0 - 2 * (np.arange(len(classes)) & 1)).repeat(sizes)
        own_lines = (pairs[numbers][:, ::-1] - (1, 0)).reshape(-1).repeat(sizes)
        yield Batch(
            numbers,
            Members(chosen, signs, examples.weights[chosen], starts_of(sizes)),
            own_lines * n + chosen,
        )
