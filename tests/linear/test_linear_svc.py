"""The L1 penalty, Crammer and Singer's form, and weights that the user assigns."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import svm
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning

import gpusvm
from tests.support import blobs, wave

pytestmark = pytest.mark.filterwarnings("ignore:Liblinear")


def l1_objectives(model, X, y, weights=1):
    positives = model.classes_[-len(model.coef_) :]
    losses = np.maximum(0, 1 - np.where(y[:, None] == positives, 1, -1) * (X @ model.coef_.T + model.intercept_)) ** 2
    return np.abs(model.coef_).sum(axis=1) + np.abs(model.intercept_) + model.C * (losses.T * weights).sum(axis=1)


@pytest.mark.parametrize(("d", "density"), [(8, 1), (300, 1), (2047, 0.01), (2048, 0.01), (400, 0.4)])
@pytest.mark.parametrize("k", [2, 3])
def test_l1_reaches_scikit_learns_objective_with_a_true_gap(k, d, density):
    (X, y), weights = blobs(300, d, k, density=density), np.arange(300) % 3
    ours = gpusvm.LinearSVC("l1", C=0.5).fit(X, y, weights)
    theirs = svm.LinearSVC(penalty="l1", C=0.5, tol=1e-7, max_iter=5000).fit(X, y, weights)
    own, best = l1_objectives(ours, X, y, weights), l1_objectives(theirs, X, y, weights)
    np.testing.assert_allclose(ours.objective_, own, rtol=1e-9)
    assert ours.converged_ and (own - best <= ours.duality_gap_ + 1e-9).all() and (own <= best * (1 + 1e-4)).all()
    assert d < 100 or (ours.coef_ == 0).mean() > 0.3


@pytest.mark.parametrize("C", [1e-9, 1, 1e4])
def test_l1_converges_on_unscaled_columns(C):
    X, y = load_breast_cancer(return_X_y=True)
    ours, theirs = (home.LinearSVC(penalty="l1", C=C).fit(X, y) for home in (gpusvm, svm))
    assert ours.converged_ and l1_objectives(ours, X, y) <= l1_objectives(theirs, X, y) * (1 + 1e-9)


@pytest.mark.parametrize("density", [1, 0.3])
@pytest.mark.parametrize("own", [{}, {"class_weight": {0: 3}}, {"fit_intercept": False, "C": 0.1}])
@pytest.mark.parametrize("k", [2, 5])
def test_crammer_singer_finds_scikit_learns_weights(k, own, density):
    X, y = blobs(200, 8, k, density=density)
    ours, theirs = (home.LinearSVC(multi_class="crammer_singer", tol=1e-7, **own).fit(X, y) for home in (gpusvm, svm))
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-4)
    assert ours.converged_ and (ours.duality_gap_ <= 1e-6 * ours.objective_).all()


@pytest.mark.parametrize("own", [{"penalty": "l1", "max_iter": 1}, {"multi_class": "crammer_singer", "max_time": 1e-9}])
def test_an_early_stop_warns(own):
    with pytest.warns(ConvergenceWarning):
        assert not gpusvm.LinearSVC(**own).fit(*blobs(200, k=3)).converged_


@pytest.mark.parametrize("own", [{"loss": "hinge"}, {"dual": True}])
def test_l1_names_what_it_cannot_be_combined_with(own):
    with pytest.raises(ValueError, match="penalty='l1'"):
        gpusvm.LinearSVC("l1", **own).fit(*blobs(20))


@pytest.mark.parametrize("name", ["LinearSVC", "LinearSVR", "OnlineSVC"])
def test_assigned_and_edited_weights_reach_predictions_pickles_and_files(name, tmp_path):
    X, y = wave(100) if name == "LinearSVR" else blobs(100, k=3)
    model = getattr(gpusvm, name)().fit(X, y)
    model.predict(X)
    for edit in (
        "model.intercept_ = 2.0",
        "model.coef_ = model.coef_ * 3",
        "model.coef_[..., 0] = 0",
        "model.sparsify()",
    ):
        exec(edit)
        gpusvm.save(model, tmp_path / "model")
        expected = np.squeeze(X @ model.coef_.T) + model.intercept_
        for twin in (model, pickle.loads(pickle.dumps(model)), gpusvm.load(tmp_path / "model")):
            np.testing.assert_allclose(getattr(twin, "decision_function", twin.predict)(X), expected, atol=1e-5)
    assert sp.issparse(model.coef_) and not sp.issparse(model.densify().coef_) and not hasattr(model, "duality_gap_")
    assert model.fit(X, y).coef_[..., 0].all()


def test_an_unfitted_estimator_predicts_with_given_weights_of_the_right_shape():
    model = gpusvm.LinearSVC()
    model.coef_, model.intercept_, model.classes_ = [[1, -1]], 0.5, np.array(["no", "yes"])
    assert model.predict([[0, 0], [0, 1]]).tolist() == ["yes", "no"]
    model.coef_ = np.ones((3, 2))
    with pytest.raises(ValueError, match=r"shape \(1, features\)"):
        model.predict([[0, 0]])


def test_an_edit_reaches_sparse_rows_whenever_they_meet_it():
    X, y = blobs(90, 40, density=0.2)
    model = gpusvm.LinearSVC().fit(X, y)
    model.coef_[0, np.setdiff1d(np.arange(40), X[0].indices)] += 1
    for row in X[0], X[1], X:
        np.testing.assert_allclose(model.decision_function(row), row @ model.coef_[0] + model.intercept_, atol=1e-9)
