"""Probabilities for the patch: Platt's sigmoids on the very folds that scikit-learn's LIBSVM draws for a seed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpusvm.backends import inputs
from gpusvm.data.matrix import Matrix
from gpusvm.model import Model, class_pairs
from gpusvm.runtime.arrays import Array, starts_of
from gpusvm.selection.search import Fold, Search, Trial, only
from gpusvm.training.calibration import FOLDS, platt_sigmoids
from gpusvm.training.settings import Examples, Settings


def with_libsvm_sigmoids(model: Model, data: Matrix, examples: Examples, settings: Settings, seed: int) -> Model:
    """Each pair of classes has folds of its own, so each is a cross-validation of its own."""
    members = [np.flatnonzero((examples.y == c) & (examples.weights > 0)) for c in range(len(model.n_support))]
    decisions = []
    counts = []
    for first, second in zip(*class_pairs(len(members)), strict=True):
        rows = np.concatenate((members[first], members[second]))
        taken = data.take(rows)
        own = inputs.as_kernel_matrix(taken[:, rows]) if settings.kernel_kind.is_given else inputs.as_matrix(taken)
        pair = Examples((examples.y[rows] == second).astype(np.int64), examples.weights[rows], np.arange(2))
        decisions.append(_held_out(own, pair, settings, seed))
        counts += [len(members[first]), len(members[second])]
    prob_a, prob_b = platt_sigmoids(np.concatenate(decisions), starts_of(np.array(counts))).T.copy()
    return replace(model, prob_a=prob_a, prob_b=prob_b)


def _held_out(data: Matrix, pair: Examples, settings: Settings, seed: int) -> Array:
    n = data.shape[0]
    tests = np.split(_shuffled(n, seed), np.arange(1, FOLDS) * n // FOLDS)
    folds = [Fold(np.delete(np.arange(n), test), test) for test in tests]
    if not all(len(fold.test) and np.ptp(pair.y[fold.train]) for fold in folds):
        raise ValueError("a class has too few rows for the folds behind the probabilities")
    decisions = np.empty(n)

    def finish(trial: Trial) -> None:
        if trial.fit is None or trial.decisions is None or trial.fit.warning:
            raise ValueError("a fold behind the probabilities has no certain optimum")
        decisions[tests[trial.fold]] = next(trial.decisions(tests[trial.fold]))[:, 0]

    Search(data, [settings], folds, lambda _, rows: only(pair, rows), finish).run()
    return decisions


def _shuffled(n: int, seed: int) -> Array:
    """A Fisher–Yates shuffle from the front, by the Mersenne Twister as C++ seeds it. NumPy's own go from the back."""
    twister = np.random.MT19937()
    twister.state = np.random.RandomState(seed).get_state(legacy=False)  # type: ignore[assignment]
    jumps = np.random.Generator(twister).integers(np.arange(n, 0, -1), dtype=np.uint32)
    order = list(range(n))
    for i, jump in enumerate(jumps.tolist()):
        order[i], order[i + jump] = order[i + jump], order[i]
    return np.array(order)
