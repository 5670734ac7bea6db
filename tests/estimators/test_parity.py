"""The same answers as scikit-learn and LIBSVM."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import svm
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpusvm
from tests.support import FORMS, KERNELS, blobs, data_for, dense, kernel_matrix, required, values_of

TIGHT = {"tol": 1e-7, "gamma": 0.05, "coef0": 0.1}


def expected_failures(estimator):
    """scikit-learn expects these of its own classes: they compare at 1e-7 fits that stop at 1e-3."""
    failures = {
        f"check_sample_weight_equivalence_on_{kind}_data": "holds within tol only" for kind in ("dense", "sparse")
    }
    return failures | (
        {"check_class_weight_classifiers": "its weights make nu infeasible"} if type(estimator) is gpusvm.NuSVC else {}
    )


@parametrize_with_checks(
    [getattr(gpusvm, form)() for form in FORMS] + [gpusvm.SVC(probability=True)],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("form", FORMS)
def test_parameters_and_defaults(form):
    ours, theirs = getattr(gpusvm, form)().get_params(), getattr(svm, form)().get_params()
    assert {name for name in theirs if ours[name] != theirs[name]} <= {"cache_size", "probability"}
    assert getattr(gpusvm, form)(**theirs).fit(*data_for(form, 30)).converged_.all()


@pytest.mark.parametrize("weighted", [False, True], ids=["plain", "weighted"])
@pytest.mark.parametrize("density", [1.0, 0.25], ids=["dense", "sparse"])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("form", FORMS)
def test_against_scikit_learn(device, form, kernel, density, weighted):
    X, y = data_for(form, 90, 2 + weighted, d=12, density=density)
    X = X + 1 if form == "OneClassSVM" and density == 1 else abs(X) if form == "OneClassSVM" else X
    if form == "NuSVC":  # with no margin between the classes, the solution would be rounding noise divided by r
        X = X + type(X)(2.0 * np.eye(12)[y]) if density < 1 else X + 2 * np.eye(12)[y]
    weights = np.random.default_rng(0).uniform(0.7, 1.3, 90) if weighted else None
    parameters = TIGHT | {"kernel": kernel} | ({"gamma": 0.01} if kernel == "sigmoid" else {})
    parameters |= {"decision_function_shape": "ovo"} if form.endswith("C") else {}
    ours = getattr(gpusvm, form)(device=device, **parameters).fit(X, y, sample_weight=weights)
    theirs = getattr(svm, form)(**parameters).fit(X, y, sample_weight=weights)
    scale = max(1, np.abs(values_of(theirs, X)).max())
    np.testing.assert_allclose(values_of(ours, X), values_of(theirs, X), atol=1e-3 * scale)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-3 * scale)


@pytest.mark.parametrize("density", [1.0, 0.25], ids=["dense", "sparse"])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("form", FORMS)
def test_objective_and_rho_against_libsvm(form, kernel, density, capfd):
    svmutil = required("libsvm.svmutil")
    X, y = data_for(form, 300, d=12, density=density)
    X, y = abs(X) if form == "OneClassSVM" else X, 2.0 * y - 1
    gamma = 0.01 if kernel == "sigmoid" else 0.05
    weight = " -w1 3" if form == "SVC" else ""
    flags = f"-s {FORMS.index(form)} -t {KERNELS.index(kernel)} -g {gamma} -r 0.1 -e 1e-7 -n 0.8{weight}"
    reference = svmutil.svm_train(y, dense(X).tolist(), flags)
    objective = float(capfd.readouterr().out.split("obj = ")[1].split(",")[0])
    own = {"SVC": {"class_weight": {1: 3}}, "SVR": {}}.get(form, {"nu": 0.8})
    model = getattr(gpusvm, form)(**TIGHT | {"kernel": kernel, "gamma": gamma} | own).fit(X, y)
    decisions = np.ravel(svmutil.svm_predict([], dense(X).tolist(), reference, "-q")[2])
    scale = max(1, np.abs(decisions).max())
    assert model.objective_[0] == pytest.approx(objective, rel=1e-4, abs=1e-6)
    assert -model.intercept_[0] == pytest.approx(reference.rho[0], abs=1e-3 * scale)
    np.testing.assert_allclose(values_of(model, X), decisions, atol=1e-3 * scale)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("form", "k"), [*((form, 2) for form in FORMS), ("SVC", 4), ("NuSVC", 4)])
def test_fitted_attributes(form, k, sparse):
    X, y = data_for(form, 40, k, d=50, density=0.25 if sparse else 1.0)
    ours, theirs = (getattr(home, form)(kernel="linear", tol=1e-8).fit(X, y) for home in (gpusvm, svm))
    for name in [
        "support_",
        "support_vectors_",
        "n_support_",
        "dual_coef_",
        "intercept_",
        "coef_",
        "classes_",
        "class_weight_",
        "offset_",
        "shape_fit_",
        "fit_status_",
        "n_features_in_",
    ]:
        assert hasattr(ours, name) == hasattr(theirs, name), name
        if hasattr(theirs, name):
            mine, reference = getattr(ours, name), getattr(theirs, name)
            if name == "n_support_" and sparse and not form.endswith("C"):
                reference = np.array([len(theirs.support_)], np.int32)  # scikit-learn's holds another number here
            assert sp.issparse(mine) == sp.issparse(reference) and dense(mine).dtype == dense(reference).dtype, name
            np.testing.assert_allclose(dense(mine), dense(reference), atol=1e-5, err_msg=name, strict=True)
    assert np.shape(ours.n_iter_) == np.shape(theirs.n_iter_)
    if form == "OneClassSVM":
        np.testing.assert_allclose(ours.score_samples(X), theirs.score_samples(X), atol=1e-5)


@pytest.mark.parametrize("break_ties", [False, True])
def test_votes_ties_and_the_ovr_shape(break_ties):
    (X, y), grid = blobs(120, 2, 6), np.random.default_rng(1).normal(size=(3000, 2)) * 3
    ours, theirs = (home.SVC(kernel="linear", tol=1e-9, break_ties=break_ties).fit(X, y) for home in (gpusvm, svm))
    votes = np.sort(theirs.decision_function(grid).round(), axis=1)
    assert (votes[:, -1] == votes[:, -2]).sum() > 10
    np.testing.assert_allclose(ours.decision_function(grid), theirs.decision_function(grid), atol=1e-3)
    assert (ours.predict(grid) == theirs.predict(grid)).all()


@pytest.mark.parametrize("n", [90, 900])
@pytest.mark.parametrize("form", FORMS)
def test_precomputed_and_callable_kernels(device, form, n):
    (X, y), new = data_for(form, n, 3), blobs(20, seed=5)[0]
    make = getattr(gpusvm, form)
    expected = values_of(getattr(svm, form)(gamma=0.2, tol=1e-7).fit(X, y), new)

    def rbf(A, B):
        return kernel_matrix(A, B, "rbf", 0.2)

    precomputed = make(kernel="precomputed", tol=1e-7, device=device).fit(rbf(X, X), y)
    np.testing.assert_allclose(values_of(precomputed, rbf(new, X)), expected, atol=1e-3)
    np.testing.assert_allclose(values_of(make(kernel=rbf, tol=1e-7, device=device).fit(X, y), new), expected, atol=1e-3)


def test_a_callable_kernel_may_take_strings():
    def shared_letters(A, B):
        return [[len(set(a) & set(b)) for b in B] for a in A]

    model = gpusvm.SVC(kernel=shared_letters).fit(["aab", "abb", "xy", "xyz"], [0, 0, 1, 1])
    assert model.predict(["ba", "zy"]).tolist() == [0, 1]
