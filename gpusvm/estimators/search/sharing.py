"""The `Parallel` that lets the fits of scikit-learn's jobs share their work, and runs the others as they are."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
import sklearn
from sklearn import model_selection
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel

from gpusvm.backends import inputs
from gpusvm.data.inputs import missing_in
from gpusvm.data.kernel_function import kind_named
from gpusvm.estimators.exact import is_ours, length_of
from gpusvm.estimators.search.division import run_in_parts
from gpusvm.estimators.search.evaluation import Evaluation
from gpusvm.private_names import Job, has_callbacks, rebound
from gpusvm.runtime.caller import warn_caller
from gpusvm.selection.search import Fold

# A search over these changes what the candidates would share.
_OF_THE_WORKSPACE = {"device", "cache_size", "max_device_memory", "n_jobs", "checkpoint"}
_ROW_NUMBERS_AT_ONCE = 1 << 20  # of the folds that are drawn ahead, as in leave-one-out: 8 MB
_FEWEST_FOLDS_AT_ONCE = 16  # whatever their size, so that a usual cross-validation is one piece


def running_on(function: Callable[..., Any], parallel: Callable[..., Parallel], **names: Any) -> Callable[..., Any]:
    """scikit-learn's function, with this class for its `Parallel`. It takes data on a GPU, and unmeasured targets."""
    own = rebound(function, Parallel=parallel, check_cv=_check_cv, **names)

    def call(first: Any, X: Any, y: Any, **options: Any) -> Any:
        y = inputs.on_host(y)
        _require_scorable(y, options.get("scoring", getattr(first, "scoring", None)), options)
        on_host = {name: inputs.on_host(value) for name, value in options.items()}
        if isinstance(options.get("params"), dict):
            on_host["params"] = {name: inputs.on_host(value) for name, value in options["params"].items()}
        return own(first, inputs.indexable(X), y, **on_host)

    return call


def _require_scorable(y: Any, scoring: Any, options: dict[str, Any]) -> None:
    """scikit-learn's metrics fail on an unmeasured target, and a search would then take its first candidate."""
    if sp.issparse(y) or not _has_several_targets(y) or not missing_in(np.asarray(y)).any():
        return
    scorers = scoring.values() if isinstance(scoring, dict) else scoring if np.iterable(scoring) else [scoring]
    if any(isinstance(scorer, str) for scorer in scorers):
        raise ValueError(f"scoring={scoring!r} cannot leave out unmeasured targets: use None, or a scorer of your own")
    if (method := options.get("method", "predict")) != "predict":
        raise ValueError(
            f"with method={method!r}, scikit-learn would take an unmeasured target for a class: use method='predict', "
            "or cross_validate with return_estimator=True and return_indices=True"
        )


def _check_cv(cv: Any, y: Any, **options: Any) -> Any:
    """Several targets are never stratified, and scikit-learn's look at their type would refuse a NaN."""
    return model_selection.check_cv(cv, None if _has_several_targets(y) else y, **options)


def _has_several_targets(y: Any) -> bool:
    shape = np.shape(y)
    return len(shape) == 2 and shape[1] > 1


class SharedFits(Parallel):
    """For the jobs of a cross-validation: one estimator on each fold."""

    def __call__(self, iterable: Iterable[Any]) -> list[Any]:
        calls = iter(iterable)
        results: list[Any] = []
        for first in calls:
            job = Job.of(first)
            if not any(self._evaluations([job])):
                return results + super().__call__(itertools.chain([first], calls))
            count = max(_FEWEST_FOLDS_AT_ONCE, _ROW_NUMBERS_AT_ONCE // length_of(job.X))
            results += self._run([first, *itertools.islice(calls, count - 1)], None, None)
        return results

    def _run(self, calls: list[Any], client: Any, n_jobs: int | None) -> list[Any]:
        results: dict[int, Any] = {}
        complaints = []
        for evaluation, places in self._evaluations([Job.of(call) for call in calls], n_jobs):
            for part in run_in_parts(evaluation, client, super().__call__):
                for key, (result, warning, lines) in part.items():
                    results[places[key]] = result
                    complaints += [warning] if warning else []
                    print(*lines, sep="\n", end="\n" * bool(lines))
        if complaints:
            warn_caller(f"{len(complaints)} of {len(calls)} fits did not converge. {complaints[0]}", ConvergenceWarning)
        if left := [place for place in range(len(calls)) if place not in results]:
            results |= zip(left, self._run_apart([calls[place] for place in left], client), strict=True)
        return [results[place] for place in range(len(calls))]

    def _run_apart(self, calls: list[Any], client: Any) -> list[Any]:
        if client is None:
            return super().__call__(calls)
        import joblib

        with joblib.parallel_config("dask", client=client):
            return Parallel(-1)(calls)

    @staticmethod
    def _evaluations(jobs: list[Job], n_jobs: int | None = None) -> Iterator[tuple[Evaluation, dict[Any, int]]]:
        """Yield what can be shared, with the place of each of its jobs in the list."""
        if not jobs or jobs[0].has_callbacks or sklearn.get_config()["enable_metadata_routing"]:
            return
        first = jobs[0]
        # A search has a job for each candidate on each fold, and those of one candidate come together.
        n_folds = len(list(itertools.takewhile(lambda job: job.candidate is first.candidate, jobs)))
        if len(jobs) % n_folds or any(
            job.candidate is not jobs[k - k % n_folds].candidate for k, job in enumerate(jobs)
        ):
            return
        rows = np.arange(length_of(first.X))
        try:
            folds = [Fold(*(rows[side] for side in job.split)) for job in jobs[:n_folds]]
        except IndexError:
            return
        are_in_order = all((np.diff(fold.train) > 0).all() for fold in folds)
        for pipeline, svm, candidates in _groups(first.estimator, [job.candidate or {} for job in jobs[::n_folds]]):
            weights = "sample_weight" if pipeline is None else f"{pipeline.steps[-1][0]}__sample_weight"
            if not is_ours(svm) or first.fit_params.keys() - {weights} or not _suits_sharing(pipeline, first.X):
                continue
            shared = {c: own for c, own in candidates.items() if _can_share(svm, own, are_in_order)}
            places = {(k, f): c * n_folds + f for k, c in enumerate(shared) for f in range(n_folds)}
            own_jobs = {key: jobs[place].changed(estimator=None) for key, place in places.items()}
            data = first.X, first.y, first.fit_params.get(weights)
            if shared and (data[2] is None or np.shape(data[2]) == rows.shape):
                yield Evaluation(svm, pipeline, list(shared.values()), folds, own_jobs, *data, n_jobs), places


class SharedSearchFits(SharedFits):
    """For the jobs of a search, which has drawn all its folds already."""

    def __init__(self, client: Any, n_jobs: int | None, **options: Any) -> None:
        super().__init__(n_jobs, **options)
        self._resources = client, n_jobs

    def __call__(self, iterable: Iterable[Any]) -> list[Any]:
        return self._run(list(iterable), *self._resources)


def _groups(estimator: Any, candidates: list[dict[str, Any]]) -> Iterable[tuple[Any, Any, dict[int, dict[str, Any]]]]:
    """Candidates that differ only in the last step: any pipeline, that step, and each one's parameters for it."""
    if type(estimator) is not Pipeline:  # a subclass may fit in its own way
        return [(None, estimator, dict(enumerate(candidates)))]
    groups: dict[Any, tuple[Any, Any, dict[int, dict[str, Any]]]] = {}
    for number, candidate in enumerate(candidates):
        with suppress(ValueError, TypeError, IndexError):  # scikit-learn says what is wrong with it
            prefix = f"{estimator.steps[-1][0]}__"
            front = {name: value for name, value in candidate.items() if not name.startswith(prefix)}
            key = frozenset((name, type(value), _identity(value)) for name, value in front.items())
            if key not in groups:
                pipeline = clone(estimator).set_params(**clone(front, safe=False))
                groups[key] = pipeline, pipeline.steps[-1][1], {}
            if "steps" not in front:
                groups[key][2][number] = {name[len(prefix) :]: v for name, v in candidate.items() if name not in front}
    return groups.values()


def _identity(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _suits_sharing(pipeline: Pipeline | None, X: Any) -> bool:
    """Callbacks expect each fit to begin and end by itself. A step may take a kernel matrix, whose columns are rows."""
    if pipeline is None:
        return True
    return not (
        inputs.is_on_device(X) or has_callbacks(pipeline) or sklearn.utils.get_tags(pipeline).input_tags.pairwise
    )


def _can_share(svm: Any, candidate: dict[str, Any], are_in_order: bool) -> bool:
    """The folds behind probabilities follow the order of the training rows, which a shared fit does not know."""
    given = vars(svm) | candidate
    kind = kind_named(given["kernel"])
    return (
        kind is not None
        and not (kind.is_given or np.ndim(given.get("quantile", 0)) or candidate.keys() & _OF_THE_WORKSPACE)
        and (are_in_order or given["probability"] in (False, "deprecated"))
    )
