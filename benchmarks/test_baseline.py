"""Every case beside another commit, which `--baseline` names."""

import numpy as np
import pytest

from benchmarks.datasets import CASES

_SECONDS_PER_CASE = 12


def race(checkouts, expression):
    """Medians over as many turns as fit the time. The first turn may compile, and counts only if it is the last."""
    turns = []
    while len(turns) < 2 or (np.sum(turns) < _SECONDS_PER_CASE and len(turns) < 10):
        turns.append([checkout.timed(f"[{expression}, None][1]")[0] for checkout in checkouts])
    return np.median(turns[1:], axis=0).tolist()


def compared(seconds):
    return {"gpusvm": seconds[0]} | ({"baseline": seconds[1], "ratio": seconds[1] / seconds[0]} if seconds[1:] else {})


@pytest.mark.parametrize("name", CASES)
def test_beside_the_baseline(benchmark, record, load, checkouts, name):
    (estimator, parameters), data = CASES[name], load(name)
    for checkout in checkouts:
        checkout.timed(f"(model := gpusvm.{estimator}(**parameters)) and None", parameters=parameters, **data._asdict())
    fits = benchmark.pedantic(race, (checkouts, "model.fit(X, y)"))
    results = [checkout.timed("model.score(X_test, y_test), bool(model.converged_.all())")[1] for checkout in checkouts]
    scores = " / ".join(f"{score:.4f}" + ("" if converged else " (gave up)") for score, converged in results)
    record("Fit beside the baseline, seconds", {"case": name, **compared(fits), "scores": scores})
    record(
        "Prediction beside the baseline, seconds", {"case": name, **compared(race(checkouts, "model.predict(X_test)"))}
    )
    assert results[0][1]
