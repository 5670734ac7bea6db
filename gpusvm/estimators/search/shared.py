"""What the searches share: scikit-learn's interface around an evaluation whose fits share their work."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable
from contextlib import nullcontext
from copy import copy
from functools import partial
from typing import Any, Self

import joblib
import numpy as np
import scipy.sparse as sp
import sklearn
from sklearn import model_selection
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection._search import BaseSearchCV

from gpusvm.backends import inputs
from gpusvm.data.inputs import sample_weights
from gpusvm.data.kernel_function import kind_named
from gpusvm.estimators.exact import is_ours, length_of
from gpusvm.estimators.search import results as search_results
from gpusvm.estimators.search.division import run_in_parts
from gpusvm.estimators.search.evaluation import Scored, asks_only_for_predictions
from gpusvm.estimators.search.pipelines import Group, groups_of
from gpusvm.selection.search import Fold

# A search over these changes what the candidates would share.
_OF_THE_WORKSPACE = {"device", "cache_size", "max_device_memory", "n_jobs", "checkpoint"}


class SharedSearch(BaseSearchCV):
    cv: Any
    client: Any
    best_params_: dict[str, Any]

    def _draw_candidates(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def __sklearn_clone__(self) -> Self:
        """A client is a connection: copies share it, and pickles go without."""
        twin = BaseSearchCV.__sklearn_clone__(copy(self))  # `copy` goes through `__getstate__`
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
        self._validate_params()
        if self.client is None and not hasattr(X, "__dask_graph__"):
            return self._search(X, y, params, None)
        from gpusvm.cluster.connection import connected
        from gpusvm.cluster.sources import gathered

        with nullcontext() if self.client is None else connected(self.client) as client:
            X, y, *values = gathered(client, X, y, *params.values())
            return self._search(X, y, dict(zip(params, values, strict=True)), client)

    def _search(self, X: Any, y: Any, params: dict[str, Any], client: Any) -> Self:
        candidates = self._draw_candidates()
        groups = groups_of(self.estimator, candidates)
        if _has_callbacks(self) or not (candidates and all(can_share(group, X, params) for group in groups)):
            return self._fit_one_by_one(X, y, params, candidates, self.cv, client)
        X = X.tocsr() if sp.issparse(X) else X
        y = inputs.on_host(y)
        folds = folds_of(self.estimator, self.cv, X, y, params.get("groups"))
        if not can_share_folds(self.estimator, y, folds):
            return self._fit_one_by_one(X, y, params, candidates, folds, client)
        weights = params.get(weights_name(groups[0]))
        weights = None if weights is None else sample_weights(inputs.on_host(weights), length_of(X))
        table = self._evaluate(X, y, weights, candidates, groups, folds, client)
        search_results.report_trouble(table, self.error_score)
        self.cv_results_ = search_results.cv_results(candidates, table, self.error_score, self.return_train_score)
        self.n_splits_ = len(folds)
        self._choose(search_results.metric_names(table))
        if self.refit:
            self._refit(X, y, {name: value for name, value in params.items() if name != "groups"})
        return self

    def _refit(self, X: Any, y: Any, params: dict[str, Any]) -> None:
        began = time.perf_counter()
        best = clone(self.estimator).set_params(**clone(self.best_params_, safe=False))
        self.best_estimator_ = best.fit(X, y, **params)
        self.refit_time_ = time.perf_counter() - began
        if hasattr(best, "feature_names_in_"):
            self.feature_names_in_ = best.feature_names_in_

    def _fit_one_by_one(
        self, X: Any, y: Any, params: dict[str, Any], candidates: list[dict[str, Any]], cv: Any, client: Any
    ) -> Self:
        """By scikit-learn's own code, with the candidates and folds that were drawn: a generator yields them once."""
        given = self.cv
        self.cv = cv
        self._candidates = candidates
        try:
            with nullcontext() if client is None else joblib.parallel_config("dask", client=client, n_jobs=-1):
                return super().fit(X, y, **params)
        finally:
            self.cv = given
            del self._candidates

    def _run_search(self, evaluate_candidates: Callable[..., Any], *, callback_ctx: Any = None) -> None:
        """The callbacks see the tasks of scikit-learn's own searches. Before 1.9 it passes no context."""
        if callback_ctx is None:
            evaluate_candidates(self._candidates)
            return
        fits = len(self._candidates) * self.n_splits_
        context = callback_ctx.subcontext(task_name="search", max_subtasks=fits, sequential_subtasks=False)
        context.call_on_fit_task_begin(estimator=self)
        evaluate_candidates(self._candidates, callback_ctx=context)
        context.call_on_fit_task_end(estimator=self)

    def _evaluate(
        self, X: Any, y: Any, weights: Any, candidates: list[dict[str, Any]], groups: list[Group], folds: list[Fold],
        client: Any,
    ) -> list[list[Scored]]:  # fmt: skip
        scorer = self._make_scorers()
        search_results.log_start(self.verbose, len(folds), len(candidates))
        only_predictions = asks_only_for_predictions(self.estimator, self.scoring)
        scored: dict[tuple[int, int], Scored] = {}
        for group in groups:
            weighted = group.pipeline is None and _takes_weights(scorer)
            evaluation = group.evaluation(
                X, y, weights, folds, scorer, weighted, self.return_train_score, self.n_jobs, only_predictions
            )
            report = partial(search_results.log_fit, self.verbose, [candidates[c] for c in group.numbers], len(folds))
            for part in run_in_parts(evaluation, client, self.pre_dispatch, report):
                scored |= {(group.numbers[c], f): trial for (c, f), trial in part.items()}
        return [[scored[c, f] for f in range(len(folds))] for c in range(len(candidates))]

    def _make_scorers(self) -> Callable[..., Any]:
        """Sets `scorer_`, and returns one function for all the metrics."""
        self.scorer_ = scorer = check_scoring(self.estimator, self.scoring)
        if isinstance(self.scoring, list | tuple | set | dict):
            named = self.scoring if isinstance(self.scoring, dict) else {name: name for name in self.scoring}
            self.scorer_ = {name: check_scoring(self.estimator, each) for name, each in named.items()}
            self._require_refit_metric(list(named))
        return scorer

    def _require_refit_metric(self, metrics: list[str]) -> None:
        if self.refit is not False and not callable(self.refit) and self.refit not in metrics:
            raise ValueError(
                f"For multi-metric scoring, refit must be False, a function or one of {metrics}, not {self.refit!r}"
            )

    def _choose(self, metrics: list[str] | None) -> None:
        results = self.cv_results_
        self.multimetric_ = metrics is not None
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


def folds_of(estimator: Any, cv: Any, X: Any, y: Any, groups: Any) -> list[Fold]:
    splitter = model_selection.check_cv(cv, y, classifier=is_classifier(estimator))
    rows = np.arange(length_of(X))
    splits = splitter.split(rows[:, None] if inputs.is_on_device(X) else X, y, inputs.on_host(groups))
    return [Fold(rows[train], rows[test]) for train, test in splits]


def can_share_folds(estimator: Any, y: Any, folds: list[Fold]) -> bool:
    """A fold that lacks a class would give a model of fewer classes, and so outputs of another shape."""
    if not (folds and all(len(side) for fold in folds for side in fold)):
        return False
    if not is_classifier(estimator) or y is None:
        return True
    labels, codes = np.unique(np.ravel(y), return_inverse=True)
    return all(np.bincount(codes[fold.train], minlength=len(labels)).all() for fold in folds)


def weights_name(group: Group) -> str:
    return "sample_weight" if group.pipeline is None else f"{group.pipeline.steps[-1][0]}__sample_weight"


def _has_callbacks(estimator: Any) -> bool:
    """Those of `set_callbacks` expect each fit to begin and end by itself, and shared fits do not."""
    return bool(getattr(estimator, "_skl_callbacks", None))


def can_share(group: Group, X: Any, params: dict[str, Any]) -> bool:
    if not is_ours(group.estimator) or any(np.ndim(candidate.get("quantile", 0)) for candidate in group.candidates):
        return False
    kernels = [candidate.get("kernel", group.estimator.kernel) for candidate in group.candidates]
    return (
        all(kind is not None and not kind.is_given for kind in map(kind_named, kernels))
        and not any(candidate.keys() & _OF_THE_WORKSPACE for candidate in group.candidates)
        and params.keys() <= {"groups", weights_name(group)}
        and not (group.pipeline is not None and inputs.is_on_device(X))
        and not _has_callbacks(group.pipeline)
        and not sklearn.get_config()["enable_metadata_routing"]
    )


def _takes_weights(scorer: Any) -> bool:
    """As the installed scikit-learn decides it: before 1.7 its searches never weighted a score."""
    if not hasattr(model_selection.GridSearchCV, "_check_scorers_accept_sample_weight"):
        return False
    if hasattr(scorer, "_accept_sample_weight"):
        return scorer._accept_sample_weight()
    return "sample_weight" in inspect.signature(scorer).parameters
