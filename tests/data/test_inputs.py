"""Input as users have it, weights, and errors that name the cause."""

import copy
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import svm
from sklearn.ensemble import AdaBoostClassifier, BaggingClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpusvm
from tests.support import FORMS, blobs, data_for, dense, true_violations, values_of


def untidy_csr(X):
    """Each entry split in two, in reverse order, with 64-bit indices."""
    tidy = sp.csr_matrix(X[:, ::-1])
    rows = sp.csr_matrix((tidy.data.repeat(2) / 2, X.shape[1] - 1 - tidy.indices.repeat(2), 2 * tidy.indptr), X.shape)
    rows.indices, rows.indptr = rows.indices.astype(np.int64), rows.indptr.astype(np.int64)
    return rows


CONTAINERS = {
    "list": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "int": lambda X: X.astype(np.int16),
    "float32": lambda X: X.astype(np.float32),
    "big-endian": lambda X: X.astype(">f8"),
    "fortran": np.asfortranarray,
    "strided": lambda X: X.repeat(2, axis=1)[:, ::2],
    "untidy csr": untidy_csr,
    **{
        name: getattr(sp, name)
        for name in ("csr_array", "csc_matrix", "coo_array", "lil_matrix", "dok_array", "bsr_matrix")
    },
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_give_one_model_and_are_left_alone(container):
    X, y = blobs(80, 20, density=0.2)
    X = np.round(3 * dense(X))
    given = CONTAINERS[container](X)
    before = copy.deepcopy(given)
    model, expected = gpusvm.SVC(tol=1e-8).fit(given, y), svm.SVC(tol=1e-8).fit(X, y).decision_function(X)
    for rows in (given, X, sp.csr_matrix(X)):
        np.testing.assert_allclose(model.decision_function(rows), expected, atol=1e-5)
    assert (dense(given) == dense(before)).all()
    assert container != "untidy csr" or given.indices.tolist() == before.indices.tolist()


def test_a_read_only_memory_map(tmp_path):
    X, y = blobs(600)
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    assert (gpusvm.SVC().fit(mapped, y).decision_function(mapped) == gpusvm.SVC().fit(X, y).decision_function(X)).all()


@pytest.mark.parametrize("labels", [["no", "yes"], [False, True], [-7.0, 2.0]])
def test_labels_come_back_as_they_were(labels):
    X, y = blobs(60)
    assert (
        gpusvm.SVC().fit(X, pd.Series(np.array(labels)[y])).predict(X).tolist()
        == np.array(labels)[svm.SVC().fit(X, y).predict(X)].tolist()
    )


def test_feature_names_are_kept_and_checked():
    X, y = blobs(40, 3)
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    model = gpusvm.SVC().fit(frame, y)
    assert model.feature_names_in_.tolist() == ["a", "b", "c"]
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[["b", "a", "c"]])
    assert not hasattr(model.fit(X, y), "feature_names_in_")


@pytest.mark.parametrize("form", FORMS)
def test_weights_are_repetitions_and_zero_leaves_a_row_out(device, form):
    X, y = data_for(form, 60, 3)
    weights = np.random.default_rng(0).integers(3, size=60)
    make = getattr(gpusvm, form)
    weighted = make(gamma=0.2, tol=1e-9, device=device).fit(X, y, sample_weight=weights)
    repeated = make(gamma=0.2, tol=1e-9).fit(X.repeat(weights, axis=0), y.repeat(weights))
    np.testing.assert_allclose(values_of(weighted, X), values_of(repeated, X), atol=1e-6)
    assert (weighted.support_vectors_ == X[weighted.support_]).all() and weights[weighted.support_].all()


@pytest.mark.parametrize("form", ["SVC", "NuSVC"])
@pytest.mark.parametrize(("k", "gone"), [(2, [0]), (3, [0]), (3, [1]), (5, [0, 4])])
def test_a_class_with_no_weight_is_never_predicted(form, k, gone):
    X, y = blobs(30 * k, k=k)
    kept = ~np.isin(y, gone)
    model = getattr(gpusvm, form)(gamma=0.2, probability=True).fit(X, y, sample_weight=kept)
    expected = getattr(svm, form)(gamma=0.2).fit(X[kept], y[kept]).predict(X) if k > 2 else np.ones(60)
    assert model.classes_.tolist() == list(range(k)) and (model.predict(X) == expected).all()
    assert model.predict_proba(X)[:, gone].max() < 1e-6 and np.isfinite(model.decision_function(X)).all()


def test_nu_svc_honours_class_weight():
    X, y = blobs(100)
    by_class = gpusvm.NuSVC(nu=0.3, class_weight={1: 3}).fit(X, y)
    by_row = svm.NuSVC(nu=0.3).fit(X, y, sample_weight=1 + 2 * y)
    np.testing.assert_allclose(by_class.decision_function(X), by_row.decision_function(X), atol=0.02)
    assert true_violations(by_class, X, y) <= 2e-3


def test_ensembles_pipelines_and_searches():
    X, y = blobs(150, k=3, spread=0.6)
    for wrap in (
        lambda home: AdaBoostClassifier(home.SVC(C=100, tol=1e-6), n_estimators=4, random_state=0),
        lambda home: BaggingClassifier(home.SVC(tol=1e-6), n_estimators=4, random_state=0),
        lambda home: GridSearchCV(make_pipeline(StandardScaler(), home.SVC()), {"svc__C": [0.01, 1]}, cv=3),
    ):
        ours = pickle.loads(pickle.dumps(wrap(gpusvm).fit(X, y)))
        assert (ours.predict(X) == wrap(svm).fit(X, y).predict(X)).mean() > 0.98


def test_many_classes_predict_in_bounded_memory():
    X, y = blobs(600, k=150, spread=0.05)
    model, new = gpusvm.SVC(C=100).fit(X, y), np.tile(X, (8, 1))
    assert len(set(model.support_)) == len(model.support_vectors_)
    model.predict(X[:1])
    tracemalloc.start()
    predicted = model.predict(new)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (predicted == np.tile(y, 8)).mean() > 0.95
    assert peak < len(new) * len(model.intercept_) * 8 / 4


@pytest.mark.parametrize("container", [np.array, sp.csr_matrix, np.asfortranarray])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_values_that_are_not_finite_are_located(container, value, word):
    X, y = blobs(20)
    model, bad = gpusvm.SVC().fit(X, y), X.copy()
    expected, bad[13, 4] = model.predict(X), value
    for call in (lambda rows: model.fit(rows, y), model.predict):
        with pytest.raises(ValueError, match=f"{word} at row 13, column 4"):
            call(container(bad))
    assert (model.predict(X) == expected).all()


def test_errors_name_the_cause_and_leave_the_model_whole():
    X, y = blobs(40)
    model = gpusvm.NuSVC().fit(X, y)
    expected = model.predict(X)
    for call, message in [
        (lambda: model.fit(X[:, :2], np.ones(40)), "greater than one; got 1 class"),
        (lambda: model.fit(X, np.arange(40) < 5), "largest feasible nu is 0.25,"),
        (lambda: model.fit(X, y[:-1]), "inconsistent numbers"),
        (lambda: model.fit(X, y, -np.ones(40)), "negative at row 0"),
        (lambda: model.predict(X[:, :3]), "3 features, but NuSVC is expecting 5"),
        (lambda: gpusvm.SVC(kernel="precomputed").fit(X, y), "square matrix. Input is a 40x5"),
        (lambda: gpusvm.NuSVC(kernel="linear", nu=0.05).fit(*blobs(200, 2, spread=3)), "no margin"),
        (lambda: gpusvm.SVR().fit(X, np.where(y, np.nan, 0)), "y contains NaN at row"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert (model.predict(X) == expected).all()


@pytest.mark.parametrize(
    "bad",
    [
        {"C": 0},
        {"C": np.nan},
        {"gamma": -1},
        {"gamma": "big"},
        {"kernel": "cubic"},
        {"tol": 0},
        {"degree": 2.5},
        {"precision": "half"},
        {"n_jobs": 0},
        {"cache_size": -1},
        {"max_time": 0},
        {"callback": 3},
        {"decision_function_shape": "x"},
    ],
    ids=str,
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(ValueError, match=f"'{next(iter(bad))}' parameter"):
        gpusvm.SVC(**bad).fit(*blobs(10))
