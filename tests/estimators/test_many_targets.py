"""The wrappers for many targets, against scikit-learn's wrappers around scikit-learn's SVMs."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import multiclass, multioutput, svm
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpusvm
from tests.support import HAS_GPU, blobs, kernel_matrix, true_violations

TIGHT = {"gamma": 0.3, "tol": 1e-5}


def tags(n=150, count=4, **options):
    X = blobs(n, **options)[0]
    return X, 1 * (X @ np.random.default_rng(1).normal(size=(X.shape[1], count)) > 0.3)


def numbers(n=150, count=3):
    X = blobs(n)[0]
    return X, np.sin(X @ np.random.default_rng(1).normal(size=(5, count)) / 2)


@pytest.mark.parametrize("form", ["SVC", "NuSVC"])
@pytest.mark.parametrize("labels", ["tags", "sparse tags", "two", "words"])
@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_one_vs_rest(form, labels, class_weight):
    X, y = tags() if "tags" in labels else blobs(150, k=2 if labels == "two" else 4)
    y = sp.csr_matrix(y) if labels == "sparse tags" else np.array(list("dcba"))[y] if labels == "words" else y
    parameters = TIGHT | ({"nu": 0.1} if form == "NuSVC" else {"class_weight": class_weight})
    ours = gpusvm.OneVsRestClassifier(getattr(gpusvm, form)(**parameters)).fit(X, y)
    theirs = multiclass.OneVsRestClassifier(getattr(svm, form)(**parameters)).fit(X, y)
    assert ours.converged_.all() and len(ours.kkt_violation_) == len(theirs.estimators_)
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=3e-3)
    found, expected = ours.predict(X), theirs.predict(X)
    assert sp.issparse(found) == sp.issparse(expected) and found.dtype == expected.dtype
    assert (found != expected).sum() == 0
    assert (ours.classes_ == theirs.classes_).all() and ours.multilabel_ == theirs.multilabel_
    for one, other in zip(ours.estimators_, theirs.estimators_, strict=True):
        np.testing.assert_allclose(one.decision_function(X), other.decision_function(X), atol=3e-3)
        np.testing.assert_allclose(one.class_weight_, other.class_weight_)
    assert gpusvm.certify(ours, X, y).converged


@pytest.mark.parametrize(("n", "count"), [(300, 3), (500, 2), (500, 3), (2500, 3)])
def test_tags_in_whole_blocks_shared_blocks_and_rounds(device, n, count):
    if device == "cuda" and n > 500 and not HAS_GPU:
        pytest.skip("too slow for the emulator")
    X, y = tags(n, count)
    model = gpusvm.OneVsRestClassifier(gpusvm.SVC(device=device)).fit(X, y)
    for one, column in zip(model.estimators_, y.T, strict=True):
        assert true_violations(one, X, column) <= one.kkt_violation_ <= 2e-3


@pytest.mark.parametrize("form", ["SVR", "NuSVR"])
@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_several_columns_of_numbers_some_not_measured(form, kernel):
    X, y = numbers()
    X += 1000 * (kernel == "linear")
    weights = np.random.default_rng(0).uniform(0.5, 2, 150)
    y[::3, 1] = y[:100, 2] = np.nan
    ours = gpusvm.MultiOutputRegressor(getattr(gpusvm, form)(kernel=kernel, **TIGHT)).fit(X, y, weights)
    assert ours.converged_.all() and gpusvm.certify(ours, X, y, weights).converged
    assert 0.5 < ours.score(X, y) < 1
    centred = X - X.mean(axis=0)
    for column, found in zip(y.T, ours.predict(X).T, strict=True):
        rows = ~np.isnan(column)
        theirs = getattr(svm, form)(kernel=kernel, **TIGHT).fit(centred[rows], column[rows], weights[rows])
        np.testing.assert_allclose(found, theirs.predict(centred), atol=2e-3)


def test_tags_that_were_not_measured():
    X, y = tags()
    y = pd.DataFrame(y, columns=list("abcd")).astype("Int64").mask(np.random.default_rng(0).random(y.shape) < 0.4)
    ours = gpusvm.OneVsRestClassifier(gpusvm.SVC(class_weight="balanced", **TIGHT)).fit(X, y)
    for name, found in zip(y, ours.decision_function(X).T, strict=True):
        rows = y[name].notna().to_numpy()
        theirs = svm.SVC(class_weight="balanced", **TIGHT).fit(X[rows], y[name][rows].astype(int))
        np.testing.assert_allclose(found, theirs.decision_function(X), atol=1e-3)
    assert ours.score(X, y) == (y.isna() | (y == ours.predict(X))).all(axis=1)[y.notna().any(axis=1)].mean() > 0.8
    y["c"] = pd.NA
    with pytest.raises(ValueError, match="target c has no measured row"):
        ours.fit(X, y)
    assert ours.predict(X).shape == (150, 4)  # the failed fit changed nothing


def test_a_tag_that_no_row_has_or_all_have():
    X, y = tags()
    y[:, 1] = 0
    y[:, 2] = 1
    with pytest.warns(UserWarning, match="Label (not 1|2) is present in all") as said:
        model = gpusvm.OneVsRestClassifier(gpusvm.SVC(probability=True, class_weight="balanced")).fit(X, y)
    assert len(said) == 2 and (model.predict(X)[:, 1:3] == [0, 1]).all() and model.converged_.all()
    np.testing.assert_allclose(model.predict_proba(X)[:, 1:3], y[:, 1:3], atol=1e-6)


@pytest.mark.parametrize("kind", [int, str, object])
def test_several_columns_of_classes(kind):
    X, first = blobs(200, k=4)
    y = (
        np.c_[first, X[:, 0] > 0, np.digitize(X[:, 1], [-0.5, 0.5]) + 5]
        .astype(str if kind is object else kind)
        .astype(kind)
    )
    ours = gpusvm.MultiOutputClassifier(gpusvm.SVC(**TIGHT)).fit(X, y)
    theirs = multioutput.MultiOutputClassifier(svm.SVC(**TIGHT)).fit(X, y)
    assert (ours.predict(X) == theirs.predict(X)).all() and ours.predict(X).dtype == theirs.predict(X).dtype
    assert ours.score(X, y) == theirs.score(X, y) and len(ours.converged_) == 6 + 1 + 3
    for one, other in zip(ours.estimators_, theirs.estimators_, strict=True):
        assert (one.classes_ == other.classes_).all() and (one.support_ == other.support_).all()
        np.testing.assert_allclose(one.dual_coef_, other.dual_coef_, atol=5e-3)
        np.testing.assert_allclose(one.intercept_, other.intercept_, atol=1e-3)


def test_probabilities():
    X, y = blobs(600, k=3)
    svc = gpusvm.SVC(probability=True, random_state=0)
    columns = np.c_[y, X[:, 0] + X[:, 1] > 0]
    several = gpusvm.MultiOutputClassifier(svc).fit(X, columns)
    for found, one, column in zip(several.predict_proba(X), several.estimators_, columns.T, strict=True):
        np.testing.assert_allclose(found, one.predict_proba(X), atol=1e-4)
        assert np.abs(found - clone(svc).fit(X, column).predict_proba(X)).mean() < 0.02
    for labels in y, y > 0, np.eye(3)[y]:
        ours, theirs = (
            kind(svc).fit(X, labels) for kind in (gpusvm.OneVsRestClassifier, multiclass.OneVsRestClassifier)
        )
        assert np.abs(ours.predict_proba(X) - theirs.predict_proba(X)).mean() < 0.02
    assert not hasattr(gpusvm.OneVsRestClassifier(gpusvm.SVC()).fit(X, y), "predict_proba")


@pytest.mark.parametrize("step", [StandardScaler(), SelectKBest(k=2)], ids=["shared", "reads y"])
def test_pipelines_inside_and_a_search_outside(step):
    X, y = tags()
    ours = gpusvm.OneVsRestClassifier(make_pipeline(step, gpusvm.SVC(**TIGHT)))
    theirs = multiclass.OneVsRestClassifier(make_pipeline(step, svm.SVC(**TIGHT)))
    ours, theirs = (
        gpusvm.GridSearchCV(each, {"estimator__svc__C": [0.1, 3]}, cv=3).fit(X, y) for each in (ours, theirs)
    )
    np.testing.assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-3)
    assert hasattr(ours.best_estimator_, "converged_") == isinstance(step, StandardScaler)
    one = ours.best_estimator_.estimators_[2]
    np.testing.assert_allclose(one.decision_function(X), ours.decision_function(X)[:, 2], atol=1e-9)


def test_other_estimators_go_to_scikit_learn():
    X, y = tags()
    model = gpusvm.OneVsRestClassifier(gpusvm.SVC()).fit(X, y).set_params(estimator=LogisticRegression()).fit(X, y)
    expected = multiclass.OneVsRestClassifier(LogisticRegression()).fit(X, y).predict_proba(X)
    assert (pickle.loads(pickle.dumps(model)).predict_proba(X) == expected).all()
    online = gpusvm.MultiOutputClassifier(SGDClassifier()).partial_fit(X, y, [[0, 1]] * 4)
    assert online.partial_fit(X, y).predict(X).shape == y.shape
    with pytest.raises(NotFittedError):
        gpusvm.MultiOutputRegressor(gpusvm.SVR()).predict(X)


@pytest.mark.parametrize("kernel", ["precomputed", "callable"])
def test_given_kernels(kernel):
    X, y = tags()
    expected = gpusvm.OneVsRestClassifier(gpusvm.SVC(**TIGHT)).fit(X, y).decision_function(X)
    function = lambda a, b: kernel_matrix(a, b, "rbf", 0.3)  # noqa: E731
    rows = function(X, X) if kernel == "precomputed" else X
    model = gpusvm.OneVsRestClassifier(gpusvm.SVC(kernel=function if kernel == "callable" else kernel, **TIGHT)).fit(
        rows, y
    )
    np.testing.assert_allclose(model.decision_function(rows), expected, atol=1e-3)
    np.testing.assert_allclose(model.estimators_[1].decision_function(rows), expected[:, 1], atol=1e-3)


FITS = {
    "tags": lambda: (gpusvm.OneVsRestClassifier(gpusvm.SVC(probability=True)), *tags(density=0.5)),
    "classes": lambda: (gpusvm.OneVsRestClassifier(gpusvm.NuSVC(nu=0.2, probability=True)), *blobs(90, k=3)),
    "two classes": lambda: (gpusvm.OneVsRestClassifier(gpusvm.SVC(kernel="linear")), *blobs(90)),
    "labels": lambda: (gpusvm.MultiOutputClassifier(gpusvm.SVC()), tags()[0], tags()[1].cumsum(axis=1).astype(str)),
    "numbers": lambda: (gpusvm.MultiOutputRegressor(make_pipeline(StandardScaler(), gpusvm.SVR())), *numbers()),
    "quantiles": lambda: (gpusvm.QuantileSVR(quantile=[0.2, 0.7]), numbers()[0], numbers()[1][:, 0]),
}


@pytest.mark.parametrize("name", FITS)
def test_one_model_is_saved_and_pickled(tmp_path, name):
    model, X, y = FITS[name]()
    gpusvm.save(model.fit(X, y), tmp_path / "model")
    loaded = gpusvm.load(tmp_path / "model")
    for twin in loaded, pickle.loads(pickle.dumps(model)):
        for method in "predict", "decision_function", "predict_proba":
            if hasattr(model, method):
                np.testing.assert_array_equal(getattr(twin, method)(X), getattr(model, method)(X))
    last = loaded[-1] if name == "numbers" else loaded
    assert type(last) is type(model) and (last.kkt_violation_ == model.kkt_violation_).all()
    assert gpusvm.certify(loaded, X, y).converged
    if name != "two classes":
        with pytest.raises(ValueError, match="cannot hold this model"):
            gpusvm.save(model, tmp_path / "model", format="libsvm")


def test_support_vectors_are_stored_once_and_memory_does_not_follow_targets_times_features():
    X, y = tags(300, 200, d=2000)
    model = gpusvm.OneVsRestClassifier(gpusvm.SVC()).fit(X, y[:, :2])
    tracemalloc.start()
    model.fit(X, y).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(model.estimators_) == 200 and peak < 10 * X.nbytes and len(pickle.dumps(model)) < 1.3 * X.nbytes


def test_a_stopped_fit_and_an_infeasible_nu_name_their_targets():
    X, y = tags()
    with pytest.warns(ConvergenceWarning, match="in 4 of 4 binary problems"):
        assert set(gpusvm.OneVsRestClassifier(gpusvm.SVC(max_iter=5)).fit(X, y).status_) == {"max_iter"}
    y[5:, 2] = 0
    y[0, 2] = 1
    with pytest.raises(ValueError, match="infeasible: classes 0 and 1 of target 2 weigh"):
        gpusvm.OneVsRestClassifier(gpusvm.NuSVC(nu=0.2)).fit(X, y)


def test_a_row_with_no_measured_target_does_not_count_as_right():
    X, y = tags()
    wrong = np.r_[1 - y[:20], np.nan * y[20:]]
    for kind in gpusvm.OneVsRestClassifier, gpusvm.MultiOutputClassifier:
        assert kind(gpusvm.SVC()).fit(X, y).score(X, wrong) == 0


def test_tags_of_minus_one_and_one_some_not_measured():
    X, y = tags()
    y = np.where(np.random.default_rng(0).random(y.shape) < 0.2, np.nan, y)
    signed, plain = (gpusvm.OneVsRestClassifier(gpusvm.SVC()).fit(X, each) for each in (2 * y - 1, y))
    assert (signed.predict(X) == plain.predict(X)).all() and signed.score(X, 2 * y - 1) == plain.score(X, y) > 0.8


def test_searches_and_folds_take_unmeasured_tags():
    X, y = tags()
    y = np.where(np.random.default_rng(0).random(y.shape) < 0.2, np.nan, y)
    model = gpusvm.OneVsRestClassifier(gpusvm.SVC())
    expected = [clone(model).fit(X[a], y[a]).score(X[b], y[b]) for a, b in KFold().split(X)]
    assert gpusvm.cross_val_score(model, X, y).tolist() == expected
    assert gpusvm.GridSearchCV(model, {"estimator__C": [1]}).fit(X, y).best_score_ == pytest.approx(np.mean(expected))
    with pytest.raises(ValueError, match="unmeasured target for a class"):
        gpusvm.cross_val_predict(model, X, y, method="decision_function")
    for scoring in "f1_macro", ["accuracy"], {"first": "roc_auc"}:
        with pytest.raises(ValueError, match="cannot leave out unmeasured"):
            gpusvm.GridSearchCV(model, {"estimator__C": [1]}, scoring=scoring, refit=False).fit(X, y)


def test_a_remainder_that_reads_y_is_fitted_for_each_target():
    X, y = tags()
    pipeline = make_pipeline(make_column_transformer((StandardScaler(), [0]), remainder=SelectKBest(k=2)), gpusvm.SVC())
    ours, theirs = (home.OneVsRestClassifier(pipeline).fit(X, y) for home in (gpusvm, multiclass))
    assert (ours.decision_function(X) == theirs.decision_function(X)).all()


@pytest.mark.parametrize("refits", [False, True])
def test_an_estimator_that_is_replaced_or_fitted_again_predicts(refits):
    X, y = numbers()
    model = gpusvm.MultiOutputRegressor(gpusvm.SVR()).fit(X, y)
    before = model.predict(X)
    other = (model.estimators_[0] if refits else gpusvm.SVR()).fit(X, -y[:, 0])
    model.estimators_[0] = other
    for twin in model, pickle.loads(pickle.dumps(model)):
        np.testing.assert_allclose(twin.predict(X), np.c_[other.predict(X), before[:, 1:]], atol=1e-9)


def test_a_step_that_is_fitted_again_and_renamed_classes_count_too():
    X, y = tags()
    model = gpusvm.MultiOutputClassifier(make_pipeline(StandardScaler(), gpusvm.SVC())).fit(X, y)
    model.estimators_[0].predict(X)
    assert model.converged_.all()  # using them changes nothing
    model.estimators_[0][0].fit(X + 1)
    assert (model.predict(X)[:, 0] == model.estimators_[0].predict(X)).all()
    model.fit(X, y).estimators_[1][-1].classes_ = np.array([5, 7])
    assert set(model.predict(X)[:, 1]) == {5, 7}


def test_rows_that_have_no_tag_are_scored_in_the_coding_of_the_fit():
    X, y = tags()
    bare = y.sum(axis=1) == 0
    scores = [gpusvm.OneVsRestClassifier(gpusvm.SVC()).fit(X, y + k).score(X[bare], y[bare] + k) for k in (0, 1)]
    assert scores[0] == scores[1] > 0.5


def test_targets_of_many_classes_are_one_model_too(tmp_path):
    X, first = blobs(300, k=9, spread=0.4)
    y = np.c_[first, X[:, 0] > 0]
    model = gpusvm.MultiOutputClassifier(gpusvm.SVC(probability=True, random_state=0, **TIGHT)).fit(X, y)
    assert len(model.converged_) == 36 + 1 and gpusvm.certify(model, X, y).converged
    gpusvm.save(model, tmp_path / "model")
    loaded = gpusvm.load(tmp_path / "model")
    assert (loaded.predict(X) == model.predict(X)).all() and gpusvm.certify(loaded, X, y).converged
    for found, expected in zip(loaded.predict_proba(X), model.predict_proba(X), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)
