"""certify, plot_decision, shapley_values, conversion and saving find the SVM behind the same steps and wrappers."""

import numpy as np
import pandas as pd
import pytest
from sklearn import multiclass, svm
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.feature_selection import SelectKBest
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder, StandardScaler

import gpusvm
from tests.support import blobs, required

X, Y = blobs(150, 6)
FRAME = pd.DataFrame(X, columns=list("abcdef")).assign(kind=np.where(X[:, 0] > 0, "u", "v"))
TEXTS = [" ".join(f"w{k}x{int(2 * value)}" for k, value in enumerate(row)) for row in X]
FRONTS = {
    "PCA": ([StandardScaler(), PCA(3)], X),
    "PCA in float32": ([PCA(3, whiten=True)], X.astype(np.float32)),
    "TF-IDF": ([TfidfVectorizer()], TEXTS),
    "TF-IDF and SVD": ([make_pipeline(TfidfVectorizer(), TruncatedSVD(4, random_state=0))], TEXTS),
    "columns": ([make_column_transformer((OneHotEncoder(), ["kind"]), remainder=StandardScaler())], FRAME),
}
SHELLS = {
    "pipeline": lambda front: make_pipeline(*front, gpusvm.SVC()),
    "search outside": lambda front: gpusvm.GridSearchCV(make_pipeline(*front, gpusvm.SVC()), {"svc__C": [1, 3]}),
    "search inside": lambda front: make_pipeline(*front, GridSearchCV(gpusvm.SVC(), {"C": [1, 3]})),
    "wrapper outside": lambda front: gpusvm.OneVsRestClassifier(make_pipeline(*front, gpusvm.SVC())),
    "wrapper inside": lambda front: make_pipeline(*front, gpusvm.OneVsRestClassifier(gpusvm.SVC())),
}


class Doubler(BaseEstimator):
    def fit_resample(self, X, y):
        rows = np.r_[np.arange(len(y)), np.flatnonzero(y)]
        return X[rows] + 0.01 * (np.arange(len(rows)) >= len(y))[:, None], y[rows]


class SamplingPipeline(Pipeline):
    """Like imbalanced-learn's, it uses a sampler only in a fit."""

    def fit(self, X, y):
        for _, step in self.steps[:-1]:
            X, y = step.fit_resample(X, y) if hasattr(step, "fit_resample") else (step.fit_transform(X), y)
        self[-1].fit(X, y)
        return self

    def _iter(self, *arguments, **named):
        return (step for step in super()._iter(*arguments, **named) if not hasattr(step[2], "fit_resample"))


def assert_all_five_work(model, rows, folder):
    pyplot = required("matplotlib.pyplot")
    expected = model.decision_function(rows)
    assert gpusvm.certify(model, rows, Y).converged
    values = gpusvm.shapley_values(model, rows[:5], rows[-10:])
    np.testing.assert_allclose(values.sum(axis=1), expected[:5] - expected[-10:].mean(), atol=1e-3)
    pyplot.close(gpusvm.plot_decision(model, rows, Y).figure)
    np.testing.assert_allclose(gpusvm.to_sklearn(model).decision_function(rows), expected, atol=1e-3)
    gpusvm.save(model, folder / "model")
    # A file does not keep a step's arrays in Fortran order, and BLAS then sums in another.
    rounding = 100 * np.finfo(getattr(rows, "dtype", float)).eps
    np.testing.assert_allclose(gpusvm.load(folder / "model").decision_function(rows), expected, atol=rounding)


@pytest.mark.parametrize("shell", SHELLS)
@pytest.mark.parametrize("front", FRONTS)
def test_behind_each_step_in_each_shell(front, shell, tmp_path):
    steps, rows = FRONTS[front]
    assert_all_five_work(clone(SHELLS[shell](steps)).fit(rows, Y), rows, tmp_path)


def test_behind_a_sampler(tmp_path):
    model = SamplingPipeline([("scale", StandardScaler()), ("sample", Doubler()), ("svc", gpusvm.SVC())])
    assert_all_five_work(model.fit(X, Y), X, tmp_path)


def test_certify_still_tells_other_rows_from_rounding():
    model = make_pipeline(PCA(3), gpusvm.SVC()).fit(X, Y)
    with pytest.raises(ValueError, match="not the rows of X and y"):
        gpusvm.certify(model, X * (1 + 1e-6), Y)


def test_scikit_learns_wrappers_and_frozen_estimators():
    tags = np.c_[Y, X[:, 1] > 0]
    model = multiclass.OneVsRestClassifier(make_pipeline(PCA(3), svm.SVC(tol=1e-4))).fit(X, tags)
    assert gpusvm.certify(FrozenEstimator(model), X, tags).converged.tolist() == [True, True]


def test_targets_that_were_fitted_separately_are_refused_as_such(tmp_path):
    model = gpusvm.OneVsRestClassifier(make_pipeline(SelectKBest(k=1), gpusvm.SVC())).fit(X, X[:, :3] > 0)
    with pytest.raises(ValueError, match="its own features"):
        gpusvm.shapley_values(model, X[:2], X[-5:])
    for work in lambda: gpusvm.save(model, tmp_path / "model"), lambda: gpusvm.plot_decision(model, X):
        with pytest.raises(TypeError, match="separate estimator for each target"):
            work()
    alike = multiclass.OneVsRestClassifier(make_pipeline(TfidfVectorizer(), svm.SVC())).fit(TEXTS, X[:, :3] > 0)
    assert gpusvm.shapley_values(alike, TEXTS[:2], TEXTS[-5:]).shape[::2] == (2, 3)


def test_shapley_values_stand_under_their_own_columns():
    """A ColumnTransformer moves the columns."""
    front = make_column_transformer((MinMaxScaler(), [4, 2]), remainder=StandardScaler())
    model = make_pipeline(front, gpusvm.SVC()).fit(X, X[:, 4] > 0)
    assert np.abs(gpusvm.shapley_values(model, X[:20], X[-20:])).mean(axis=0).argmax() == 4
    with pytest.raises(ValueError, match="PCA"):  # as many components as columns would be taken for those
        gpusvm.shapley_values(make_pipeline(PCA(), gpusvm.SVC()).fit(X, Y), X[:2], X[-2:])
