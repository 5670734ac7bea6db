"""Offsets, fits that stop early, the hard margin and a tiny nu."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import svm
from sklearn.datasets import load_breast_cancer, load_iris, make_classification
from sklearn.exceptions import ConvergenceWarning

import gpusvm
from tests.support import FORMS, blobs, data_for, dense, primal_objective, true_violations, values_of, wave


@pytest.mark.parametrize("container", [np.array, sp.csr_matrix])
@pytest.mark.parametrize("form", ["SVC", "NuSVC", "SVR", "NuSVR"])
def test_a_column_of_unix_times_costs_the_linear_kernel_nothing(device, form, container, tmp_path):
    X, y = data_for(form, 300, 3)
    own = {"kernel": "linear", "tol": 1e-4} | ({"nu": 0.8} if form == "NuSVC" else {})
    expected, moved = values_of(getattr(gpusvm, form)(**own).fit(X, y), X), container(X + 1.7e9 * np.eye(5)[1])
    model = getattr(gpusvm, form)(device=device, **own).fit(moved, y)
    gpusvm.save(model, tmp_path / "own")
    gpusvm.save(model, tmp_path / "theirs", "libsvm")
    assert model.converged_.all() and (dense(model.support_vectors_) == dense(moved)[model.support_]).all()
    for same in (
        model,
        pickle.loads(pickle.dumps(model)),
        gpusvm.load(tmp_path / "own"),
        gpusvm.load(tmp_path / "theirs"),
    ):
        np.testing.assert_allclose(values_of(same, moved), expected, atol=0.01)


def test_a_one_class_plane_far_from_zero(device):
    X = blobs(400)[0] + 1000
    model = gpusvm.OneClassSVM(kernel="linear", nu=0.3, device=device).fit(X)
    assert model.converged_.all() and true_violations(model, X, None, dtype=np.longdouble) <= 2e-3
    assert (model.predict(X) == -1).mean() == pytest.approx(0.3, abs=0.01)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("form", ["SVC", "SVR"])
@pytest.mark.parametrize("spread", [1e5, 3e7])
def test_a_column_as_wide_as_a_year_of_seconds_keeps_the_plane(form, spread):
    X, y = data_for(form, 500)
    best = getattr(gpusvm, form)(kernel="linear").fit(X, y).score(X, y)
    X[:, 1] = X[:, 1] * spread + 1.7e9
    assert getattr(gpusvm, form)(kernel="linear").fit(X, y).score(X, y) > best - 0.01


@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_iter": 30}, {"max_iter": 3000}, {"max_time": 1e-9}], ids=str)
@pytest.mark.parametrize("kernel", ["linear", "poly", "rbf"])
@pytest.mark.parametrize("form", ["SVC", "SVR"])
def test_a_fit_that_stops_early_is_no_worse_than_a_constant(form, kernel, limit):
    X, y = data_for(form, 700)
    X *= [1, 10, 1000, 0.1, 1]
    with pytest.warns(ConvergenceWarning):
        model = getattr(gpusvm, form)(kernel=kernel, C=1e5, coef0=1, **limit).fit(X, y)
    own, constant = primal_objective(model, X, y)
    assert own <= constant * (1 + 1e-9) and model.duality_gap_ >= (own + model.objective_) * (1 - 1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_stopped_early_has_a_usable_model(device, form):
    X, y = data_for(form, 300, 3)
    X *= [1, 10, 1000, 0.1, 1]
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = getattr(gpusvm, form)(kernel="linear", max_iter=20, device=device).fit(X, y)
    assert np.isfinite(values_of(model, X)).all() and (model.kkt_violation_[~model.converged_] > model.tol).all()


def test_breast_cancer_within_a_hundred_thousand_steps():
    X, y = load_breast_cancer(return_X_y=True)
    assert gpusvm.SVC(kernel="linear", C=10, max_iter=100_000).fit(X, y).score(X, y) > 0.96
    with pytest.warns(ConvergenceWarning):
        assert gpusvm.SVC(kernel="linear", C=10, max_iter=2000).fit(X, y).score(X, y) > 0.85


def test_the_hard_margin(device):
    X, y = load_iris(return_X_y=True)
    model = gpusvm.SVC(kernel="linear", C=np.inf, device=device).fit(X[:100, 2:], y[:100])
    np.testing.assert_allclose(model.coef_, [[1.2941, 0.8235]], atol=1e-2)
    ours, theirs = gpusvm.SVC(C=np.inf, device=device).fit(X, y), svm.SVC(C=1e10).fit(X, y)
    assert ours.converged_.all() and ours.score(X, y) == 1
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=0.02)


def test_the_hard_margin_of_unscaled_data_is_found_and_stored(tmp_path):
    X, y = load_breast_cancer(return_X_y=True)
    model = gpusvm.SVC(kernel="linear", C=np.inf, tol=0.05, checkpoint=tmp_path / "state").fit(X, y)
    gpusvm.save(model, tmp_path / "model")
    loaded = gpusvm.load(tmp_path / "model")
    assert np.inf == loaded.C and ((2 * y - 1) * loaded.decision_function(X)).min() > 0.9


@pytest.mark.parametrize("kernel", ["linear", "poly", "rbf"])
def test_data_that_cannot_be_separated_is_refused(kernel):
    X, y = blobs(500, 2)
    X[1], y[1] = X[0], 1 - y[0]
    with pytest.raises(ValueError, match="hard margin, but classes 0 and 1 cannot be separated"):
        gpusvm.SVC(kernel=kernel, C=np.inf).fit(X, y)


def test_a_hard_tube():
    X, y = wave(60, 2)
    assert np.abs(gpusvm.SVR(C=np.inf, gamma=5).fit(X, y).predict(X) - y).max() < 0.102
    with pytest.raises(ValueError, match=r"within epsilon=0\.1 of every target"):
        gpusvm.SVR(kernel="linear", C=np.inf).fit(X, y)


def test_a_tiny_nu_is_solved(device):
    X = np.random.default_rng(0).random((2000 if device == "cpu" else 300, 4))
    model = gpusvm.OneClassSVM(nu=1e-7, device=device).fit(X)
    assert model.converged_.all() and (model.predict(X) == 1).mean() > 0.9
    assert true_violations(model, X, None) <= 2e-3 * 1e-7 * len(X)


@pytest.mark.parametrize(("n", "d"), [(60, 1023), (60, 1024), (300, 1199), (300, 9000)])
@pytest.mark.parametrize(("dtype", "offset", "k"), [(np.float64, 0, 2), (np.float32, 0, 4), (np.float64, 1e4, 2)])
def test_wide_data_on_both_sides_of_its_gram_matrix(n, d, dtype, offset, k):
    X, y = blobs(n, d, k)
    X = X.astype(dtype)
    one, other = (gpusvm.SVC(kernel="linear", tol=1e-5, n_jobs=threads).fit(X + offset, y) for threads in (1, 2))
    assert one.converged_ and (one.dual_coef_ == other.dual_coef_).all()
    np.testing.assert_allclose(one.coef_, svm.SVC(kernel="linear", tol=1e-6).fit(X, y).coef_, atol=1e-6)


def test_one_pair_without_a_margin_spoils_no_other():
    """The data of scikit-learn's `test_n_iter_libsvm`. In its own fit that pair's coefficients are rounding noise."""
    X, y = make_classification(n_classes=4, n_informative=4, random_state=42)
    with pytest.warns(ConvergenceWarning, match="leaves no margin between"):
        model = gpusvm.NuSVC(kernel="linear").fit(X, y)
    assert model.n_iter_.shape == (6,) and 0 < np.count_nonzero(model.converged_.tolist()) < 6
    theirs = svm.NuSVC(kernel="linear", decision_function_shape="ovo").fit(X, y).decision_function(X)
    ours = model.set_params(decision_function_shape="ovo").decision_function(X)
    np.testing.assert_allclose(*(each[:, model.status_ == "converged"] for each in (ours, theirs)), atol=0.01)


def test_sparse_and_dense_rows_give_the_same_bits_where_most_rows_are_empty():
    """As in scikit-learn's `test_sparse_realdata`: many solutions are optimal, so both must take one path."""
    X = sp.random(80, 36, 0.002, "coo", random_state=0) / 10
    y = np.random.default_rng(0).integers(4, size=80)
    from_dense, from_sparse = (gpusvm.SVC(kernel="linear").fit(rows, y) for rows in (X.toarray(), X))
    assert (from_dense.support_vectors_ == from_sparse.support_vectors_.toarray()).all()
    assert (from_dense.dual_coef_ == from_sparse.dual_coef_.toarray()).all()
