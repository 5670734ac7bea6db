"""Cross-validation as svm-train does it: every row is predicted once, by the fold that held it out."""

from __future__ import annotations

import itertools
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpusvm.backends.inputs import as_matrix
from gpusvm.cli.console import warn
from gpusvm.cli.job import Job
from gpusvm.data.matrix import HostMatrix
from gpusvm.files.training_data import as_a_fold_sees
from gpusvm.model import Model, outputs
from gpusvm.model.predictor import Predictor
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.display import Display
from gpusvm.selection.search import Fold, Search, Trial, by_kernel_function, only
from gpusvm.training.folds import random_folds
from gpusvm.training.settings import Settings
from gpusvm.training.train import Fit

Result = tuple[int, int, Array, str | None]  # candidate, fold, predictions, warning


def require_folds(count: int) -> None:
    if count < 2:
        raise ValueError(f"n-fold cross validation: n must be at least 2, not {count}")


def folds_of(job: Job, flags: Namespace) -> list[Fold]:
    rows = np.arange(job.data.shape[0])
    if len(rows) < 2:
        raise ValueError(f"{job.dataset.name} has too few rows to cross-validate")
    if flags.folds > len(rows):
        warn(f"there are more folds than rows, so each of the {len(rows)} rows is left out in turn")
    return [Fold(np.delete(rows, test), test) for test in random_folds(job.examples, rows, flags.folds, flags.seed)]


def job_on(job: Job, fold: Fold) -> Job:
    if not job.dataset.has_learnt_from_rows:
        return job
    X = as_a_fold_sees(job.dataset, fold.train)
    return job._replace(dataset=replace(job.dataset, X=X), data=as_matrix(X))


class CrossValidation:
    def __init__(self, job: Job, flags: Namespace, client: Any) -> None:
        self._job = job
        self._flags = flags
        self._client = client
        examples = job.examples
        self._folds = folds_of(job, flags)
        self.truth = examples.y if examples.labels is None else examples.labels[examples.y]
        if job.settings.formulation.is_unsupervised and job.dataset.y is not None and job.dataset.y.dtype.kind != "U":
            self.truth = job.dataset.y

    def run(self, candidates: Sequence[Settings], done: Callable[[int, Array], None]) -> None:
        """`done` gets each candidate's predictions when its last fold ends."""
        predicted: dict[int, Array] = {}
        counts: Counter[int] = Counter()
        began = time.monotonic()
        warned = set()

        def finish(c: int, f: int, predictions: Array, warning: str | None) -> None:
            predicted.setdefault(c, np.empty_like(self.truth))[self._folds[f].test] = predictions
            counts[c] += 1
            if warning is not None and c not in warned:
                warned.add(c)
                warn(f"with C={candidates[c].C:g}, gamma={candidates[c].gamma:g}: {warning}")
            total = len(candidates) * len(self._folds)
            display.show(counts.total() / total, f"{counts.total():,} of {total:,} fits", time.monotonic() - began)
            if counts[c] == len(self._folds):
                done(c, predicted.pop(c))

        with closing(Display(self._flags.quiet)) as display:
            work = _FoldPredictions(self._job, self._flags, candidates, self._folds)
            if self._client is None:
                work.run(range(len(candidates)), range(len(self._folds)), finish)
                return
            from gpusvm.cluster.spreading import spread_search

            for part in spread_search(
                self._client, work, [settings.gamma for settings in candidates], len(self._folds)
            ):
                for result in part:
                    finish(*result)


def _predictions(model: Model, decisions: Array) -> Array:
    if model.labels is not None and model.has_probabilities:
        return model.labels[outputs.probabilities(model, decisions).argmax(axis=1)]
    return outputs.predictions(model, decisions)


@dataclass
class _FoldPredictions:
    job: Job
    flags: Namespace
    candidates: Sequence[Settings]
    folds: Sequence[Fold]

    def run(
        self, candidates: Sequence[int], folds: Sequence[int], finish: Callable[..., None] | None = None
    ) -> list[Result]:
        """Each result goes to `finish` as it comes, or else into the list."""
        results: list[Result] = []
        finish = finish or (lambda *result: results.append(result))
        if not self.job.dataset.has_learnt_from_rows:
            self._run_on(self.job, candidates, folds, finish)
            return results
        # Each fold has its own rows. Gamma by gamma, so that a grid's points are still finished one after another.
        for group in by_kernel_function([self.candidates[c].gamma for c in candidates]):
            for f in folds:
                self._run_on(job_on(self.job, self.folds[f]), [candidates[k] for k in group], [f], finish)
        return results

    def _run_on(self, job: Job, candidates: Sequence[int], folds: Sequence[int], finish: Callable[..., None]) -> None:
        def deliver(c: int, f: int, fit: Fit, tiles: Iterable[Array]) -> None:
            predictions = np.concatenate([_predictions(fit.model, tile) for tile in tiles])
            finish(c, f, predictions, fit.warning)

        def on_trial(trial: Trial) -> None:
            f = folds[trial.fold]
            if trial.fit is None or trial.decisions is None:
                raise ValueError(f"fold {f + 1}: {trial.error}")
            deliver(candidates[trial.candidate], f, trial.fit, trial.decisions(self.folds[f].test))

        if getattr(self.flags, "solver", "exact") == "exact":
            chosen = [self.candidates[c] for c in candidates], [self.folds[f] for f in folds]
            Search(job.data, *chosen, lambda _, rows: only(job.examples, rows), on_trial).run()
        else:
            for c, f in itertools.product(candidates, folds):
                fit, decisions = self._approximate(job, self.candidates[c], self.folds[f])
                deliver(c, f, fit, [decisions])

    def _approximate(self, job: Job, settings: Any, fold: Fold) -> tuple[Fit, Array]:
        from gpusvm.cli.solvers import fit_in_memory

        _, data, examples, _ = job
        training = replace(examples, y=examples.y[fold.train], weights=examples.weights[fold.train])
        fit = fit_in_memory(self.flags, HostMatrix(data.take(fold.train)), training, replace(settings, verbose=False))
        return fit, Predictor(fit.model, settings.device).map(
            HostMatrix(data.take(fold.test)), np.asarray, settings.n_jobs
        )
