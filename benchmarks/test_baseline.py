"""Every case beside another commit, which `--baseline` names."""

import numpy as np
import pytest
from sklearn.datasets import make_classification
from sklearn.model_selection import KFold
from sklearn.preprocessing import scale

from benchmarks.test_search import GRIDS
from gpusvm.diagnostics.datasets import CASES

_SECONDS_PER_CASE = 12


def race(checkouts, expression):
    """Medians over as many turns as fit the time. The first turn may compile, and counts only if it is the last."""
    turns = []
    while len(turns) < 2 or (np.sum(turns) < _SECONDS_PER_CASE and len(turns) < 10):
        turns.append([checkout.timed(f"[{expression}, None][1]")[0] for checkout in checkouts])
    return np.median(turns[1:], axis=0).tolist()


def compared(seconds):
    return {"gpusvm": seconds[0]} | ({"baseline": seconds[1], "ratio": seconds[1] / seconds[0]} if seconds[1:] else {})


@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith("hiv")])  # older commits lack theirs
def test_beside_the_baseline(benchmark, record, load, checkouts, name):
    (estimator, parameters), data = CASES[name], load(name)
    for checkout in checkouts:
        checkout.timed(f"(model := gpusvm.{estimator}(**parameters)) and None", parameters=parameters, **data._asdict())
    fits = benchmark.pedantic(race, (checkouts, "model.fit(X, y)"))
    results = [checkout.timed("model.score(X_test, y_test), bool(model.converged_.all())")[1] for checkout in checkouts]
    scores = " / ".join(f"{score:.4f}" + ("" if converged else " (gave up)") for score, converged in results)
    objectives = " / ".join(f"{checkout.timed('model.objective_.sum()')[1]:.7g}" for checkout in checkouts)
    record(
        "Fit beside the baseline, seconds", {"case": name, **compared(fits), "scores": scores, "objectives": objectives}
    )
    record(
        "Prediction beside the baseline, seconds", {"case": name, **compared(race(checkouts, "model.predict(X_test)"))}
    )
    assert results[0][1]


@pytest.mark.parametrize("name", GRIDS)
def test_searches(benchmark, record, load, checkouts, name):
    estimator, C, gamma = GRIDS[name]
    grid = {"C": C * 4.0 ** np.arange(-2, 3), "gamma": gamma * 2.0 ** np.arange(-2, 2)}
    folds = KFold(5, shuffle=True, random_state=0)
    for checkout in checkouts:
        checkout.timed("None", X=load(name).X[:10_000], y=load(name).y[:10_000], grid=grid, folds=folds)
    search = f"gpusvm.GridSearchCV(gpusvm.{estimator}(), grid, cv=folds, refit=False, n_jobs=-1).fit(X, y)"
    record(
        "Grid search beside the baseline, seconds",
        {"case": name, **compared(benchmark.pedantic(race, (checkouts, search)))},
    )


@pytest.mark.parametrize(
    ("classes", "size", "d"),
    [(2, 500, 64), (2, 1500, 10), (2, 5000, 64), (10, 2000, 256), (30, 800, 32), (100, 60, 128)],
)
def test_other_shapes(benchmark, record, checkouts, classes, size, d):
    X, y = make_classification(
        classes * size, d, n_informative=d // 2 + 3, n_redundant=0, n_classes=classes, class_sep=2, random_state=0
    )
    for checkout in checkouts:
        checkout.timed("None", X=scale(X), y=y)
    fits = benchmark.pedantic(race, (checkouts, "gpusvm.SVC(C=4).fit(X, y)"))
    record("Generated classes, seconds", {"classes": classes, "rows of each": size, "features": d, **compared(fits)})
