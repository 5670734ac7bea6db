"""G_bar's bookkeeping, judged at the first unshrinking, since a fit on a wrong gradient may never end."""

from dataclasses import replace

import numpy as np
import pytest

import gpusvm
from gpusvm import thresholds
from gpusvm.solver.shrinking import ActiveSet
from tests.support import blobs, kernel_matrix, small_rounds


def test_unshrinking_gives_the_true_gradient(device, monkeypatch, early_rounds):
    X, y = blobs(500 if device == "cuda" else 1500, 3)
    monkeypatch.setattr(thresholds, "GPU", replace(thresholds.GPU, shrinking_cost=0))
    unshrink = ActiveSet.unshrink

    def judged(active, *arguments):
        unshrink(active, *arguments)
        if active._cohorts:
            x = active._x
            np.testing.assert_allclose(x.v, x.t - kernel_matrix(X[x.rows], X[x.rows], "rbf", 0.3) @ x.beta, atol=1e-4)
            raise InterruptedError

    monkeypatch.setattr(ActiveSet, "unshrink", judged)
    with pytest.raises(InterruptedError):
        gpusvm.SVC(gamma=0.3, max_iter=5000, **small_rounds(device)).fit(X, y)
