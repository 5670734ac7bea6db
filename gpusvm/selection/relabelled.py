"""Many fits of one SVM on other labels and other folds of the same rows, for their held-out decisions."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.data.kernel_function import PRECOMPUTED, KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.data.precomputed import PrecomputedMatrix
from gpusvm.model.fitted import Target
from gpusvm.runtime.arrays import Array
from gpusvm.selection.search import Fold
from gpusvm.training import diagnosis, folds
from gpusvm.training.dual import Task, solve_dual
from gpusvm.training.monitoring import monitor_for
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.solution import Dual
from gpusvm.training.targets import are_fitted_apart, as_problems
from gpusvm.training.train import Fit, finish_fit, workspace_for

_CELLS_AT_ONCE = 1 << 16  # problems × rows: they fill a round, and more would only take memory
_STORED_UP_TO = 2048  # rows, whose matrix takes 32 MB


class Relabelled(NamedTuple):
    examples: Examples  # with no weight outside the training rows
    fold: Fold


def held_out_decisions(
    data: Matrix, kernel: KernelFunction, settings: Settings, fits: Iterable[Relabelled]
) -> Generator[tuple[Iterable[Array], str | None], None, None]:
    """Yield each fit's [test row, problem] decision values in tiles, and any warning.

    Few classes are solved as many targets.

    A small matrix is computed once and stored. The fits then never touch X, however wide it is.
    """
    rows = np.arange(data.shape[0])
    with workspace_for(data, settings) as workspace, closing(workspace.gram(kernel)) as gram:
        diagnosis.require_finite_entries(data, kernel, Examples(rows, np.ones(len(rows))))
        if len(rows) > _STORED_UP_TO or 8 * len(rows) ** 2 > settings.options.memory or kernel.kind.is_given:
            yield from _solved(gram, settings, iter(fits))
            return
        stored = PrecomputedMatrix(gram.entries(rows, rows))
        stored.is_definite = not kernel.may_be_indefinite  # which saves the proof
    settings = replace(settings, kernel=PRECOMPUTED.name)
    with workspace_for(stored, settings) as workspace, closing(workspace.gram(KernelFunction(settings.kernel))) as gram:
        yield from _solved(gram, settings, iter(fits))


def _solved(gram: Gram, settings: Settings, fits: Iterator[Relabelled]) -> Iterator[tuple[Iterable[Array], str | None]]:
    rows = np.arange(gram.data.shape[0])
    for first in fits:
        labels = first.examples.labels
        target = Target("y", () if labels is None else tuple(labels.tolist()))
        if are_fitted_apart([target], settings):
            fit, dual = _fitted(gram, first.examples, settings, first.examples.members)
            yield folds.held_out_decisions(gram, dual, first.fold.test, settings), fit.warning
            continue
        batch = [first, *itertools.islice(fits, _CELLS_AT_ONCE // (len(rows) * target.n_problems))]
        y, weights = (np.stack([getattr(each.examples, name) for each in batch]) for name in ("y", "weights"))
        fit, dual = _fitted(gram, as_problems(Examples(y, weights, targets=(target,) * len(batch))), settings, rows)
        sign = 1 if labels is None else -1  # a target's pairs favour their second class
        for (_, fold), own in zip(batch, np.split(dual.member_decisions(rows), len(batch)), strict=True):
            yield [sign * own[:, fold.test].T], fit.warning


def _fitted(gram: Gram, examples: Examples, settings: Settings, rows: Array) -> tuple[Fit, Dual]:
    diagnosis.require_solvable(gram.data, gram.kernel, examples, settings)
    monitor = monitor_for(settings)
    return finish_fit(gram, solve_dual(gram, Task(examples, settings), monitor, rows), settings, monitor, rows)
