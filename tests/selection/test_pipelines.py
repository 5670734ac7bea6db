import numpy as np
import pandas as pd
import pytest
from scipy.stats import loguniform
from sklearn import model_selection as selection
from sklearn import svm
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.exceptions import FitFailedWarning
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder, StandardScaler

import gpusvm
from gpusvm.selection import search
from tests.selection.test_search import mean_value, same_results
from tests.support import FORMS, blobs, data_for


def both(make, grid, X, y, search="GridSearchCV", fit=None, **options):
    return [
        getattr(searcher, search)(make(home), grid, **options).fit(X, y, **(fit or {}))
        for searcher, home in ((gpusvm, gpusvm), (selection, svm))
    ]


class Watched(StandardScaler):
    fitted_on = []  # noqa: RUF012

    def fit(self, X, y=None):
        self.fitted_on.append((self.with_mean, X.tobytes()))
        return super().fit(X)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_earlier_steps_see_each_folds_training_rows_once(n_jobs):
    (X, y), folds = blobs(200), selection.KFold(4)
    grid = {"watched__with_mean": [True, False], "svc__C": [0.3, 1, 3], "svc__gamma": [0.1, 0.2]}
    Watched.fitted_on.clear()
    gpusvm.GridSearchCV(make_pipeline(Watched(), gpusvm.SVC()), grid, cv=folds, refit=False, n_jobs=n_jobs).fit(X, y)
    expected = [(centres, X[train].tobytes()) for centres in (True, False) for train, _ in folds.split(X)]
    assert sorted(Watched.fitted_on) == sorted(expected)


@pytest.mark.parametrize("scoring", [None, mean_value])
@pytest.mark.parametrize("form", FORMS)
def test_scores_are_scikit_learns(form, scoring):
    X, y = data_for(form, 500, 3)
    size = {"last__C": [3, 0.3]} if form in ("SVC", "SVR", "NuSVR") else {"last__nu": [0.713, 0.813]}
    grid = {"scale": [StandardScaler(), MinMaxScaler(), "passthrough"], "last__gamma": [0.3, "scale"], **size}
    searches = both(
        lambda home: Pipeline([("scale", None), ("last", getattr(home, form)(tol=1e-6))]),
        *(grid, X * np.arange(1, 6), y),
        scoring=mean_value if form == "OneClassSVM" else scoring,
        return_train_score=True,
        cv=3,
    )
    same_results(*searches, 1e-3)
    assert type(searches[0].best_estimator_[-1]) is getattr(gpusvm, form)


@pytest.mark.parametrize("cv", [3, selection.ShuffleSplit(3, test_size=0.2, train_size=0.5, random_state=0)])
def test_frames_text_and_weights(cv):
    X, y = blobs(300)
    frame = pd.DataFrame(X, columns=list("abcde")).assign(kind=np.where(X[:, 0] > 0, "u", "v"))
    columns = make_column_transformer((OneHotEncoder(sparse_output=False), ["kind"]), remainder=StandardScaler())
    texts = [" ".join(f"w{k}x{int(3 * value)}" for k, value in enumerate(row)) for row in X]
    options = {"scoring": ["roc_auc", "f1"], "refit": "f1", "cv": cv, "fit": {"svc__sample_weight": 1 + y * 2.0}}
    for front, data in ((columns.set_output(transform="pandas"), frame), (TfidfVectorizer(), texts)):
        searches = both(
            lambda home, f=front: make_pipeline(f, home.SVC(tol=1e-6)), {"svc__C": [1, 3]}, data, y, **options
        )
        same_results(*searches, 2e-3)
        assert (searches[0].predict(data) == searches[1].predict(data)).all()


def test_a_step_that_fails_scores_the_error_score():
    pipeline, grid = make_pipeline(PCA(), gpusvm.SVC()), {"pca__n_components": [2, 99], "svc__C": [1, 2]}
    with pytest.warns(FitFailedWarning, match="10 fits failed out of a total of 20"):
        found = gpusvm.GridSearchCV(pipeline, grid).fit(*blobs(100))
    assert np.isnan(found.cv_results_["mean_test_score"]).tolist() == [False, False, True, True]


@pytest.mark.parametrize("kind", ["alone", "pipeline", "unshared"])
def test_a_random_search_draws_and_scores_as_scikit_learn_does(kind):
    make, space = {
        "alone": (lambda home: home.SVC(tol=1e-6), {"C": loguniform(0.1, 30), "gamma": loguniform(0.05, 0.5)}),
        "pipeline": (lambda home: make_pipeline(StandardScaler(), home.SVC(tol=1e-6)), {"svc__C": loguniform(0.1, 9)}),
        "unshared": (lambda home: home.LinearSVC(tol=1e-8), {"C": loguniform(0.1, 30)}),
    }[kind]
    searches = both(make, space, *blobs(500), "RandomizedSearchCV", n_iter=6, random_state=3, scoring=mean_value)
    same_results(*searches, 2e-4)
    assert searches[0].best_params_ == searches[1].best_params_


def test_a_fold_starts_from_a_near_candidate_and_not_a_far_one(monkeypatch):
    warm, solve = [], search.solve_duals
    monkeypatch.setattr(
        search,
        "solve_duals",
        lambda g, t, *rest: (warm.append({bool(each.start) for each in t}), solve(g, t, *rest))[1],
    )
    gpusvm.GridSearchCV(gpusvm.SVC(), {"gamma": [0.1, 0.12, 5]}, refit=False).fit(*blobs(500))
    assert warm == [{False}, {True}, {False}]
