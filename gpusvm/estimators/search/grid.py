"""GridSearchCV and RandomizedSearchCV."""

from __future__ import annotations

from contextlib import nullcontext
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn import model_selection
from sklearn.base import BaseEstimator

from gpusvm.estimators.documentation import documented
from gpusvm.estimators.search.sharing import SharedSearchFits, running_on
from gpusvm.runtime.naming import public


class SharedSearch(BaseEstimator):
    client: Any

    def __sklearn_clone__(self) -> Self:
        """A client is a connection: copies share it, and pickles go without."""
        twin = BaseEstimator.__sklearn_clone__(copy(self))  # `copy` goes through `__getstate__`
        twin.client = self.client
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"client": None}

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Score every candidate on every fold, and fit the best on all rows.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask collection
            The rows.
        y : array, optional
            Their labels or targets.
        **params
            `groups` for the splitter, and what the estimator's `fit` takes, such as `sample_weight`.
        """
        if self.client is None and not hasattr(X, "__dask_graph__"):
            return self._search(X, y, params, None)
        from gpusvm.cluster.connection import connected
        from gpusvm.cluster.sources import gathered

        with nullcontext() if self.client is None else connected(self.client) as client:
            X, y, *values = gathered(client, X, y, *params.values())
            return self._search(X, y, dict(zip(params, values, strict=True)), client)

    def _search(self, X: Any, y: Any, params: dict[str, Any], client: Any) -> Self:
        return running_on(super().fit.__func__, partial(SharedSearchFits, client))(self, X, y, **params)


@public
@documented
class GridSearchCV(SharedSearch, model_selection.GridSearchCV):
    """Try every combination of parameters, with fits that share the data and the kernel rows.

    That holds for the exact estimators with a built-in kernel function, alone or as the last step of a
    `Pipeline`. The steps before it are fitted once for each fold and each setting of their own parameters. Anything
    else is searched by scikit-learn's own code.

    Attributes: best_estimator_ best_params_ best_score_ best_index_ cv_results_ scorer_ n_splits_ refit_time_

    Examples
    --------
    >>> import gpusvm
    >>> from sklearn.datasets import load_wine
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> pipeline = make_pipeline(StandardScaler(), gpusvm.SVC())
    >>> search = gpusvm.GridSearchCV(pipeline, {"svc__C": [0.01, 1]}).fit(*load_wine(return_X_y=True))
    >>> search.best_params_
    {'svc__C': 1}
    """

    def __init__(
        self, estimator: Any, param_grid: Any, *, scoring: Any = None, n_jobs: int | None = None, refit: Any = True,
        cv: Any = None, verbose: int = 0, pre_dispatch: Any = "2*n_jobs", error_score: Any = np.nan,
        return_train_score: bool = False, client: Any = None,
    ) -> None:  # fmt: skip
        super().__init__(
            estimator, param_grid, scoring=scoring, n_jobs=n_jobs, refit=refit, cv=cv, verbose=verbose,
            pre_dispatch=pre_dispatch, error_score=error_score, return_train_score=return_train_score,
        )  # fmt: skip
        self.client = client


@public
@documented
class RandomizedSearchCV(SharedSearch, model_selection.RandomizedSearchCV):
    """Try random combinations of parameters: for a seed, those that scikit-learn's class draws.

    The fits share their work as in `GridSearchCV`, and each fold starts from its own solution for a near candidate.

    Attributes: best_estimator_ best_params_ best_score_ best_index_ cv_results_ scorer_ n_splits_ refit_time_

    Examples
    --------
    >>> import gpusvm
    >>> from scipy.stats import loguniform
    >>> from sklearn.datasets import load_iris
    >>> space = {"C": loguniform(0.1, 100), "gamma": loguniform(0.01, 1)}
    >>> search = gpusvm.RandomizedSearchCV(gpusvm.SVC(), space, random_state=0).fit(*load_iris(return_X_y=True))
    >>> print(search.best_score_ > 0.95)
    True
    """

    def __init__(
        self, estimator: Any, param_distributions: Any, *, n_iter: int = 10, scoring: Any = None,
        n_jobs: int | None = None, refit: Any = True, cv: Any = None, verbose: int = 0, pre_dispatch: Any = "2*n_jobs",
        random_state: Any = None, error_score: Any = np.nan, return_train_score: bool = False, client: Any = None,
    ) -> None:  # fmt: skip
        super().__init__(
            estimator, param_distributions, n_iter=n_iter, scoring=scoring, n_jobs=n_jobs, refit=refit, cv=cv,
            verbose=verbose, pre_dispatch=pre_dispatch, random_state=random_state, error_score=error_score,
            return_train_score=return_train_score,
        )  # fmt: skip
        self.client = client
