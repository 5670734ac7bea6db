"""The certificate is about the model that the user gets, and `certify` gives it for any exact SVM."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import svm
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpusvm
from gpusvm.backends.inputs import as_kernel_matrix
from gpusvm.training import duplicates, train
from tests.support import FORMS, ROOT, blobs, data_for, kernel_matrix, true_violations


def doubled():
    """Two classes a wide margin apart, each row twice."""
    Z = np.random.default_rng(0).normal(size=(1500, 5))
    y = (Z[:, 0] > 0) * 1
    Z[:, 0] += 2 * y - 1
    return np.r_[Z, Z], np.r_[y, y]


@pytest.mark.parametrize(("parameters", "unit"), [({"C": 1e10}, 1), ({"kernel": "linear"}, 1e5)], ids=str)
def test_repeated_rows_keep_coefficients_far_below_c(parameters, unit):
    X, y = doubled()
    model = gpusvm.SVC(**parameters).fit(X * unit, y)
    assert model.score(X * unit, y) == 1 and model.converged_
    assert true_violations(model, X * unit, y) <= model.kkt_violation_


def test_each_class_pair_has_its_own_evidence():
    random = np.random.default_rng(0)
    y = np.repeat(np.arange(6), 200)
    X = random.normal(size=(1200, 8)) * 0.15 + 200
    X[y < 2] = random.normal(size=(400, 8)) * 30
    model = gpusvm.SVC(C=100, gamma=1).fit(X, y)
    assert model.converged_ and (true_violations(model, X, y) <= model.kkt_violation_).all()


def test_a_fit_goes_on_when_a_shortcut_spoils_its_model(monkeypatch):
    shared_out = duplicates.Duplicates.shared_out
    monkeypatch.setattr(duplicates.Duplicates, "shared_out", lambda *arguments: shared_out(*arguments) / 2)
    X, y = doubled()
    model = gpusvm.SVC().fit(X, y)
    assert model.converged_ and true_violations(model, X, y) <= model.kkt_violation_


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("part", ["coef", "intercepts", "one coefficient"])
def test_a_model_that_is_not_the_solvers_never_passes(monkeypatch, form, part):
    def spoilt(*arguments):
        model = model_of(*arguments)
        if part == "one coefficient":
            return replace(model, coef=model.coef * np.where(np.arange(model.coef.shape[1]), 1, 0.999))
        return replace(model, **{part: getattr(model, part) * 0.7})

    model_of = train._model_of
    monkeypatch.setattr(train, "_model_of", spoilt)
    with pytest.warns(ConvergenceWarning):
        assert not getattr(gpusvm, form)().fit(*data_for(form, 100, seed=3)).converged_


@pytest.mark.parametrize("density", [1.0, 0.4])
@pytest.mark.parametrize("kernel", ["rbf", "linear", "poly"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("home", [gpusvm, svm], ids=["ours", "theirs"])
def test_certify_finds_the_true_violation(home, form, kernel, density):
    X, y = data_for(form, 150, 3, density=density)
    weights = np.random.default_rng(0).uniform(0.5, 2, 150)
    model = getattr(home, form)(kernel=kernel, **({"nu": 0.8} if form == "NuSVC" else {})).fit(X, y, weights)
    proof = gpusvm.certify(model, X, y, weights)
    assert proof.converged and proof.converged.shape == model.intercept_.shape
    excess = proof.kkt_violation - true_violations(model, X, y, weights).clip(0)
    assert (excess > -1e-12).all() and (excess < (1e-9 if home is gpusvm else 1e-5)).all()  # their intercepts count too
    exact = getattr(gpusvm, form)(kernel=kernel, tol=1e-9, **({"nu": 0.8} if form == "NuSVC" else {})).fit(
        X, y, weights
    )
    if form != "NuSVC":  # whose objective is divided by its margin
        excess = proof.objective - exact.objective_
        assert (excess >= -1e-7).all() and (excess <= proof.duality_gap + 1e-7).all()


def test_certify_on_the_device(cuda):
    X, y = blobs(120, k=3)
    model = gpusvm.SVC(device=cuda).fit(X, y)
    np.testing.assert_allclose(gpusvm.certify(model, X, y).kkt_violation, true_violations(model, X, y), atol=1e-9)


def test_certify_sees_through_scikit_learns_success():
    """LIBSVM keeps its kernel entries in float32, which is too coarse at this C."""
    X, y = blobs(300, spread=2)
    theirs = svm.SVC(C=1e6, gamma=0.01).fit(X, y)
    proof = gpusvm.certify(theirs, X, y)
    assert theirs.fit_status_ == 0 and not proof.converged
    np.testing.assert_allclose(proof.kkt_violation, true_violations(theirs, X, y), rtol=1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["dense", "sparse", "precomputed", "callable"])
def test_certify_follows_scikit_learn_through_weights_of_zero_and_of_classes(form, kind):
    X, y = data_for(form, 120, 3)
    weights = np.arange(120) % 4 * 1.0 if kind in ("dense", "sparse") else np.arange(120) % 4 + 1.0
    parameters = {"class_weight": {0: 1.5, 1: 1, 2: 0.8}} if form.endswith("C") else {}
    kernel = {"precomputed": kind, "callable": lambda A, B: kernel_matrix(A, B, "rbf", 0.2)}.get(kind, "rbf")
    X = {"sparse": sp.csr_matrix(X), "precomputed": kernel_matrix(X, X, "rbf", 0.2)}.get(kind, X)
    for home in (svm, gpusvm):
        assert gpusvm.certify(
            getattr(home, form)(kernel=kernel, **parameters).fit(X, y, weights), X, y, weights
        ).converged


def test_certify_takes_pipelines_and_searches_and_changes_nothing():
    X, y = blobs(150)
    search = gpusvm.GridSearchCV(make_pipeline(StandardScaler(), gpusvm.SVC()), {"svc__C": [1, 3]}).fit(X * 50, y)
    before = pickle.dumps(search.best_estimator_)
    assert gpusvm.certify(search, X * 50, y).converged and pickle.dumps(search.best_estimator_) == before


def test_certify_judges_by_the_parameters_and_the_weights_that_it_is_given():
    X, y = blobs(150)
    model = gpusvm.SVC().fit(X, y)
    assert gpusvm.certify(model, X, y, np.full(150, 0.5)).kkt_violation == np.inf
    assert gpusvm.certify(model, X, y, 1.0 * (np.arange(150) != model.support_[0])).kkt_violation == np.inf
    assert 0.1 < gpusvm.certify(model.set_params(C=2), X, y).kkt_violation < np.inf


def test_certify_names_what_it_cannot_take():
    X, y = blobs(60)
    model = gpusvm.SVC().fit(X, y)
    for arguments, error, cause in [
        ((model, X[::-1], y[::-1]), ValueError, "training data in its order"),
        ((model, X, y + 1), ValueError, "y has the classes"),
        ((model, X[:, :2], y), ValueError, "features"),
        ((model, X), ValueError, "requires y"),
        ((gpusvm.LinearSVC().fit(X, y), X, y), TypeError, "not LinearSVC"),
        ((svm.SVC(), X, y), NotFittedError, "not fitted"),
        ((gpusvm.SVC(), X, y), NotFittedError, "not fitted"),
    ]:
        with pytest.raises(error, match=cause):
            gpusvm.certify(*arguments)


@pytest.mark.parametrize("name", ["SVC", "LinearSVC", "LowRankSVC"])
def test_the_status_says_why_and_is_stored(name, tmp_path):
    X, y = blobs(300, k=3)
    assert getattr(gpusvm, name)().fit(X, y).status_.tolist() == ["converged"] * 3
    with pytest.warns(ConvergenceWarning, match="status 'max_iter'"):
        model = getattr(gpusvm, name)(max_iter=1).fit(X, y)
    gpusvm.save(model, tmp_path / "model")
    for each in (model, gpusvm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert each.status_.tolist() == ["max_iter"] * 3


def test_a_model_without_a_certificate_has_no_status_and_an_older_one_has():
    assert not hasattr(gpusvm.SVC(), "status_") and not hasattr(gpusvm.OnlineSVC().fit(*blobs(20)), "status_")
    assert set(gpusvm.load(ROOT / "tests/files/stored/version-1/svc").status_) == {"converged"}


@pytest.mark.parametrize("degree", [3, 4])
def test_an_unscaled_polynomial_is_no_worse_than_a_constant(degree):
    random = np.random.default_rng(3)
    X = np.c_[random.uniform(500, 4000, 600), random.integers(1, 6, 600), random.uniform(1950, 2020, 600)]
    y = X @ [100, 1e4, 0] + 2e4 * random.normal(size=600)
    with pytest.warns(ConvergenceWarning):
        model = gpusvm.SVR(kernel="poly", degree=degree, gamma="auto", C=100).fit(X, y)
    assert np.abs(model.predict(X) - y).mean() <= 1.001 * np.abs(np.median(y) - y).mean()


@pytest.mark.parametrize("noise", [1e-15, 1e-7, 1e-5, 1e-3])
def test_a_matrix_that_is_nearly_symmetric_is_certified_as_it_is(noise):
    X, y = blobs(300, k=3)
    K = kernel_matrix(X, X, "rbf", 0.5) * (1 + noise * np.random.default_rng(0).normal(size=(300, 300)))
    model = gpusvm.SVC(kernel="precomputed", C=10).fit(K, y)
    assert model.converged_ and gpusvm.certify(model, K, y).converged
    assert (model.predict(K) == svm.SVC(kernel="precomputed", C=10).fit(K, y).predict(K)).mean() > 0.99


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [(0, 0), (3, 70), (99, 2)])
def test_a_matrix_with_an_entry_that_is_not_finite_is_refused(value, place):
    K = np.eye(100)
    K[place] = value
    with pytest.raises(ValueError, match=f"at row {place[0]}, column {place[1]} "):
        as_kernel_matrix(K)


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_many_support_vectors_on_their_bound_leave_the_figures_true(device, tol):
    """Float32 cannot resolve these sums to tol, and most support vectors lie too far out to need float64."""
    X, _ = blobs(2000, 4)
    model = gpusvm.OneClassSVM(tol=tol, device=device).fit(X)
    beta = model.dual_coef_[0]
    objective = beta @ kernel_matrix(model.support_vectors_, model.support_vectors_, "rbf", model._gamma) @ beta / 2
    assert model.converged_ and true_violations(model, X, None) <= model.kkt_violation_
    assert model.objective_ == pytest.approx(objective, rel=tol / 100)


@pytest.mark.parametrize("half", [np.triu, np.tril])
def test_half_a_matrix_is_refused(half):
    X, y = load_digits(return_X_y=True)
    with pytest.raises(ValueError, match=r"must be symmetric, but K\[\d+, \d+\] is"):
        gpusvm.SVC(kernel="precomputed").fit(half(X[:300] @ X[:300].T), y[:300])


@pytest.mark.parametrize("form", FORMS)
def test_a_limit_that_is_not_reached_changes_nothing(form, early_rounds, monkeypatch):
    monkeypatch.setattr("gpusvm.thresholds.SAMPLING_FROM_ROWS", 1000)
    monkeypatch.setattr("gpusvm.solver.methods.sample._RARE", 100)
    X, y = data_for(form, 2000, d=2)
    seen = []
    make = getattr(gpusvm, form)
    plain = make(**({"nu": 0.8} if form == "NuSVC" else {}), probability=True, random_state=0).fit(X, y)
    limited = make(**plain.get_params() | {"max_iter": 10**9, "max_time": 1e6, "callback": seen.append}).fit(X, y)
    assert plain.dual_coef_.tolist() == limited.dual_coef_.tolist() and plain.probA_.tolist() == limited.probA_.tolist()
    assert {progress.tol for progress in seen} == {1e-3}


@pytest.mark.parametrize("form", FORMS)
def test_a_fit_that_is_cut_off_gives_a_useful_model_and_claims_nothing(form, early_rounds, monkeypatch):
    X, y = data_for(form, 3000, d=2) if form.endswith("R") else blobs(3000, 2, seed=1, spread=0.5)
    make = getattr(gpusvm, form)
    whole = make().fit(X, y)
    steps = [0]
    monkeypatch.setattr("gpusvm.solver.monitor.Monitor._is_overdue", lambda _: steps[-1] >= 0.7 * np.max(whole.n_iter_))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = make(max_time=1e6, callback=lambda progress: steps.append(progress.n_iter)).fit(X, y)
    assert model.status_ == "max_time" and model.kkt_violation_ == model.duality_gap_ == np.inf
    if form.endswith("R"):
        assert model.score(X, y) > whole.score(X, y) - 0.1
    else:
        assert (model.predict(X) == whole.predict(X)).mean() > 0.8


@pytest.mark.parametrize("n", [300, 2100])
def test_a_given_matrix_has_a_gap_only_if_it_is_proved_definite(n):
    """One entry between two rows that are no support vectors hides a far lower objective."""
    X, y = blobs(n)
    K = kernel_matrix(X, X, "rbf", 0.1)
    model = gpusvm.SVC(kernel="precomputed").fit(K, y)
    assert np.isfinite(model.duality_gap_[0]) == (n <= 2048) and gpusvm.certify(model, K, y).duality_gap[0] < 1
    decisions = model.decision_function(K)
    K[decisions.argmax(), decisions.argmin()] = K[decisions.argmin(), decisions.argmax()] = 3
    assert np.isnan([model.fit(K, y).duality_gap_, gpusvm.certify(model, K, y).duality_gap]).all()
