"""The kernel functions that LIBSVM lacks, against scikit-learn's SVMs on a matrix from plain NumPy."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import model_selection, svm
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics import pairwise

import gpusvm
from tests.support import FORMS, FURTHER_KERNELS, OF_COUNTS, data_for, dense, kernel_matrix, true_violations, values_of

EACH = pytest.mark.parametrize("kernel", FURTHER_KERNELS)


def data(kernel, form="SVC", n=300, k=2, **options):
    X, y = data_for(form, n, k, **options)
    if kernel in OF_COUNTS:
        X = X.maximum(0) if sp.issparse(X) else np.maximum(X + 1, 0)
    return X, y


@EACH
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("density", "precision"), [(1.0, "auto"), (0.3, "float32"), (0.3, "float64")])
def test_each_form_agrees_with_scikit_learn_on_the_matrix(kernel, form, density, precision):
    X, y = data(kernel, form, 330, 3, d=20, density=density)
    K = kernel_matrix(X, X[:300], kernel, 0.1)
    ours = getattr(gpusvm, form)(kernel=kernel, gamma=0.1, tol=1e-4, precision=precision).fit(X[:300], y[:300])
    theirs = getattr(svm, form)(kernel="precomputed", tol=1e-6).fit(K[:300], y[:300])
    if hasattr(ours, "classes_"):
        ours.decision_function_shape = theirs.decision_function_shape = "ovo"
    assert ours.converged_ and (true_violations(ours, X[:300], y[:300]) <= ours.kkt_violation_).all()
    expected = values_of(theirs, K[300:])
    np.testing.assert_allclose(values_of(ours, X[300:]), expected, atol=3e-3 * max(1, np.abs(expected).max()))


@EACH
@pytest.mark.parametrize("density", [1.0, 0.1])
def test_rounds_on_each_backend(device, early_rounds, kernel, density):
    X, y = data(kernel, d=20, density=density)
    model = gpusvm.SVC(kernel=kernel, device=device, max_device_memory=2).fit(X, y)
    assert model.converged_ and true_violations(model, X, y) <= model.kkt_violation_
    expected = kernel_matrix(X[:9], model.support_vectors_, kernel, model._gamma) @ dense(model.dual_coef_)[0]
    np.testing.assert_allclose(model.decision_function(X[:9]), expected + model.intercept_, atol=2e-4)


def test_the_reference_agrees_with_scikit_learn_s_functions():
    X = data("chi2", n=30)[0]
    X[0] = 0
    theirs = {
        "cosine": pairwise.cosine_similarity(X),
        "laplacian": pairwise.laplacian_kernel(X, gamma=0.3),
        "chi2": pairwise.chi2_kernel(X, gamma=0.3),
        "matern32": Matern(0.6**-0.5, nu=1.5)(X),
        "matern52": Matern(0.6**-0.5, nu=2.5)(X),
    }
    for kernel, K in theirs.items():
        np.testing.assert_allclose(kernel_matrix(X, X, kernel, 0.3), K, atol=1e-12)


@pytest.mark.parametrize("kernel", OF_COUNTS)
@pytest.mark.parametrize("layout", [np.array, sp.csr_matrix])
@pytest.mark.parametrize("kind", [gpusvm.SVC, gpusvm.LowRankSVC, gpusvm.OnlineSVC])
def test_a_negative_value_is_named(kernel, layout, kind):
    X, y = data(kernel, n=40, d=30, density=0.1)
    X = dense(X)
    model = kind(kernel=kernel).fit(layout(X), y)
    X[7, 3] = X[9, 1] = -1e-30
    calls = [model.predict, lambda X: kind(kernel=kernel).fit(X, y)]
    for call in calls + [lambda X: model.partial_fit(X, y)] * hasattr(model, "partial_fit"):
        with pytest.raises(ValueError, match=f"{kernel} kernel needs X ≥ 0, but X holds -1e-30 at row 7, column 3"):
            call(layout(X))


def test_a_negative_value_on_the_device_is_named(cuda):
    import cupy

    X, y = data("minmax", n=40)
    X[7, 3] = -2
    with pytest.raises(ValueError, match="-2 at row 7, column 3"):
        gpusvm.SVC(kernel="minmax", device=cuda).fit(cupy.asarray(X), y)


@pytest.mark.parametrize("kernel", ["laplacian", "chi2"])
def test_scale_is_one_over_the_mean_distance(kernel):
    X, y = data(kernel, n=900, d=30, density=0.3)
    gammas = [gpusvm.SVC(kernel=kernel).fit(rows, y)._gamma for rows in (X, dense(X), 100 * X)]
    assert gammas[0] == pytest.approx(gammas[1]) == pytest.approx(100 * gammas[2])
    assert -np.log(kernel_matrix(X, X, kernel, gammas[0])).mean() == pytest.approx(1, rel=0.06)


@EACH
def test_columns_that_the_model_has_never_seen_count_in_a_row_s_norm(kernel):
    X, y = data(kernel, n=90, d=40, density=0.3)
    places = np.arange(40) * 9000
    wide = sp.csr_matrix((X.data, places[X.indices], X.indptr), (90, 400_000))
    seen = np.arange(40) < 30
    model = gpusvm.SVC(kernel=kernel, gamma=0.1).fit(
        wide[:60].multiply(np.arange(400_000) < places[30]).tocsr(), y[:60]
    )
    K = kernel_matrix(X[60:], dense(X)[model.support_] * seen, kernel, 0.1)
    np.testing.assert_allclose(model.decision_function(wide[60:]), K @ dense(model.dual_coef_)[0] + model.intercept_)


@pytest.mark.parametrize("size", [1e-30, 1e-21, 1e25])
def test_the_cosine_of_a_row_of_any_length(device, size):
    X, y = data("cosine")
    model = gpusvm.SVC(kernel="cosine", precision="float32", device=device).fit(X, y)
    np.testing.assert_allclose(model.decision_function(size * X[:9]), model.decision_function(X[:9]), atol=1e-4)
    X[::2] *= size
    other = gpusvm.SVC(kernel="cosine", device=device).fit(X, y)
    np.testing.assert_allclose(other.objective_, model.objective_, rtol=1e-4)


@pytest.mark.parametrize("dtype", [bool, np.uint8])
def test_fingerprints_are_not_blown_up(dtype):
    bits = np.random.default_rng(0).random((4000, 2048)) < 0.01
    y = bits[:, :3].any(axis=1)
    bits[y, :200] = True
    expected = gpusvm.SVC(kernel="tanimoto", cache_size=1).fit(sp.csr_matrix(bits, dtype=np.float32), y)
    bits = bits.astype(dtype)
    tracemalloc.start()
    model = gpusvm.SVC(kernel="tanimoto", cache_size=1).fit(bits, y)
    found = model.decision_function(bits)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * bits.size + 3 * model.support_vectors_.nbytes and not sp.issparse(model.support_vectors_)
    np.testing.assert_allclose(found, expected.decision_function(bits), atol=1e-4)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int8])
@pytest.mark.parametrize("kernel", ["rbf", "linear", "minmax"])
@pytest.mark.parametrize("kind", [gpusvm.SVC, gpusvm.LowRankSVC, gpusvm.OnlineSVC])
def test_dense_bytes_give_the_model_of_their_values(dtype, kernel, kind):
    X, y = data("minmax")
    X = (X * 20).astype(dtype)
    models = [
        kind(kernel=kernel, C=0.01, random_state=0)
        if kind is not gpusvm.OnlineSVC
        else kind(kernel=kernel, random_state=0)
        for _ in range(2)
    ]
    found, expected = (
        model.fit(rows, y).decision_function(rows) for model, rows in zip(models, (X, X.astype(float)), strict=True)
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


@EACH
def test_searches_probabilities_and_the_certificate(kernel):
    X, y = data(kernel)
    grid = {"C": [0.1, 1], "gamma": [0.1, 0.3]}
    ours = gpusvm.GridSearchCV(gpusvm.SVC(kernel=kernel), grid, scoring="roc_auc").fit(X, y)
    theirs = model_selection.GridSearchCV(gpusvm.SVC(kernel=kernel), grid, scoring="roc_auc").fit(X, y)
    np.testing.assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"], atol=3e-3)
    assert gpusvm.certify(ours, X, y).converged
    model = gpusvm.SVC(kernel=kernel, probability=True, random_state=0).fit(X, y)
    assert model.predict_proba(X)[np.arange(300), y].mean() > 0.7


def test_a_search_over_kernel_functions_shares_no_distances_between_their_terms():
    X, y = data("chi2", n=400, d=300, density=0.3)
    grid = {"kernel": ["rbf", "matern32", "laplacian", "chi2"], "gamma": [0.01, 0.02], "C": [1, 3]}
    ours, theirs = (
        kind(gpusvm.SVC(), grid, scoring="roc_auc", refit=False).fit(X, y).cv_results_["mean_test_score"]
        for kind in (gpusvm.GridSearchCV, model_selection.GridSearchCV)
    )
    np.testing.assert_allclose(ours, theirs, atol=3e-3)


@EACH
def test_the_approximate_solvers_come_near(kernel):
    X, y = data(kernel, n=600)
    exact = gpusvm.SVC(kernel=kernel).fit(X, y).predict(X)
    for kind in gpusvm.LowRankSVC, gpusvm.OnlineSVC:
        assert (kind(kernel=kernel, n_components=100, random_state=0).fit(X, y).predict(X) == exact).mean() > 0.9


@EACH
@pytest.mark.parametrize("form", ["SVC", "SVR", "OneClassSVM"])
def test_taking_a_model_elsewhere(tmp_path, kernel, form):
    X, y = data(kernel, form, 90, 3)
    model = getattr(gpusvm, form)(kernel=kernel).fit(X, y)
    gpusvm.save(model, tmp_path / "model")
    assert (values_of(gpusvm.load(tmp_path / "model"), X) == values_of(model, X)).all()
    with pytest.raises(ValueError, match=f"it has no {kernel} kernel"):
        gpusvm.save(model, tmp_path / "model", format="libsvm")
    if kernel in ("tanimoto", "minmax", "intersection"):
        with pytest.raises(TypeError, match=f"scikit-learn has no {kernel}"):
            gpusvm.to_sklearn(model)
        return
    theirs = gpusvm.to_sklearn(model)
    assert b"gpusvm" not in pickle.dumps(theirs)
    np.testing.assert_allclose(values_of(theirs, X), values_of(model, X), atol=1e-9)


def test_the_command_line_and_its_plot(tmp_path, monkeypatch):
    from gpusvm.cli import main
    from tests.support import write_libsvm

    monkeypatch.chdir(tmp_path)
    X, y = data("minmax", n=90, d=2)
    write_libsvm("rows", X, y)
    assert main(["train", "-q", "-t", "minmax", "rows", "model"]) == 0
    assert main(["predict", "-q", "rows", "model", "out"]) == 0
    assert (np.loadtxt("out") == gpusvm.SVC(kernel="minmax").fit(X, y).predict(X)).all()
    assert main(["plot", "rows", "model", "picture.png"]) == 0


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("cache_size", [0.05, 2, 100], ids=["no cache", "some rows", "whole"])
def test_a_callable_is_called_on_blocks_if_its_matrix_does_not_fit(early_rounds, form, cache_size):
    X, y = data_for(form, 900, 3)
    names = [f"item {row}" for row in range(900)]
    shapes = []

    def function(a, b):
        shapes.append((len(a), len(b)))
        return kernel_matrix(*(X[[int(name[5:]) for name in side]] for side in (a, b)), "rbf", 0.2)

    model = getattr(gpusvm, form)(kernel=function, cache_size=cache_size, tol=1e-4).fit(names, y)
    assert (shapes == [(900, 900)]) == (cache_size == 100)
    assert model.converged_ and gpusvm.certify(model, names, y).converged
    theirs = getattr(svm, form)(gamma=0.2, tol=1e-6).fit(X, y)
    if form.endswith("SVC"):
        model.decision_function_shape = theirs.decision_function_shape = "ovo"
    np.testing.assert_allclose(values_of(model, names[:50]), values_of(theirs, X[:50]), atol=5e-3)


def test_a_large_callable_needs_little_memory_and_few_entries():
    X, y = data_for("SVC", 12_000, spread=0.3)
    entries = []

    def function(a, b):
        entries.append(len(a) * len(b))
        return pairwise.rbf_kernel(a, b, 0.2)

    assert gpusvm.SVC(kernel=function, cache_size=100).fit(X, y).converged_
    assert max(entries) <= 1 << 22 and sum(entries) < len(X) ** 2 / 4


def test_a_callable_that_is_not_symmetric_is_refused_at_any_size():
    X, y = data_for("SVC", 600)
    with pytest.raises(ValueError, match="must be symmetric"):
        gpusvm.SVC(kernel=lambda a, b: a @ np.roll(b, 1, axis=1).T, cache_size=1).fit(X, y)


def test_a_memory_map_in_float32_is_not_copied(tmp_path):
    X, y = data_for("SVC", 6000, spread=0.5)
    np.save(tmp_path / "K.npy", pairwise.rbf_kernel(X.astype(np.float32), gamma=0.2))
    K = np.load(tmp_path / "K.npy", mmap_mode="r")
    gpusvm.SVC(kernel="precomputed").fit(K[:2500, :2500], y[:2500])  # so that nothing is compiled later
    tracemalloc.start()
    model = gpusvm.SVC(kernel="precomputed").fit(K, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.converged_ and peak < K.nbytes / 3
    np.testing.assert_allclose(model.objective_, gpusvm.SVC(gamma=0.2).fit(X, y).objective_, rtol=1e-4)


@pytest.mark.parametrize("density", [1, 0.05])
@pytest.mark.parametrize("dtype", [np.float16, np.int16, np.uint16, np.float32])
def test_rows_that_float32_holds_are_never_widened(device, dtype, density):
    rng = np.random.default_rng(0)
    X = (rng.uniform(1, 3000, (120, 600)) * (rng.random((120, 600)) < density)).astype(dtype)
    y = X[:, :300].sum(axis=1, dtype=float) > X[:, 300:].sum(axis=1, dtype=float)
    wide = X.astype(np.float64)
    model, expected = (gpusvm.SVC(device=device, tol=1e-8).fit(rows, y) for rows in (np.asfortranarray(X), wide))
    assert model._fitted_model().vectors.dtype == np.float32 and model.support_vectors_.dtype == np.float64
    assert (model.support_vectors_ == wide[model.support_]).all() and gpusvm.certify(model, X, y).converged
    np.testing.assert_allclose(model.decision_function(X), expected.decision_function(wide), atol=1e-6)
    assert (pickle.loads(pickle.dumps(model)).decision_function(X) == model.decision_function(X)).all()
    if X.dtype.kind == "f":
        X[3, 5] = np.inf
        for call in (model.predict, lambda rows: model.fit(rows, y)):
            with pytest.raises(ValueError, match="infinity at row 3, column 5"):
                call(X)


@pytest.mark.parametrize("fill", [1e19, 1e39, 1e200])
@pytest.mark.parametrize("kernel", ["rbf", "matern32", "matern52", "laplacian", "chi2"])
def test_a_row_beyond_float32_is_far_from_every_vector(device, kernel, fill):
    X = np.random.default_rng(0).random((400, 64)) ** 4
    model = gpusvm.SVC(kernel=kernel, device=device).fit(X, X[:, 0] + X[:, 1] > X[:, 2] + X[:, 3])
    X[:, 5] = fill
    np.testing.assert_allclose(model.decision_function(X[:70]), model.intercept_[0], atol=1e-6)
