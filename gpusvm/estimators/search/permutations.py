"""The jobs of the permutation test. Each permutation on each fold is one more fit on the same kernel matrix."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from copy import copy
from typing import Any

import numpy as np
import sklearn
from sklearn import model_selection
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel

from gpusvm.data.kernel_function import LINEAR, KernelFunction
from gpusvm.estimators.exact import ExactEstimator, is_ours
from gpusvm.estimators.search.evaluation import has_every_class
from gpusvm.model import Model
from gpusvm.private_names import Job
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.caller import warn_caller
from gpusvm.runtime.display import Display
from gpusvm.runtime.threads import team_of
from gpusvm.selection.relabelled import Relabelled, held_out_decisions
from gpusvm.selection.search import Fold, depends_on_its_path, only


class SharedPermutations(Parallel):
    def __init__(self, count: int, n_jobs: int | None, **options: Any) -> None:
        super().__init__(n_jobs, **options)
        self._count = count
        self._threads = n_jobs

    def __call__(self, iterable: Iterable[Any]) -> list[Any]:
        peeked, calls = itertools.tee(iterable)
        first = Job.of(next(peeked))
        del peeked
        if not _can_share(first):
            return super().__call__(calls)
        scores: list[Any] = []
        began = time.perf_counter()
        with team_of(self._threads or first.estimator.n_jobs), closing(Display(silent=not self.verbose)) as display:
            for score in _scores(first, map(Job.of, calls)):
                scores.append(score)
                done = len(scores)
                display.show(done / self._count, f"permutation {done} of {self._count}", time.perf_counter() - began)
        return scores


def _can_share(job: Job) -> bool:
    if not (is_ours(job.estimator) and job.needs_only_predictions and job.fit_params.keys() <= {"sample_weight"}):
        return False
    settings = job.estimator._exact_settings()
    follows_the_fold = settings.gamma == "scale" and settings.kernel_kind.parameters
    kernel = KernelFunction(settings.kernel, coef0=settings.coef0, degree=settings.degree)
    is_special = settings.probability or settings.formulation.is_unsupervised or depends_on_its_path(settings, kernel)
    return not (follows_the_fold or is_special or sklearn.get_config()["enable_metadata_routing"])


def _scores(first: Job, jobs: Iterator[Job]) -> Iterator[Any]:
    reader = first.estimator
    settings = reader._exact_settings()
    data = reader._training_matrix(first.X)
    rows = np.arange(data.shape[0])

    def with_fits(job: Job) -> tuple[Job, list[Relabelled]]:
        """A permutation in which some fold lacks a class has no shared fits."""
        folds = [Fold(rows[train], rows[test]) for train, test in job.splits()]
        examples = reader._unweighted_examples(job.y, job.fit_params.get("sample_weight"), len(rows))
        if not all(has_every_class(examples, fold) for fold in folds):
            return job.changed(cv=model_selection.check_cv(folds)), []
        weighted = (reader._with_class_weights(only(examples, fold.train), examples.y[fold.train]) for fold in folds)
        return job, list(map(Relabelled, weighted, folds))

    asked, answered = itertools.tee(map(with_fits, jobs))
    kernel = settings.kernel_function(data)
    stand_in: Any = None
    complaint = None
    with closing(held_out_decisions(data, kernel, settings, (fit for _, fits in asked for fit in fits))) as solved:
        for job, fits in answered:
            scores = []
            for (examples, fold), (decisions, warning) in zip(fits, solved, strict=False):
                stand_in = stand_in or _stand_in(reader, examples.labels)
                stand_in._slot.known = lambda _, tiles=decisions: tiles
                scores.append(job.scorer(stand_in, fold.test[:, None], np.asarray(job.y)[fold.test]))
                complaint = complaint or warning
            yield np.mean(scores) if fits else job.run()
    if complaint is not None:
        warn_caller(complaint, ConvergenceWarning)


def _stand_in(reader: ExactEstimator, labels: Array | None) -> Any:
    """An estimator without vectors, which is told its decision values and only turns them into answers."""
    k = 2 if labels is None else len(labels)
    counts = np.zeros(1 if labels is None else k, np.int64)
    tables = np.zeros((0, 1)), np.zeros((k - 1, 0)), np.zeros(k * (k - 1) // 2)
    estimator = copy(reader).set_params(kernel=LINEAR.name)  # so that scikit-learn does not look for a square X
    model = Model(reader._form, KernelFunction(LINEAR.name), *tables, counts, counts[:0], 1, labels)
    estimator._restore(model, open_width=False)
    return estimator
