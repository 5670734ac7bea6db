"""The further kernel functions beside the RBF kernel, and beside scikit-learn on a precomputed matrix."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import svm

import gpusvm
from benchmarks.contenders import medians
from gpusvm.diagnostics.datasets import CASES
from gpusvm.diagnostics.throughput import seconds_of

_BAND = 2000  # rows of a precomputed matrix that are made at a time


@pytest.mark.parametrize(
    ("name", "kernel"),
    [("hiv", "tanimoto"), ("hiv-counts", "minmax"), ("housing", "laplacian"), ("fashion-binary", "laplacian")],
)
def test_beside_the_rbf_kernel(benchmark, record, load, name, kernel):
    (estimator, parameters), data = CASES[name], load(name)
    changes = {"kernel": kernel, "gamma": "scale"}, {"kernel": "rbf"}
    models = [getattr(gpusvm, estimator)(**parameters | change).fit(data.X, data.y) for change in changes]
    times = benchmark.pedantic(medians, ([partial(model.fit, data.X, data.y) for model in models],))
    counts = [len(model.support_) for model in models]
    row = {"case": name, "kernel": kernel, "seconds": times[0], "vectors": counts[0], "RBF's seconds": times[1]}
    row |= {"RBF's vectors": counts[1], "ratio for each vector": times[0] / counts[0] / (times[1] / counts[1])}
    record("Kernel functions", row | {"scores": " / ".join(f"{m.score(data.X_test, data.y_test):.4f}" for m in models)})
    assert models[0].converged_


def _tanimoto_matrix(A, B):
    """MinMax of counts is Tanimoto of their unary bits, which is the quickest way to it with SciPy."""
    most = int(max(A.max(), B.max()))
    A, B = (sp.hstack([rows > level for level in range(most)], "csr").astype(np.float32) for rows in (A, B))
    a, b = (np.asarray(rows.sum(axis=1)) for rows in (A, B))
    columns = B.T.tocsr()
    K = np.empty((A.shape[0], B.shape[0]))
    for first in range(0, len(K), _BAND):
        shared = (A[first : first + _BAND] @ columns).toarray()
        K[first : first + _BAND] = shared / (a[first : first + _BAND] + b.T - shared)
    return K


def _fit_and_decide(parameters, data, is_ours):
    """In a process of its own. Returns the fit's seconds, the process's peak in MB, and the decision values."""
    if is_ours:
        model = gpusvm.SVC(**parameters).fit(data.X[:3000], data.y[:3000])
        time = seconds_of(lambda: model.fit(data.X, data.y))
    else:
        model = svm.SVC(C=parameters["C"], kernel="precomputed", cache_size=2000)
        time = seconds_of(lambda: model.fit(_tanimoto_matrix(data.X, data.X), data.y))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return time, peak, model.decision_function(data.X_test if is_ours else _tanimoto_matrix(data.X_test, data.X))


@pytest.mark.parametrize("name", ["hiv", "hiv-counts"])
def test_beside_a_precomputed_matrix(benchmark, record, load, name):
    def run(is_ours):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            return process.submit(_fit_and_decide, CASES[name][1], load(name), is_ours).result()

    ours, theirs = benchmark.pedantic(run, (True,)), run(False)
    row = {"case": name, "gpusvm, s": ours[0], "scikit-learn, s": theirs[0], "ratio": theirs[0] / ours[0]}
    row |= {"gpusvm, MB": ours[1], "scikit-learn, MB": theirs[1], "largest difference": abs(ours[2] - theirs[2]).max()}
    record("Beside a precomputed matrix", row | {"other labels": int(((ours[2] > 0) != (theirs[2] > 0)).sum())})
    np.testing.assert_allclose(ours[2], theirs[2], atol=0.01)
