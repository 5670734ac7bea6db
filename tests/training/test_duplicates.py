"""Equal rows are merged for the solver, and nobody can tell."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import svm

import gpusvm
from gpusvm.data.matrix import HostMatrix
from tests.support import FORMS, data_for, true_violations, values_of


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_repeated_rows_reach_the_optimum_of_the_whole(form, sparse):
    rng, (X, y) = np.random.default_rng(0), data_for(form, 500, 3, d=10, density=0.25 if sparse else 1.0)
    picks = rng.integers(500, size=2100)
    X, y, weights = X[picks], np.where(rng.random(2100) < 0.1, y[0], y[picks]), rng.choice([0, 0.7, 1, 1.1], 2100)
    parameters = {"tol": 1e-6, "gamma": 0.3} | {"NuSVC": {"nu": 0.75}}.get(form, {})
    model = getattr(gpusvm, form)(probability=True, **parameters).fit(X, y, weights)
    assert len(HostMatrix(X).repeats[0]) > 1000 and weights[model.support_].all()
    assert (true_violations(model, X, y, weights) <= 2e-6).all()
    kept = weights > 0
    reference = getattr(svm, form)(**parameters).fit(X[kept], y[kept], weights[kept])
    assert np.median(np.abs(values_of(model, X[:300]) - values_of(reference, X[:300]))) < 1e-3


def test_rows_that_only_look_alike_stay_apart():
    X = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1], [1, 0], [-1, 0]])  # all at one distance from their centre
    for rows in (X, sp.csr_matrix(np.c_[X, np.zeros((6, 9))])):
        later, first = HostMatrix(rows).repeats
        assert 4 in later and (X[later] == X[first]).all()
