"""How good the probabilities are on test rows, and what they cost."""

import numpy as np
import pytest
from sklearn import svm
from sklearn.metrics import log_loss

from gpusvm.diagnostics.datasets import CASES

ROWS_A_CLASS = [("banking", 10), ("banking", 40), ("banking", None), ("letter", 10), ("letter", 200), ("fashion", 300)]


def quality(shares, y):
    """The log loss, and the gap between the likeliest class's probability and its hit rate, in ten bins."""
    claimed = shares.max(axis=1)
    gaps = np.bincount((10 * claimed).astype(int).clip(max=9), (shares.argmax(axis=1) == y) - claimed)
    return f"{log_loss(y, shares, labels=range(shares.shape[1])):.3f}, {np.abs(gaps).sum() / len(y):.3f}"


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("name", "rows_a_class"), [*ROWS_A_CLASS, ("a9a", 5000)])
def test_probabilities(benchmark, record, load, checkouts, name, rows_a_class):
    X, y, X_test, y_test = load(name)
    labels = np.unique(y)
    rows = np.sort(np.concatenate([np.flatnonzero(y == label)[:rows_a_class] for label in labels]))
    X, y, y_test = X[rows], y[rows], labels.searchsorted(y_test)
    parameters = CASES[name][1] | {"random_state": 0}
    for checkout in checkouts:
        checkout.timed("None", X=X, y=y, X_test=X_test, parameters=parameters)

    def turn():
        fit = "(model := gpusvm.SVC(**parameters, probability={}).fit(X, y)) and None"
        return [[checkout.timed(fit.format(wanted))[0] for wanted in (False, True)] for checkout in checkouts]

    benchmark.pedantic(turn)
    row = {"case": name, "rows": len(y), "classes": len(labels)}
    times = np.median([turn() for _ in range(7)], axis=0).tolist()
    for checkout, who, seconds in zip(checkouts, ("gpusvm", "baseline"), times, strict=False):
        row[who] = quality(checkout.timed("model.predict_proba(X_test)")[1], y_test)
        row |= {f"{who}, plain, s": seconds[0], f"{who}, s": seconds[1]}
    theirs = svm.SVC(**parameters, probability=True).fit(X, y).predict_proba(X_test)
    record("Probabilities: log loss, calibration error", row | {"scikit-learn": quality(theirs, y_test)})
