"""Solves candidates of an exact SVM on folds, through `selection.search`, and lets scikit-learn's jobs score them.

A job that gets no result here is left to scikit-learn, which then meets the same error and deals with it.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from gpusvm.backends import inputs
from gpusvm.data.kernel_function import LINEAR
from gpusvm.estimators.exact import ExactEstimator, length_of
from gpusvm.private_names import Job, rows_at
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.sparse import stacked
from gpusvm.runtime.threads import team_of
from gpusvm.selection.search import Fold, Key, Search, Trial, only
from gpusvm.training.settings import Examples, Settings

Results = dict[Key, tuple[Any, str | None, list[str]]]  # each job's result, any warning, and its lines to print


class _View(NamedTuple):
    """Rows as the SVM gets them, and the folds that use them."""

    X: Any
    rows: Array  # the number of each in the caller's X
    folds: dict[int, Fold]  # in the view's own numbering
    front: list[tuple[str, Any]] | None = None  # a pipeline's fitted steps
    seconds: float = 0.0


@dataclass
class Evaluation:
    """Plain data, so that other processes can each run a part. The candidates differ only in the SVM's parameters."""

    estimator: ExactEstimator
    pipeline: Pipeline | None  # of which it is the last step
    candidates: Sequence[dict[str, Any]]
    folds: Sequence[Fold]
    jobs: dict[Key, Job]
    X: Any
    y: Any
    weights: Any
    n_jobs: int | None
    views: dict[int, _View | None] = field(default_factory=dict)
    prints: bool = True  # what another process prints, the user may never see

    def for_sharing(self) -> Evaluation:
        """With the pipeline's earlier steps fitted, so that each process need not fit them."""
        folds = range(0 if self.pipeline is None else len(self.folds))
        return replace(self, views={f: self._behind_front(f) for f in folds}, prints=False)

    def run(self, candidates: Sequence[int], folds: Sequence[int]) -> Results:
        results: Results = {}
        whole = _View(self.X, np.arange(length_of(self.X)), {f: self.folds[f] for f in folds})
        behind_fronts = (self.views[f] if self.views else self._behind_front(f) for f in folds)
        for view in filter(None, [whole] if self.pipeline is None else behind_fronts):
            with suppress(ValueError, TypeError), team_of(self.n_jobs or self.estimator.n_jobs):
                self._run_on(view, candidates, results)
        return results

    def _behind_front(self, f: int) -> _View | None:
        """Fit the pipeline's earlier steps on the fold's training rows. The rows keep the order that they had in X."""
        began = time.perf_counter()
        fold = self.folds[f]
        rows = np.concatenate(fold)
        order = rows.argsort(kind="stable")
        front = clone(self.pipeline)[:-1]
        train, test = (rows_at(self.X, side) for side in fold)
        try:
            if len(front):
                train = front.fit_transform(train, None if self.y is None else rows_at(self.y, fold.train))
                test = front.transform(test)
            X = rows_at(_stacked(train, test), order)
        except Exception:  # of the user's steps
            return None
        places = Fold(*np.split(order.argsort(), [len(fold.train)]))
        return _View(X, rows[order], {f: places}, front.steps, time.perf_counter() - began)

    def _run_on(self, view: _View, candidates: Sequence[int], results: Results) -> None:
        # The linear kernel needs X in a wider type than the others.
        kernels = [candidate.get("kernel", self.estimator.kernel) for candidate in self.candidates]
        reader = clone(self.estimator).set_params(kernel=LINEAR.name if LINEAR.name in kernels else kernels[0])
        data = reader._training_matrix(view.X)
        y, weights = (None if part is None else rows_at(part, view.rows) for part in (self.y, self.weights))
        examples = reader._unweighted_examples(y, weights, data.shape[0])
        folds = [(f, fold) for f, fold in view.folds.items() if has_every_class(examples, fold)]
        valid: list[tuple[int, ExactEstimator, Settings]] = []
        for c in candidates:
            with suppress(ValueError):
                estimator = copy(reader).set_params(**clone(self.candidates[c] | {"kernel": kernels[c]}, safe=False))
                estimator._with_class_weights(examples, examples.y)
                valid.append((c, estimator, estimator._exact_settings()))

        def examples_on(number: int, rows: Array) -> Examples:
            return valid[number][1]._with_class_weights(only(examples, rows), examples.y[rows])

        def finish(trial: Trial) -> None:
            c, unfitted, _ = valid[trial.candidate]
            f, fold = folds[trial.fold]
            if trial.fit is None or trial.decisions is None:
                return
            examples_on(trial.candidate, fold.train)  # sets class_weight_
            estimator = copy(unfitted)
            place = np.zeros(len(view.rows), np.int64)
            place[fold.train] = np.arange(len(fold.train))
            estimator._restore(replace(trial.fit.model, support=place[trial.fit.model.support]), open_width=False)
            estimator.shape_fit_ = len(fold.train), data.shape[1]
            job = self._job_for(self.jobs[c, f], estimator, view, trial.decisions)
            lines: list[str] = []
            seconds = trial.seconds + view.seconds / len(self.candidates)
            results[c, f] = job.run(seconds, print if self.prints else lines.append), trial.fit.warning, lines

        if valid and folds:
            Search(data, [settings for *_, settings in valid], [fold for _, fold in folds], examples_on, finish).run()

    def _job_for(
        self, job: Job, estimator: ExactEstimator, view: _View, decisions: Callable[[Array], Iterator[Array]]
    ) -> Job:
        """Where only predictions are asked for, the rows' numbers stand for X, and the solver's sums give the answer.

        A step's `transform` of its training rows need not be its `fit_transform`, so those go through it again.
        """
        if job.needs_only_predictions and not (view.front and job.scores_training_rows):
            estimator._slot.known = lambda numbers: decisions(view.rows.searchsorted(numbers[:, 0], "right") - 1)
            return job.changed(estimator=_ready(estimator), X=np.arange(length_of(self.X))[:, None])
        whole: Any = estimator
        if self.pipeline is not None:
            whole = copy(self.pipeline)
            whole.steps = [*(view.front or ()), (self.pipeline.steps[-1][0], estimator)]
        return job.changed(estimator=_ready(whole), X=self.X)


def has_every_class(examples: Examples, fold: Fold) -> bool:
    """A fold that lacks one gives a model of fewer classes, and so outputs of another shape."""
    if examples.labels is None:
        return bool(len(fold.train) and len(fold.test))
    return bool(len(fold.test) and np.bincount(examples.y[fold.train], minlength=len(examples.labels)).all())


def _ready(fitted: Any) -> Any:
    """The job will set the parameters and call `fit`. Both are done, so until then they do nothing."""

    def fit(*_: Any, **__: Any) -> Any:
        del fitted.fit, fitted.set_params
        return fitted

    fitted.fit = fit
    fitted.set_params = lambda **_: fitted
    return fitted


def _stacked(train: Any, test: Any) -> Any:
    if hasattr(train, "iloc"):
        import pandas

        return pandas.concat((train, test))
    return stacked([inputs.on_host(train), inputs.on_host(test)])
