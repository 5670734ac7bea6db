import numpy as np
import pytest
from sklearn import svm
from sklearn.datasets import load_breast_cancer

import gpusvm
from gpusvm.linear.small import MOST_WORK
from tests.support import blobs, wave


@pytest.mark.parametrize("rows", [5, MOST_WORK // 32**2, MOST_WORK // 32**2 + 1])
def test_both_sides_of_the_threshold_reach_scikit_learns_weights(rows):
    weights = np.arange(rows) % 4 + 0.5
    for name, data, more in (
        ("LinearSVC", blobs(rows, 31, 3), {}),
        ("LinearSVR", wave(rows, 31), {"loss": "squared_epsilon_insensitive", "epsilon": 0.1}),
    ):
        ours, theirs = (
            getattr(home, name)(tol=1e-7, dual=False, **more).fit(*data, sample_weight=weights)
            for home in (gpusvm, svm)
        )
        assert ours.converged_
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)


@pytest.mark.parametrize("scale", [1, 1e4])
def test_an_unscaled_table_reaches_the_objective_of_the_ordinary_steps(scale):
    X, y = load_breast_cancer(return_X_y=True)
    small, ordinary = (gpusvm.LinearSVC(callback=call).fit(scale * X, y) for call in (None, lambda _: False))
    assert small.converged_ and small.objective_ == pytest.approx(ordinary.objective_, rel=2e-4)
