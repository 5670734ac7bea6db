"""Many targets, folds and permutations on one kernel matrix, and wide data."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
from sklearn import model_selection, multiclass, multioutput, svm

import gpusvm
from benchmarks.contenders import medians
from gpusvm.diagnostics.datasets import CASES

_TABLE = "Many targets, seconds"


def _row(task, ours, rival, theirs):
    return {"task": task, "gpusvm": ours, "beside": rival, "its seconds": theirs, "ratio": theirs / ours}


def _voxels():
    random = np.random.default_rng(0)
    y = np.arange(200) % 2
    return random.normal(size=(200, 50_000)) + 0.03 * y[:, None], y


def test_tags(benchmark, record, load, checkouts):
    """Beside scikit-learn's wrapper over the baseline's SVC, or over this one's if there is no baseline."""
    data = load("bibtex")
    ours = gpusvm.OneVsRestClassifier(gpusvm.SVC(C=10, gamma=1)).fit(data.X, data.y)
    rival = checkouts[-1]
    wrapper = "__import__('sklearn.multiclass').multiclass.OneVsRestClassifier(gpusvm.SVC(C=10, gamma=1))"
    rival.timed(f"(model := {wrapper}.fit(X, y)) and None", **data._asdict())
    works = partial(ours.fit, data.X, data.y), partial(ours.predict, data.X_test)
    times = benchmark.pedantic(medians, (works,))
    for task, seconds, call in zip(("fit", "prediction"), times, ("fit(X, y)", "predict(X_test)"), strict=True):
        theirs = np.median([rival.timed(f"model.{call} is None")[0] for _ in range(3)])
        record(_TABLE, _row(f"bibtex, {task}", seconds, "scikit-learn's wrapper", float(theirs)))
    expected = rival.timed("model.decision_function(X_test)")[1]
    np.testing.assert_allclose(ours.decision_function(data.X_test), expected, atol=5e-3)


def test_permutations(benchmark, record):
    X, y = _voxels()
    results = {}

    def run(library, estimator, rows):
        results[library] = library.permutation_test_score(estimator, rows(), y, n_permutations=1000)[1]

    works = (
        partial(run, gpusvm, gpusvm.SVC(kernel="linear"), lambda: X),
        partial(run, model_selection, svm.SVC(kernel="precomputed"), lambda: X @ X.T),
    )
    ours, theirs = benchmark.pedantic(medians, (works,))
    record(_TABLE, _row("1,000 permutations of 200 × 50,000", ours, "scikit-learn on XXᵀ", theirs))
    assert np.abs(results[gpusvm] - results[model_selection]).mean() < 0.002


@pytest.mark.parametrize("name", ["a9a", "fashion-binary"])
def test_folds(benchmark, record, load, name):
    model = gpusvm.SVC(**CASES[name][1])
    X, y, *_ = load(name)
    works = partial(gpusvm.cross_val_score, model, X, y), partial(model.fit, X, y)
    ours, one_fit = benchmark.pedantic(medians, (works,))
    record(_TABLE, _row(f"Five folds of {name}", ours, "one fit", one_fit))


def test_wide_data(benchmark, record):
    X, y = _voxels()
    works = lambda: gpusvm.SVC(kernel="linear").fit(X, y), lambda: gpusvm.SVC(kernel="precomputed").fit(X @ X.T, y)
    ours, theirs = benchmark.pedantic(medians, (works,))
    record(_TABLE, _row("A linear fit of 200 × 50,000", ours, "XXᵀ and a precomputed fit", theirs))


SHARED_JOBS = {
    "Five folds": (model_selection, lambda home, svc, X, y: home.cross_val_score(svc, X, y)),
    "Three values of C": (model_selection, lambda home, svc, X, y: home.GridSearchCV(svc, {"C": [1, 4, 16]}).fit(X, y)),
    "Two permutations": (
        model_selection,
        lambda home, svc, X, y: home.permutation_test_score(svc, X, y, cv=2, n_permutations=2),
    ),
    "Two columns": (multioutput, lambda home, svc, X, y: home.MultiOutputClassifier(svc).fit(X, np.c_[y, y % 2])),
    "One against the rest": (multiclass, lambda home, svc, X, y: home.OneVsRestClassifier(svc).fit(X, y)),
}


@pytest.mark.parametrize("name", ["letter", "banking"])
@pytest.mark.parametrize("job", SHARED_JOBS)
def test_memory_with_many_classes(benchmark, record, load, job, name):
    """Beside scikit-learn's function or class of the same name, over gpusvm's SVC."""
    X, y, *_ = load(name)
    rows = np.random.default_rng(0).permutation(len(y))[:5000]
    data = gpusvm.SVC(**CASES[name][1]), X[rows], np.unique(y[rows], return_inverse=True)[1]
    theirs, work = SHARED_JOBS[job]
    works = [partial(work, home, *data) for home in (gpusvm, theirs)]
    row = {"job": job, "case": name}
    for who, each, seconds in zip(("shared", "separate"), works, benchmark.pedantic(medians, (works,)), strict=True):
        tracemalloc.start()
        each()
        row |= {f"{who}, s": seconds, f"{who}, MB": tracemalloc.get_traced_memory()[1] >> 20}
        tracemalloc.stop()
    record("Many classes on 5,000 rows", row)
