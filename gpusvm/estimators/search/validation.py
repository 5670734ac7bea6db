"""scikit-learn's cross-validation functions, with fits that share their work."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from sklearn import model_selection
from sklearn.base import clone

from gpusvm.backends import inputs
from gpusvm.estimators.documentation import with_parameters
from gpusvm.estimators.search.permutations import SharedPermutations
from gpusvm.estimators.search.sharing import SharedFits, running_on
from gpusvm.runtime.arrays import Array


@with_parameters
def cross_validate(
    estimator: Any, X: Any, y: Any = None, *, groups: Any = None, scoring: Any = None, cv: Any = None,
    n_jobs: int | None = None, verbose: int = 0, params: dict[str, Any] | None = None, pre_dispatch: Any = "2*n_jobs",
    return_train_score: bool = False, return_estimator: bool = False, return_indices: bool = False,
    error_score: Any = np.nan,
) -> dict[str, Any]:  # fmt: skip
    """Score an estimator on each fold, with the parameters and the result of scikit-learn's function of this name.

    The folds of an exact SVM, alone or as the last step of a pipeline, share their work as in `GridSearchCV`. They use
    the estimator's own `n_jobs`. Any other estimator is handed to scikit-learn.

    Examples
    --------
    >>> import gpusvm
    >>> from sklearn.datasets import load_iris
    >>> result = gpusvm.cross_validate(gpusvm.SVC(gamma=0.5), *load_iris(return_X_y=True), scoring=["f1_macro"])
    >>> sorted(result), len(result["test_f1_macro"])
    (['fit_time', 'score_time', 'test_f1_macro'], 5)
    """
    return running_on(model_selection.cross_validate, SharedFits)(
        estimator, X, y, groups=groups, scoring=scoring, cv=cv, n_jobs=n_jobs, verbose=verbose, params=params,
        pre_dispatch=pre_dispatch, return_train_score=return_train_score, return_estimator=return_estimator,
        return_indices=return_indices, error_score=error_score,
    )  # fmt: skip


@with_parameters
def cross_val_score(
    estimator: Any, X: Any, y: Any = None, *, groups: Any = None, scoring: Any = None, cv: Any = None,
    n_jobs: int | None = None, verbose: int = 0, params: dict[str, Any] | None = None, pre_dispatch: Any = "2*n_jobs",
    error_score: Any = np.nan,
) -> Any:  # fmt: skip
    """Each fold's score, as from scikit-learn's function. The folds share their work as in `cross_validate`.

    Examples
    --------
    >>> import gpusvm
    >>> from sklearn.datasets import load_iris
    >>> print(gpusvm.cross_val_score(gpusvm.SVC(gamma=0.5), *load_iris(return_X_y=True)).mean().round(2))
    0.98
    """
    return running_on(model_selection.cross_val_score, SharedFits, cross_validate=cross_validate)(
        estimator, X, y, groups=groups, scoring=scoring, cv=cv, n_jobs=n_jobs, verbose=verbose, params=params,
        pre_dispatch=pre_dispatch, error_score=error_score,
    )  # fmt: skip


@with_parameters
def cross_val_predict(
    estimator: Any, X: Any, y: Any = None, *, groups: Any = None, cv: Any = None, n_jobs: int | None = None,
    verbose: int = 0, params: dict[str, Any] | None = None, pre_dispatch: Any = "2*n_jobs", method: str = "predict",
) -> Any:  # fmt: skip
    """Each row's prediction by the fold that left it out, as from scikit-learn's function of this name.

    The folds share their work as in `cross_validate`.

    Examples
    --------
    >>> import gpusvm
    >>> from sklearn.datasets import load_iris
    >>> gpusvm.cross_val_predict(gpusvm.SVC(gamma=0.5), *load_iris(return_X_y=True), method="decision_function").shape
    (150, 3)
    """
    return running_on(model_selection.cross_val_predict, SharedFits)(
        estimator, X, y, groups=groups, cv=cv, n_jobs=n_jobs, verbose=verbose, params=params,
        pre_dispatch=pre_dispatch, method=method,
    )  # fmt: skip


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
    # scikit-learn fits one estimator on all folds, so a warm one would start from the rows that it is to hold out.
    names = estimator.get_params() if hasattr(estimator, "get_params") else ()
    if cold := {name: False for name in names if name.rpartition("__")[2] == "warm_start"}:
        estimator = clone(estimator).set_params(**cold)
    X = inputs.on_host(X)  # scikit-learn cuts the folds of the true labels itself
    return running_on(model_selection.permutation_test_score, partial(SharedPermutations, n_permutations))(
        estimator, X, y, groups=groups, cv=cv, n_permutations=n_permutations, n_jobs=n_jobs,
        random_state=random_state, verbose=verbose, scoring=scoring, params=params,
    )  # fmt: skip
