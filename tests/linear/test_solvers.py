import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import svm
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_approximation import Nystroem
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpusvm
from tests.support import blobs, data_for, dense, kernel_matrix, values_of, wave

ESTIMATORS = ("LinearSVC", "LinearSVR", "LowRankSVC", "LowRankSVR", "OnlineSVC")
WITHIN_TOL_ONLY = {
    f"check_sample_weight_equivalence_on_{kind}_data": "as for scikit-learn's SVMs and SGD"
    for kind in ("dense", "sparse")
}


@parametrize_with_checks(
    [getattr(gpusvm, name)() for name in ESTIMATORS], expected_failed_checks=lambda _: WITHIN_TOL_ONLY
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", ESTIMATORS[:2])
def test_defaults_are_scikit_learns(name):
    assert getattr(svm, name)().get_params().items() <= getattr(gpusvm, name)().get_params().items()


@pytest.mark.parametrize(("d", "density"), [(6, 1.0), (40, 0.2), (2500, 0.01), (2100, 1.0)])
@pytest.mark.parametrize(("squared", "dual"), [(True, False), (True, True), (False, True)])
@pytest.mark.parametrize(("name", "k"), [("LinearSVC", 2), ("LinearSVC", 3), ("LinearSVR", 2)])
def test_linear_models_are_liblinears(name, k, squared, dual, d, density):
    X, y = data_for(name, 120, k, d=d, density=density)
    weights = np.random.default_rng(0).uniform(0.5, 2, 120)
    own = {"class_weight": {1: 2}} if name == "LinearSVC" else {"epsilon": 0.1}
    own |= {"loss": "squared_" * squared + ("hinge" if name == "LinearSVC" else "epsilon_insensitive"), "dual": dual}
    ours, theirs = (
        getattr(home, name)(C=0.2, tol=1e-8, max_iter=10**5, intercept_scaling=2, random_state=0, **own).fit(
            X, y, weights
        )
        for home in (gpusvm, svm)
    )
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=2e-5, strict=True)
    np.testing.assert_allclose(values_of(ours, X), values_of(theirs, X), atol=2e-4, strict=True)
    assert ours.converged_.all() and (ours.duality_gap_ <= 1e-5 * ours.objective_).all()


@pytest.mark.parametrize("parameters", [{"dual": False}, {"dual": True}, {"loss": "hinge"}], ids=str)
def test_the_gap_bounds_the_distance_from_the_minimum(parameters):
    X, y = blobs(400)
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        rough = gpusvm.LinearSVC(max_iter=1, random_state=0, **parameters).fit(X, y)
    slack = np.maximum(0, 1 - (2 * y - 1) * rough.decision_function(X)) ** (1 if "loss" in parameters else 2)
    assert rough.objective_[0] == pytest.approx((np.sum(rough.coef_**2) + rough.intercept_[0] ** 2) / 2 + slack.sum())
    best = gpusvm.LinearSVC(max_iter=10**5, tol=1e-8, **parameters).fit(X, y)
    assert 0 < rough.objective_[0] - best.objective_[0] <= rough.duality_gap_[0]


def test_a_huge_index_costs_the_linear_solver_nothing():
    X = sp.csr_matrix(([1.0, 1], [3, 2_000_000_000], [0, 1, 2]), (2, 2_000_000_001))
    model = gpusvm.LinearSVC().fit(X, [0, 1])
    assert model.predict(X).tolist() == [0, 1] and model.coef_.indices.tolist() == [3, 2_000_000_000]


@pytest.mark.parametrize("cache_size", [None, 0.001], ids=["mapped", "fused"])
@pytest.mark.parametrize(
    ("name", "k", "kernel", "density"),
    [("SVC", 3, "rbf", 1.0), ("SVC", 2, "poly", 0.25), ("SVR", 2, "rbf", 0.25), ("SVC", 2, "sigmoid", 1.0)],
)
def test_low_rank_is_nystroem_and_a_linear_svm(device, name, k, kernel, density, cache_size):
    X, y = data_for(name, 150, k, d=12, density=density)
    kernel_parameters = {"kernel": kernel, "gamma": 0.1, "coef0": 0.5, "degree": 2}
    model = getattr(gpusvm, f"LowRank{name}")(
        n_components=20,
        tol=1e-6,
        random_state=0,
        cache_size=cache_size,
        device=device,
        precision="float64",
        **kernel_parameters,
    ).fit(X, y)
    mapped = (
        Nystroem(n_components=len(model.component_indices_), **kernel_parameters)
        .fit(X[model.component_indices_])
        .transform(X)
    )
    reference = getattr(svm, f"Linear{name}")(
        loss=model.loss, tol=1e-9, dual=False, **{"epsilon": 0.1} if name == "SVR" else {}
    ).fit(mapped, y)
    np.testing.assert_allclose(values_of(model, X), values_of(reference, mapped), atol=1e-4)
    expansion = kernel_matrix(X, model.components_, **kernel_parameters) @ model.dual_coef_.T + model.intercept_
    np.testing.assert_allclose(values_of(model, X), expansion.squeeze(), atol=1e-8)


def test_float32_and_the_plain_loss(device):
    X, y = blobs(200)
    single, double = (
        gpusvm.LowRankSVC(n_components=30, loss="hinge", random_state=0, precision=width, device=device).fit(X, y)
        for width in ("float32", "float64")
    )
    np.testing.assert_allclose(single.objective_, double.objective_, rtol=1e-3)
    with pytest.raises(ValueError, match="raise cache_size, or use the squared loss"):
        single.set_params(cache_size=0.001).fit(X, y)


def test_low_rank_reads_a_memory_map_without_storing_the_map(tmp_path):
    X, y = wave(60_000, 4)
    np.save(tmp_path / "X.npy", X)
    model = gpusvm.LowRankSVR(n_components=300, cache_size=1, random_state=0, gamma=1)
    model.fit(X[:999], y[:999])
    tracemalloc.start()
    model.fit(np.load(tmp_path / "X.npy", mmap_mode="r"), y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60_000 * 300 * 4 / 2 and model.converged_.all() and model.score(X, y) > 0.75


@pytest.mark.parametrize("density", [1.0, 0.2])
def test_online_steps_are_averaged_pegasos(density):
    (X, y), alpha = blobs(200, 20, density=density), 0.01
    w, average = np.zeros(21), np.zeros(21)
    for t, (x, sign) in enumerate(zip(np.c_[dense(X), np.ones(200)], 2 * y - 1, strict=True), 1):
        w = (1 - 1 / t) * w + (sign * w @ x < 1) * sign * x / (alpha * t)
        average += 2 / (t + 1) * (w - average)
    model = gpusvm.OnlineSVC(alpha=alpha, shuffle=False)
    for rows in np.array_split(np.arange(200), 7):
        model.partial_fit(X[rows], y[rows], classes=[0, 1])
    np.testing.assert_allclose(np.append(model.coef_, model.intercept_), average, atol=1e-9)


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_a_saved_online_model_goes_on_learning_in_constant_memory(device, kernel, tmp_path):
    X, y = blobs(3000, k=3, spread=0.7)
    model = gpusvm.OnlineSVC(kernel=kernel, n_components=40, alpha=1e-3, random_state=0, device=device).partial_fit(
        X[:300], y[:300], classes=[0, 1, 2]
    )
    size = len(pickle.dumps(model))
    gpusvm.save(model, tmp_path / "model")
    loaded = gpusvm.load(tmp_path / "model").set_params(device=device)
    for learner in (model, loaded):
        learner.partial_fit(X[300:], y[300:])
    assert (loaded.decision_function(X) == model.decision_function(X)).all() and abs(
        len(pickle.dumps(model)) - size
    ) < 100
    assert model.score(X, y) > svm.SVC(kernel=kernel).fit(X, y).score(X, y) - 0.03
    with pytest.raises(ValueError, match=r"7.* at row 1 is not among the classes"):
        model.partial_fit(X[:2], [0, 7])
