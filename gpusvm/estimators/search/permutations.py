"""The permutation test. Each permutation on each fold is one more target on the same kernel matrix."""

from __future__ import annotations

import itertools
import time
import warnings
from contextlib import closing
from typing import Any

import numpy as np
import sklearn
from sklearn import model_selection
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.utils import check_random_state, indexable

from gpusvm.backends import inputs
from gpusvm.estimators.documentation import with_parameters
from gpusvm.estimators.exact import ExactEstimator, is_ours
from gpusvm.estimators.search.evaluation import asks_only_for_predictions
from gpusvm.estimators.search.shared import can_share_folds, folds_of
from gpusvm.model import Model
from gpusvm.model.fitted import Target
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.display import Display
from gpusvm.runtime.threads import team_of
from gpusvm.selection.relabelled import Relabelled, held_out_decisions
from gpusvm.selection.search import Fold, only
from gpusvm.training.settings import Examples
from gpusvm.training.targets import of_classes, of_numbers


@with_parameters
def permutation_test_score(
    estimator: Any, X: Any, y: Any, *, groups: Any = None, cv: Any = None, n_permutations: int = 100,
    n_jobs: int | None = None, random_state: Any = 0, verbose: int = 0, scoring: Any = None,
    params: dict[str, Any] | None = None,
) -> tuple[float, Array, float]:  # fmt: skip
    """The cross-validated score, the scores on shuffled labels, and the p-value, as from scikit-learn's function.

    For a seed, the permutations are those that scikit-learn draws. All fits of an exact SVM share one kernel matrix.
    A pipeline, `gamma="scale"`, `probability=True` or a scorer of your own makes each fit its own, and the test is then
    handed to scikit-learn.

    Examples
    --------
    >>> import gpusvm
    >>> from sklearn.datasets import load_iris
    >>> score, _, p = gpusvm.permutation_test_score(gpusvm.SVC(kernel="linear"), *load_iris(return_X_y=True))
    >>> print(round(score, 2), round(p, 2))
    0.98 0.01
    """
    if not inputs.is_on_device(X):
        X, y, groups = indexable(X, y, groups)
    splitter = model_selection.check_cv(cv, inputs.on_host(y), classifier=is_classifier(estimator))
    if not (_can_share(estimator, scoring, params or {}) and isinstance(n_permutations, int) and n_permutations > 0):
        more = {} if params is None else {"params": params}
        return model_selection.permutation_test_score(
            estimator, X, y, groups=groups, cv=splitter, n_permutations=n_permutations, n_jobs=n_jobs,
            random_state=random_state, verbose=verbose, scoring=scoring, **more,
        )  # fmt: skip
    is_accuracy = is_classifier(estimator) and scoring in (None, "accuracy")
    scorer = _accuracy if is_accuracy else check_scoring(estimator, scoring)
    with team_of(n_jobs or estimator.n_jobs), closing(Display(silent=not verbose)) as display:
        test = _Test(clone(estimator), X, y, (params or {}).get("sample_weight"), splitter, groups)
        score, *scores = test.scores(n_permutations, check_random_state(random_state), scorer, display)
    return score, np.array(scores), (np.sum(np.array(scores) >= score) + 1.0) / (n_permutations + 1)


def _accuracy(estimator: Any, X: Any, y: Array) -> float:
    """scikit-learn's scorer takes longer to check its input than a small fit takes."""
    return np.count_nonzero(estimator.predict(X) == y) / len(y)


def _can_share(estimator: Any, scoring: Any, params: dict[str, Any]) -> bool:
    if not is_ours(estimator) or sklearn.get_config()["enable_metadata_routing"] or params.keys() - {"sample_weight"}:
        return False
    settings = estimator._exact_settings()
    follows_the_fold = settings.gamma == "scale" and settings.kernel_kind.parameters
    is_watched = settings.max_time or settings.callback or settings.is_hard or settings.probability
    is_special = follows_the_fold or is_watched or settings.formulation.is_unsupervised
    return not is_special and asks_only_for_predictions(estimator, scoring)


class _Test:
    def __init__(self, estimator: ExactEstimator, X: Any, y: Any, weights: Any, splitter: Any, groups: Any) -> None:
        self._estimator = estimator
        self._X = X
        self._settings = estimator._exact_settings()
        self._data = estimator._training_matrix(X)
        self._examples = estimator._unweighted_examples(y, weights, self._data.shape[0])
        self._splitter = splitter
        self._groups = None if groups is None else np.asarray(inputs.on_host(groups))
        self._rows = np.arange(self._data.shape[0])

    def _shuffled(self, random: np.random.RandomState) -> Array:
        """Labels change places only within their group."""
        if self._groups is None:
            return self._examples.y[random.permutation(len(self._rows))]
        order = self._rows.copy()
        for group in np.unique(self._groups):
            order[self._groups == group] = random.permutation(order[self._groups == group])
        return self._examples.y[order]

    def _as_given(self, y: Array) -> Array:
        return y if self._examples.labels is None else self._examples.labels[y]

    def _folds(self, y: Array) -> list[Fold]:
        return folds_of(self._estimator, self._splitter, self._X, self._as_given(y), self._groups)

    def _examples_on(self, y: Array, fold: Fold) -> Examples:
        labels = self._examples.labels
        weights = only(self._examples, fold.train).weights
        if labels is None:
            return of_numbers(y[None], weights, ["y"])
        if not can_share_folds(self._estimator, y, [fold]):
            raise ValueError("a fold's training rows lack a class: use stratified folds, or fewer of them")
        factors = self._estimator._weigh_classes(labels, y[fold.train])
        return of_classes(y[None], weights * factors[y], [Target("y", tuple(labels.tolist()))])

    def scores(self, count: int, random: np.random.RandomState, scorer: Any, display: Display) -> list[float]:
        """The mean score of the true labels, and then that of each permutation."""
        estimator = self._estimator
        kernel = self._settings.kernel_function(self._data)
        estimator._restore(_stand_in(self._settings.form, kernel, self._examples.labels), open_width=False)
        labellings = itertools.chain([self._examples.y], (self._shuffled(random) for _ in range(count)))
        asked, answered = itertools.tee((k, y, fold) for k, y in enumerate(labellings) for fold in self._folds(y))
        fits = (Relabelled(self._examples_on(y, fold), fold) for _, y, fold in asked)
        scores: list[list[float]] = [[] for _ in range(count + 1)]
        complaint = None
        began = time.perf_counter()
        sign = -1 if is_classifier(estimator) else 1  # an estimator's pairs are positive for their first class
        solved = held_out_decisions(self._data, kernel, self._settings, fits)
        for (decisions, warning), (k, y, fold) in zip(solved, answered, strict=True):
            rows = fold.test[:, None]  # they stand for the rows of X, which the scorer only hands back
            estimator._slot.known = rows, sign * decisions
            scores[k].append(scorer(estimator, rows, self._as_given(y[fold.test])))
            complaint = complaint or warning
            display.show(k / count, f"permutation {k} of {count}", time.perf_counter() - began)
        if complaint is not None:
            warnings.warn(complaint, ConvergenceWarning, stacklevel=3)
        return [float(np.mean(of_folds)) for of_folds in scores]


def _stand_in(form: str, kernel: Any, labels: Array | None) -> Model:
    """A model without vectors, for an estimator that is told its decision values and only turns them into answers."""
    k = 2 if labels is None else len(labels)
    counts = np.zeros(1 if labels is None else k, np.int64)
    intercepts = np.zeros(k * (k - 1) // 2)
    return Model(form, kernel, np.zeros((0, 1)), np.zeros((k - 1, 0)), intercepts, counts, counts[:0], 1, labels)
