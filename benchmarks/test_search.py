"""Twenty candidates on five folds of at most 10,000 rows: a grid, the same behind a scaler, and random ones."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import loguniform
from sklearn import model_selection
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler, StandardScaler

import gpusvm
from gpusvm.diagnostics.throughput import seconds_of

# Each grid spans a factor of 256 in C and of 8 in gamma, around the case's own parameters.
GRIDS = {
    "a9a": ("SVC", 1, 0.05),
    "fashion-binary": ("SVC", 10, 0.01),
    "housing": ("SVR", 1, 0.5),
    "svmguide1": ("SVC", 2, 2),
}


def fastest_peer(peers, estimator, X, y, **parameters):
    def fit_time(peer):
        fit = partial(peer.make(estimator, **parameters).fit, peer.convert(X[:4000]), y[:4000])
        return min(seconds_of(fit), seconds_of(fit))

    return min(
        (name for name, peer in peers.items() if peer.takes(X)), key=lambda name: fit_time(peers[name]), default=None
    )


def searched(kind, home, estimator, X, C, gamma, **options):
    """The same search by gpusvm's class or scikit-learn's."""
    grid = {"C": C * 4.0 ** np.arange(-2, 3), "gamma": gamma * 2.0 ** np.arange(-2, 2)}
    if kind == "grid":
        return home.GridSearchCV(estimator, grid, **options)
    if kind == "random":
        ranges = {name: loguniform(values[0], values[-1]) for name, values in grid.items()}
        return home.RandomizedSearchCV(estimator, ranges, n_iter=20, random_state=0, **options)
    scaler = MaxAbsScaler() if sp.issparse(X) else StandardScaler()
    if not sp.issparse(X):  # gamma keeps its place against the spread of the rows
        grid["gamma"] = grid["gamma"] * X.var(axis=0).mean()
    pipeline = Pipeline([("scale", scaler), ("svm", estimator)])
    return home.GridSearchCV(pipeline, {f"svm__{name}": values for name, values in grid.items()}, **options)


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("kind", ["grid", "pipeline", "random"])
def test_search(benchmark, record, load, peers, kind, name):
    (estimator, C, gamma), X, y = GRIDS[name], load(name).X[:10_000], load(name).y[:10_000]
    folds, make = list(model_selection.KFold(5, shuffle=True, random_state=0).split(X)), getattr(gpusvm, estimator)
    search = partial(searched, kind, C=C, gamma=gamma, cv=folds, refit=False, n_jobs=-1)
    search(gpusvm, make(), X, cv=3).fit(X[::4], y[::4])  # compiles, and starts joblib's processes
    ours = search(gpusvm, make(), X)
    own = benchmark.pedantic(seconds_of, (partial(ours.fit, X, y),))
    row = {"search": kind, "case": name, "gpusvm": own}
    if best := fastest_peer(peers, estimator, X, y, C=C, gamma=gamma):
        rows = peers[best].convert(X)
        search(model_selection, peers[best].make(estimator), X, cv=2).fit(rows[:200], y[:: len(y) // 200][:200])
        other = search(model_selection, peers[best].make(estimator), X)
        theirs = seconds_of(partial(other.fit, rows, y))
        gap = np.abs(other.cv_results_["mean_test_score"] - ours.cv_results_["mean_test_score"]).max()
        row |= {"faster peer": best, "scikit-learn's search over it": theirs, "ratio": theirs / own}
        row["largest score difference"] = float(gap)
    record("Searches, seconds", row)
