"""Small predictions beside scikit-learn's. The goal is that none is slower."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import svm
from sklearn.datasets import make_blobs

import gpusvm
from gpusvm.diagnostics.throughput import seconds_of


def _wide(rows):
    return np.random.default_rng(0).normal(size=(rows, 50_000)), np.arange(rows) % 2


def _sparse(rows, classes):
    return sp.random(rows, 100_000, 3e-4, "csr", random_state=np.random.default_rng(0)), np.arange(rows) % classes


CASES = {
    "one row of 20 features": ("SVC", partial(make_blobs, 300, 20, centers=2, random_state=0), 1),
    "one row of 50,000 features": ("SVC", partial(_wide, 40), 1),
    "one row of 50,000 features, linear": ("LinearSVC", partial(_wide, 100), 1),
    "one sparse row": ("SVC", partial(_sparse, 500, 2), 1),
    "1,000 sparse rows of 20 classes, linear": ("LinearSVC", partial(_sparse, 4000, 20), 1000),
    "one row of 200 classes": ("SVC", partial(make_blobs, 2000, 20, centers=200, random_state=0), 1),
}


@pytest.mark.parametrize("case", CASES)
def test_a_small_prediction(benchmark, record, case):
    name, make, count = CASES[case]
    X, y = make()
    works = [partial(getattr(home, name)().fit(X, y).predict, X[:count]) for home in (gpusvm, svm)]
    times = benchmark.pedantic(lambda: [[seconds_of(work) for work in works] for _ in range(100)])
    ours, theirs = 1e3 * np.min(times, axis=0)
    record("Serving, milliseconds", {"task": case, "gpusvm": ours, "scikit-learn": theirs, "ratio": theirs / ours})
    assert (works[0]() == works[1]()).all()
