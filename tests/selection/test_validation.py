"""Cross-validation and permutation tests, against scikit-learn's functions around scikit-learn's SVMs."""

import numpy as np
import pandas as pd
import pytest
from sklearn import model_selection, svm
from sklearn.exceptions import FitFailedWarning
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpusvm
from gpusvm.estimators.exact import ExactEstimator
from gpusvm.selection import relabelled
from tests.support import blobs, data_for, kernel_matrix, values_of

TIGHT = {"gamma": 0.2, "tol": 1e-5}


@pytest.fixture
def shared(monkeypatch):
    """No fit may go through an estimator's own `fit`."""
    monkeypatch.delattr(ExactEstimator, "_fit")


def both(form, is_piped=False, **parameters):
    models = [getattr(library, form)(**TIGHT | parameters) for library in (gpusvm, svm)]
    return [make_pipeline(StandardScaler(), model) for model in models] if is_piped else models


@pytest.mark.parametrize("is_piped", [False, True])
@pytest.mark.parametrize(("form", "k"), [("SVC", 2), ("NuSVC", 3), ("SVR", 2)])
def test_cross_validate(shared, form, k, is_piped):
    X, y = data_for(form, 150, k)
    X = pd.DataFrame(X, columns=list("abcde"))
    options = {
        "scoring": ["r2", "neg_mean_absolute_error"] if form == "SVR" else ["accuracy", "f1_macro"],
        "cv": model_selection.GroupKFold(3),
        "groups": np.arange(150) % 7,
        "params": {f"{form.lower()}__" * is_piped + "sample_weight": 1 + (np.arange(150) % 3) * (form != "NuSVC")},
    }
    options |= dict.fromkeys(("return_train_score", "return_estimator", "return_indices"), True)
    ours, theirs = (
        library.cross_validate(model, X, y, **options)
        for library, model in zip((gpusvm, model_selection), both(form, is_piped), strict=True)
    )
    assert list(ours) == list(theirs)
    for name in (name for name in theirs if name.startswith(("test_", "train_"))):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-3)
    for fold in range(3):
        assert (ours["indices"]["test"][fold] == theirs["indices"]["test"][fold]).all()
        np.testing.assert_allclose(*(values_of(each["estimator"][fold], X) for each in (ours, theirs)), atol=2e-3)


@pytest.mark.parametrize("is_piped", [False, True])
@pytest.mark.parametrize(("form", "method"), [("SVC", "predict"), ("SVC", "decision_function"), ("NuSVR", "predict")])
def test_cross_val_predict_and_score(shared, form, method, is_piped):
    X, y = data_for(form, 150, 3)
    ours, theirs = both(form, is_piped)
    folds = model_selection.KFold(4, shuffle=True, random_state=0)
    found = gpusvm.cross_val_predict(ours, X, y, cv=folds.split(X), method=method)
    np.testing.assert_allclose(
        found, model_selection.cross_val_predict(theirs, X, y, cv=folds, method=method), atol=2e-3
    )
    np.testing.assert_allclose(
        gpusvm.cross_val_score(ours, X, y), model_selection.cross_val_score(theirs, X, y), atol=1e-3
    )
    with pytest.raises(ValueError, match="only works for partitions"):
        gpusvm.cross_val_predict(ours, X, y, cv=model_selection.ShuffleSplit(2))


def test_a_fold_that_fails_scores_error_score():
    X = blobs(60)[0]
    y = np.arange(60) % 2 * (np.arange(60) < 40)
    folds = [(np.arange(40), np.arange(40, 60)), (np.arange(30, 60), np.arange(30))]
    with pytest.warns(FitFailedWarning, match="infeasible"):
        scores = gpusvm.cross_val_score(gpusvm.NuSVC(), X, y, cv=folds, error_score=-1)
    assert scores[0] >= 0 and scores[1] == -1


@pytest.mark.parametrize("name", ["cross_val_score", "cross_val_predict", "permutation_test_score"])
def test_other_estimators_go_to_scikit_learn(name):
    X, y = blobs(60)
    options = {"n_permutations": 3} if name.startswith("perm") else {}
    ours, theirs = (getattr(each, name)(LogisticRegression(), X, y, **options) for each in (gpusvm, model_selection))
    np.testing.assert_equal(ours, theirs)


def test_permutations_of_a_frozen_estimator():
    X, y = blobs(60)
    frozen = FrozenEstimator(gpusvm.SVC(warm_start=True).fit(X, y))
    ours, theirs = (each.permutation_test_score(frozen, X, y, n_permutations=2) for each in (gpusvm, model_selection))
    np.testing.assert_equal(ours, theirs)


@pytest.mark.parametrize("stored_up_to", [0, 2048])
@pytest.mark.parametrize(
    ("form", "k", "parameters", "options"),
    [
        ("SVC", 2, {"kernel": "linear"}, {"scoring": "roc_auc"}),
        ("SVC", 3, {"class_weight": "balanced"}, {"groups": np.arange(70) % 4, "cv": model_selection.GroupKFold(2)}),
        ("NuSVC", 3, {}, {"scoring": "f1_macro"}),
        ("SVC", 2, {"kernel": "precomputed"}, {}),
        ("SVR", 2, {}, {"cv": 3}),
    ],
)
def test_permutations(monkeypatch, stored_up_to, form, k, parameters, options):
    monkeypatch.setattr(relabelled, "_STORED_UP_TO", stored_up_to)
    monkeypatch.setattr(relabelled, "_CELLS_AT_ONCE", 1000)
    fits, fit = [], ExactEstimator._fit
    monkeypatch.setattr(ExactEstimator, "_fit", lambda *given: fits.append(0) or fit(*given))
    X, y = data_for(form, 70, k)
    far = X + 50  # the same problem, on which scikit-learn would lose digits
    if parameters.get("kernel") == "precomputed":
        X = far = kernel_matrix(X, X, "rbf", 0.2)
    y = y if form == "SVR" else np.array(["x", "y", "z"])[y]
    ours, theirs = (
        library.permutation_test_score(model, rows, y, n_permutations=8, random_state=3, **options)
        for library, model, rows in zip((gpusvm, model_selection), both(form, **parameters), (far, X), strict=True)
    )
    np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs), atol=1e-3)
    assert len(fits) <= 5  # the folds of the true labels
