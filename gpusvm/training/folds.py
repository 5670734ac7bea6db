"""Cross-validation on one kernel matrix. A fold is the whole problem with its held-out weights set to 0."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from gpusvm.backends.interface import Gram, product
from gpusvm.backends.precision import float32_is_plausible
from gpusvm.model import class_pairs
from gpusvm.model.decisions import pairwise_from_class_sums
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array, starts_of
from gpusvm.solver.monitor import Monitor
from gpusvm.training.dual import Task, solve_duals
from gpusvm.training.layout import table_shape
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.solution import Dual

_MOST_CELLS_AT_ONCE = 1 << 22  # of β and of Kβ, for the folds that are solved together
_USUAL_FOLDS = 5  # they share their blocks and run side by side, and their tables take less than a fit's other memory
_SUMS_AT_ONCE = 1 << 20  # for held-out rows, each of which has one for each ordered pair of classes: 8 MB
_FEWEST_ROWS_AT_ONCE = 64  # a panel: fewer take as long


def random_folds(examples: Examples, rows: Array, count: int, seed: int) -> list[Array]:
    """The held-out rows of each fold, with every class spread evenly. There are no more folds than rows."""
    order = np.random.default_rng(seed).permutation(rows)
    if examples.labels is not None:
        order = order[examples.y[order].argsort(kind="stable")]
    return [np.sort(order[fold::count]) for fold in range(min(count, len(rows)))]


def without(examples: Examples, rows: Array) -> Examples:
    weights = examples.weights.copy()
    weights[..., rows] = 0
    return replace(examples, weights=weights)


def folds_at_once(gram: Gram, task: Task) -> int:
    """The usual folds, or enough to fill a round. More would only take memory."""
    cells = math.prod(table_shape(task.settings.form, task.examples))
    wanted = max(gram.tuning(FLOAT32).round_variables // cells, _USUAL_FOLDS)
    return max(1, min(wanted, _MOST_CELLS_AT_ONCE // cells))


def solve_folds(gram: Gram, tasks: Iterable[Task], monitor: Monitor, members: Array) -> Iterator[Dual]:
    tasks = iter(tasks)
    for first in tasks:
        yield from solve_duals(gram, [first, *islice(tasks, folds_at_once(gram, first) - 1)], monitor, members)


def held_out_decisions(gram: Gram, dual: Dual, rows: Array, settings: Settings) -> Iterator[Array]:
    """Yield [row, problem] for consecutive tiles of these rows. A row also meets the pairs that it is no part of."""
    if len(dual.offsets) == 1 and not np.isinf(dual.errors[:, rows]).any():
        yield dual.member_decisions(rows).T
        return
    support, counts, coef = dual.expansion()
    if len(dual.offsets) == 1:  # the rows were no members, or time ran out before the gradient was complete
        pull = 0 if dual.pull is None else dual.pull[rows]
        yield (product(gram, rows, support, coef.T, FLOAT64) + pull).T + dual.intercepts
        return
    rough = 2.0**-19 * np.linalg.norm(coef * gram.data.magnitudes(gram.kernel)[support], axis=1).max() < settings.tol
    fast = settings.precision != "float64" and rough and float32_is_plausible(gram.kernel, gram.data)
    k = len(counts)
    step = max(_FEWEST_ROWS_AT_ONCE, _SUMS_AT_ONCE // k**2)
    for first in range(0, len(rows), step):
        tile = rows[first : first + step]
        target_starts = np.arange(k + 1) * len(tile)  # the tile meets each class's support vectors in a run of its own
        sums = gram.products(
            np.tile(tile, k), target_starts, support, starts_of(counts), coef.T, FLOAT32 if fast else FLOAT64
        )
        by_class = sums.reshape(k - 1, k, len(tile)).swapaxes(0, 1)
        yield pairwise_from_class_sums(by_class, class_pairs(k)) + dual.intercepts
