"""The linear, low-rank and online solvers."""

import sys
from functools import partial

import numpy as np
import pytest
from sklearn import svm
from sklearn.kernel_approximation import Nystroem
from sklearn.pipeline import make_pipeline

import gpusvm
from benchmarks.contenders import medians
from benchmarks.test_scaling import in_own_process
from gpusvm.diagnostics.cases import curved_classes
from gpusvm.diagnostics.datasets import CASES
from gpusvm.diagnostics.throughput import seconds_of


def objective(model, X, y):
    signs = np.where(y[:, None] == (model.classes_ if len(model.classes_) > 2 else model.classes_[1:]), 1, -1)
    losses = np.maximum(0, 1 - signs * model.decision_function(X).reshape(signs.shape)) ** 2
    return float((np.sum(model.coef_**2) + np.sum(model.intercept_**2)) / 2 + model.C * losses.sum())


@pytest.mark.parametrize("name", ["a9a", "w8a", "text", "fashion"])
def test_linear(benchmark, record, load, name):
    (X, y, *_), models = load(name), (gpusvm.LinearSVC(random_state=0), svm.LinearSVC(random_state=0))
    benchmark.pedantic(models[0].fit, (X, y))
    ours, theirs = medians([partial(model.fit, X, y) for model in models], 1 if name == "fashion" else 7)
    objectives = " / ".join(f"{objective(model, X, y):.3f}" for model in models)
    record(
        "LinearSVC, seconds",
        {"case": name, "gpusvm": ours, "scikit-learn": theirs, "ratio": theirs / ours, "objectives": objectives},
    )


@pytest.mark.parametrize("name", ["a9a", "fashion-binary"])
def test_low_rank(benchmark, record, load, name):
    data, gamma = load(name), CASES[name][1]["gamma"]
    ours = gpusvm.LowRankSVC(**CASES[name][1], random_state=0)
    theirs = make_pipeline(Nystroem(gamma=gamma, n_components=1000, random_state=0), svm.LinearSVC(C=ours.C))
    benchmark.pedantic(ours.fit, data[:2])
    own, other = medians([partial(model.fit, data.X, data.y) for model in (ours, theirs)])
    scores = " / ".join(f"{model.score(data.X_test, data.y_test):.4f}" for model in (ours, theirs))
    record(
        "LowRankSVC, seconds",
        {"case": name, "gpusvm": own, "Nystroem + LinearSVC": other, "ratio": other / own, "scores": scores},
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_two_million_rows(benchmark, record, tmp_path):
    job = gpusvm.LowRankSVC(random_state=0), *curved_classes(2_000_000), tmp_path
    model, time, _, peak = benchmark.pedantic(in_own_process, job)
    figures = {"seconds": time, "peak, MB": peak, "converged": bool(model.converged_.all())}
    record("LowRankSVC on 2,000,000 × 20", figures | {"score": model.score(*curved_classes(50_000, seed=1))})


@pytest.mark.parametrize("name", ["a9a", "fashion-binary"])
def test_score_against_time(benchmark, record, load, name):
    data, parameters = load(name), CASES[name][1]
    models = {
        "SVC": gpusvm.SVC(**parameters),
        "LinearSVC": gpusvm.LinearSVC(),
        "OnlineSVC": gpusvm.OnlineSVC(),
        "OnlineSVC, rbf": gpusvm.OnlineSVC(
            kernel="rbf", gamma=parameters["gamma"], alpha=1 / (parameters["C"] * len(data.y))
        ),
        **{f"LowRankSVC, {m}": gpusvm.LowRankSVC(n_components=m, **parameters) for m in (100, 300, 1000)},
    }
    benchmark.pedantic(models["SVC"].fit, data[:2])
    for label, model in models.items():
        fit = partial(model.set_params(random_state=0).fit, data.X, data.y)
        time = float(np.median([seconds_of(fit) for _ in range(3)]))
        record(
            "Score against time",
            {"case": name, "solver": label, "seconds": time, "score": model.score(data.X_test, data.y_test)},
        )
