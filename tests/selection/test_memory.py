"""Sharing must not take much more memory than separate fits do."""

import tracemalloc

import numpy as np
import pytest
from sklearn import model_selection, multioutput
from sklearn.datasets import make_blobs

import gpusvm

X, Y = make_blobs(1200, 10, centers=60, random_state=0)
SVC = gpusvm.SVC(gamma=0.02, n_jobs=1)
JOBS = {
    "folds": (model_selection, lambda home: home.cross_val_score(SVC, X, Y, cv=3)),
    "predictions": (model_selection, lambda home: home.cross_val_predict(SVC, X, Y, cv=3)),
    "search": (model_selection, lambda home: home.GridSearchCV(SVC, {"C": [1, 2, 4]}, cv=2).fit(X, Y)),
    "permutations": (model_selection, lambda home: home.permutation_test_score(SVC, X, Y, cv=2, n_permutations=2)),
    "targets": (multioutput, lambda home: home.MultiOutputClassifier(SVC).fit(X, np.c_[Y, Y % 2])),
}


def peak_megabytes(work):
    work()  # what is loaded once does not count
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("job", JOBS)
def test_many_classes_take_at_most_three_times_what_separate_fits_take(job):
    theirs, work = JOBS[job]
    assert peak_megabytes(lambda: work(gpusvm)) < 3 * peak_megabytes(lambda: work(theirs))


def test_leaving_one_out_does_not_hold_all_its_folds():
    rows, y = make_blobs(500, 3, centers=2, random_state=0)
    model, cv = gpusvm.SVC(gamma=0.1, cache_size=10, n_jobs=1), model_selection.LeaveOneOut()
    assert peak_megabytes(lambda: gpusvm.cross_val_score(model, rows, y, cv=cv)) < 30


@pytest.mark.parametrize("kind", [gpusvm.OneVsRestClassifier, gpusvm.MultiOutputClassifier, lambda model: model])
def test_too_many_classes_are_refused_before_their_tables_are_made(kind):
    model, ids = kind(gpusvm.SVC()), np.arange(10_000)

    def fit():
        with pytest.raises(ValueError, match="4,096"):
            model.fit(np.zeros((len(ids), 1)), ids[:, None] if kind is gpusvm.MultiOutputClassifier else ids)

    assert peak_megabytes(fit) < 20


def test_tables_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr("gpusvm.runtime.machine.most_data_bytes", lambda: 1 << 20)
    for model in gpusvm.SVC(), gpusvm.OneVsRestClassifier(gpusvm.SVC()):
        with pytest.raises(MemoryError, match=r"1,200 rows with (59|60) coefficients each"):
            model.fit(X, Y)
