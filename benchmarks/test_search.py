"""Five folds over five values of C and four of gamma, on at most 10,000 rows."""

from functools import partial

import numpy as np
import pytest
from sklearn import model_selection

import gpusvm
from benchmarks.contenders import seconds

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
        return min(seconds(fit), seconds(fit))

    return min(
        (name for name, peer in peers.items() if peer.takes(X)), key=lambda name: fit_time(peers[name]), default=None
    )


@pytest.mark.parametrize("name", GRIDS)
def test_grid_search(benchmark, record, load, peers, name):
    (estimator, C, gamma), X, y = GRIDS[name], load(name).X[:10_000], load(name).y[:10_000]
    grid = {"C": C * 4.0 ** np.arange(-2, 3), "gamma": gamma * 2.0 ** np.arange(-2, 2)}
    folds = list(model_selection.KFold(5, shuffle=True, random_state=0).split(X))
    options, make = {"cv": folds, "refit": False, "n_jobs": -1}, getattr(gpusvm, estimator)
    plain = partial(model_selection.GridSearchCV, **options)
    for search in (gpusvm.GridSearchCV, plain):  # compiles, and starts joblib's processes
        search(make(), {"gamma": grid["gamma"]}, cv=3, n_jobs=-1).fit(X[::4], y[::4])

    ours, unshared = gpusvm.GridSearchCV(make(), grid, **options), plain(make(), grid)
    own = benchmark.pedantic(seconds, (partial(ours.fit, X, y),))
    row = {
        "case": name,
        "gpusvm.GridSearchCV": own,
        "scikit-learn's, over gpusvm": seconds(partial(unshared.fit, X, y)),
    }
    row["ratio"], others = row["scikit-learn's, over gpusvm"] / own, [unshared]
    if best := fastest_peer(peers, estimator, X, y, C=C, gamma=gamma):
        others.append(plain(peers[best].make(estimator), grid))
        theirs = seconds(partial(others[-1].fit, peers[best].convert(X), y))
        row |= {"faster peer": best, "scikit-learn's, over it": theirs, "ratio to the peer": theirs / own}
    gaps = [
        np.abs(other.cv_results_["mean_test_score"] - ours.cv_results_["mean_test_score"]).max() for other in others
    ]
    record("Grid search, seconds", row | {"largest score difference": float(max(gaps))})
