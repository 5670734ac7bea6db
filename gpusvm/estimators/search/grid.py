"""GridSearchCV."""

from __future__ import annotations

import inspect
import time
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import joblib
import numpy as np
import scipy.sparse as sp
import sklearn
from sklearn import model_selection
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring

from gpusvm.backends import gpu_number
from gpusvm.data import inputs
from gpusvm.estimators.exact import ExactEstimator
from gpusvm.estimators.search import results as search_results
from gpusvm.estimators.search.evaluation import Evaluation, Scored
from gpusvm.runtime import machine
from gpusvm.runtime.naming import public
from gpusvm.selection.search import Fold, by_kernel_function

# A search over these changes what the candidates would share.
_OF_THE_WORKSPACE = {"device", "cache_size", "max_device_memory", "n_jobs", "checkpoint"}


@public
class GridSearchCV(model_selection.GridSearchCV):
    """scikit-learn's `GridSearchCV`, whose fits share the data, the kernel rows and their solutions.

    That holds for gpusvm's five exact estimators with a built-in kernel function. Anything else is searched
    by scikit-learn's own code. With `n_jobs`, the values of gamma go to that many processes, and with a Dask
    `client` to a cluster.
    """

    cv: Any
    best_params_: dict[str, Any]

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

    def __sklearn_clone__(self) -> Self:
        """A client is a connection: copies share it, and pickles go without."""
        parameters = self.get_params(deep=False)
        return type(self)(
            **{name: value if name == "client" else clone(value, safe=False) for name, value in parameters.items()}
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"client": None}

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Takes `groups` for the splitter and `sample_weight`, as scikit-learn's does."""
        self._validate_params()
        candidates = list(model_selection.ParameterGrid(self.param_grid))
        if not self._can_share(candidates, params):
            return self._fit_one_by_one(X, y, params, self.cv)
        X, y = X.tocsr() if sp.issparse(X) else X, inputs.on_host(y)
        splitter = model_selection.check_cv(self.cv, y, classifier=is_classifier(self.estimator))
        rows = np.arange(X.shape[0] if hasattr(X, "shape") else len(X))
        splits = splitter.split(rows[:, None] if inputs.is_on_device(X) else X, y, params.get("groups"))
        folds = [Fold(rows[train], rows[test]) for train, test in splits]
        if (
            not folds
            or not all(len(fold.train) and len(fold.test) for fold in folds)
            or self._a_fold_lacks_a_class(y, folds)
        ):
            return self._fit_one_by_one(X, y, params, folds)
        weights = (
            None if params.get("sample_weight") is None else inputs.sample_weights(params["sample_weight"], len(rows))
        )
        table = self._evaluate(X, y, weights, candidates, folds)
        search_results.report_trouble(table, self.error_score)
        self.cv_results_ = search_results.cv_results(candidates, table, self.error_score, self.return_train_score)
        self.n_splits_ = len(folds)
        self._choose(search_results.metric_names(table))
        if self.refit:
            began = time.perf_counter()
            self.best_estimator_ = (
                clone(self.estimator).set_params(**clone(self.best_params_, safe=False)).fit(X, y, weights)
            )
            self.refit_time_ = time.perf_counter() - began
            if hasattr(self.best_estimator_, "feature_names_in_"):
                self.feature_names_in_ = self.best_estimator_.feature_names_in_
        return self

    def _can_share(self, candidates: list[dict[str, Any]], params: dict[str, Any]) -> bool:
        if not isinstance(self.estimator, ExactEstimator) or type(self.estimator).__module__.split(".")[0] != "gpusvm":
            return False  # a subclass may fit in its own way
        kernels = [candidate.get("kernel", self.estimator.kernel) for candidate in candidates]
        return (
            bool(candidates)
            and all(isinstance(kernel, str) and kernel != "precomputed" for kernel in kernels)
            and not any(candidate.keys() & _OF_THE_WORKSPACE for candidate in candidates)
            and params.keys() <= {"groups", "sample_weight"}
            and not sklearn.get_config()["enable_metadata_routing"]
        )

    def _a_fold_lacks_a_class(self, y: Any, folds: list[Fold]) -> bool:
        """Its model would have fewer classes, and so outputs of another shape."""
        if not is_classifier(self.estimator) or y is None:
            return False
        labels, codes = np.unique(np.ravel(y), return_inverse=True)
        return any(not np.bincount(codes[fold.train], minlength=len(labels)).all() for fold in folds)

    def _fit_one_by_one(self, X: Any, y: Any, params: dict[str, Any], cv: Any) -> Self:
        """`cv` replaces the splitter for this call, since that may have been a generator."""
        given, self.cv = self.cv, cv
        try:
            with (
                nullcontext() if self.client is None else joblib.parallel_config("dask", client=self.client, n_jobs=-1)
            ):
                return super().fit(X, y, **params)
        finally:
            self.cv = given

    def _evaluate(
        self, X: Any, y: Any, weights: Any, candidates: list[dict[str, Any]], folds: list[Fold]
    ) -> list[list[Scored]]:
        several = isinstance(self.scoring, list | tuple | set | dict)
        scorer = check_scoring(self.estimator, self.scoring)
        self.scorer_ = scorer
        if several:
            named = self.scoring if isinstance(self.scoring, dict) else {name: name for name in self.scoring}
            self.scorer_ = {name: check_scoring(self.estimator, each) for name, each in named.items()}
            self._require_refit_metric(list(named))
        evaluation = Evaluation(
            self.estimator,
            X,
            y,
            weights,
            candidates,
            folds,
            scorer,
            _takes_weights(scorer),
            self.return_train_score,
            self.n_jobs,
        )
        if self.verbose:
            print(
                f"Fitting {len(folds)} folds for each of {len(candidates)} candidates, "
                f"totalling {len(folds) * len(candidates)} fits"
            )
        kernels = [
            repr([candidate.get(name) for name in ("kernel", "gamma", "degree", "coef0")]) for candidate in candidates
        ]
        scored = {key: trial for part in self._parts(evaluation, kernels, len(folds)) for key, trial in part.items()}
        return [[scored[c, f] for f in range(len(folds))] for c in range(len(candidates))]

    def _parts(
        self, evaluation: Evaluation, kernels: list[str], n_folds: int
    ) -> Iterable[dict[tuple[int, int], Scored]]:
        if self.client is not None:
            from gpusvm.cluster.spreading import spread_search

            return spread_search(self.client, evaluation, kernels, n_folds)
        groups = by_kernel_function(kernels)
        jobs = min(joblib.effective_n_jobs(self.n_jobs), len(groups))
        if jobs == 1 or gpu_number(self.estimator.device) is not None or inputs.is_on_device(evaluation.X):
            return [evaluation.run(range(len(kernels)), range(n_folds))]
        # Small fits spend much of their time in Python, which threads would have to take turns at.
        cache_size = machine.cache_bytes(self.estimator.cache_size) / jobs / 2**20
        share = replace(
            evaluation,
            estimator=clone(self.estimator).set_params(cache_size=cache_size),
            n_jobs=max(1, machine.thread_count(self.n_jobs) // jobs),
        )
        leaders = [self.estimator.get_params() | evaluation.candidates[group[0]] for group in groups]
        return joblib.Parallel(jobs, pre_dispatch=self.pre_dispatch)(
            joblib.delayed(share.run)(task, range(n_folds)) for task in _tasks(groups, leaders, jobs)
        )

    def _require_refit_metric(self, metrics: list[str]) -> None:
        if self.refit is not False and not callable(self.refit) and self.refit not in metrics:
            raise ValueError(
                f"For multi-metric scoring, refit must be False, a function or one of {metrics}, not {self.refit!r}"
            )

    def _choose(self, metrics: list[str] | None) -> None:
        results, self.multimetric_ = self.cv_results_, metrics is not None
        if metrics is not None:
            self._require_refit_metric(metrics)
            if not self.refit:
                return
        if callable(self.refit):
            self.best_index_ = range(len(results["params"]))[self.refit(results)]
        else:
            metric = "score" if metrics is None else self.refit
            self.best_index_ = int(results[f"rank_test_{metric}"].argmin())
            self.best_score_ = results[f"mean_test_{metric}"][self.best_index_]
        self.best_params_ = results["params"][self.best_index_]


def _tasks(groups: list[list[int]], parameters: list[dict[str, Any]], jobs: int) -> list[list[int]]:
    """RBF groups make one task for each process, since those in a task share their distances.

    The work changes steadily with gamma, so they are dealt there and back.
    """
    gammas = {
        k: p["gamma"] if isinstance(p["gamma"], Real) else 0 for k, p in enumerate(parameters) if p["kernel"] == "rbf"
    }
    rbf = [groups[k] for k in sorted(gammas, key=gammas.__getitem__)]
    hands = [rbf[job :: 2 * jobs] + rbf[2 * jobs - 1 - job :: 2 * jobs] for job in range(min(jobs, len(rbf)))]
    others = [group for k, group in enumerate(groups) if k not in gammas]
    return [[c for group in hand for c in group] for hand in hands] + others


def _takes_weights(scorer: Any) -> bool:
    """As the installed scikit-learn decides it: before 1.7 its searches never weighted a score."""
    if not hasattr(model_selection.GridSearchCV, "_check_scorers_accept_sample_weight"):
        return False
    if hasattr(scorer, "_accept_sample_weight"):
        return scorer._accept_sample_weight()
    return "sample_weight" in inspect.signature(scorer).parameters
