"""grid, plot, check, bench, and the approximate solvers."""

import io
import json
import sys
import tracemalloc
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from sklearn import model_selection, svm
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpusvm
from gpusvm.backends.cuda.sources import declarations
from tests.support import blobs, wave, write_libsvm

matplotlib.use("Agg")
GRID = "grid -log2c -3,3,3 -log2g 1,-5,-2 -v 3"


def test_grid_agrees_with_train_and_writes_its_files(run):
    write_libsvm("data", *blobs(120, k=3))
    ran = run(f"{GRID} --model best data")
    C, gamma, rate = ran.out.splitlines()[-1].split()
    assert f"Accuracy = {rate}%" in run(f"train -q -v 3 -c {C} -g {gamma} data").out
    rates = [float(line.split("rate=")[1]) for line in Path("data.out").read_text().splitlines()]
    assert len(rates) == ran.out.count("[local]") == 12 and max(rates) == float(rate)
    assert imread("data.png").std() > 0.1 and gpusvm.load("best").gamma == float(gamma)


def test_grid_resumes_and_warns_at_the_edge(run):
    write_libsvm("data", *blobs(120))
    whole = run(f"{GRID} -png null data").out.splitlines()[-1]
    Path("data.out").write_text("".join(Path("data.out").read_text().splitlines(keepends=True)[:8])[:-3])
    resumed = run(f"{GRID} -png null -resume data")
    assert resumed.out.count("[local]") == 5 and resumed.out.splitlines()[-1] == whole
    write_libsvm("wave", *wave(100))
    edge = run("grid -s 3 -log2c -9,-5,2 -log2g null -out null -gnuplot null wave")
    assert "edge of the grid, at -log2c -5" in edge.err and not list(Path().glob("wave.*"))


@pytest.mark.parametrize(
    ("flags", "d", "columns"),
    [("", 2, ""), ("-s 2", 1, ""), ("-s 1", 5, ""), ("", 5, "--columns 2,4"), ("-s 4", 5, ""), ("-s 3", 2, "-p 0.1")],
)
def test_plot_draws_every_form(run, flags, d, columns):
    write_libsvm("data", *blobs(60, d, 3, spread=0.5))
    run(f"train {flags} data model")
    run(f"plot {columns} data model out.png")
    assert imread("out.png").std() > 0.05


def test_plot_decision_shows_the_model():
    X, y = blobs(80, 2)
    model = gpusvm.SVC(kernel="linear").fit(X, y)
    ax = gpusvm.plot_decision(model, X, y)
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), model.support_vectors_)
    np.testing.assert_allclose(np.abs(model.decision_function(ax.collections[0].get_paths()[0].vertices)), 1, atol=1e-6)
    X, y = blobs(80, 6)
    assert "principal plane of 6 features" in gpusvm.plot_decision(gpusvm.SVC().fit(X, y), X, y).get_title()
    X, y = wave(50, 1)
    model = gpusvm.SVR().fit(X, y)
    assert len(gpusvm.plot_decision(model, X, y).collections[-1].get_offsets()) == pytest.approx(
        len(model.support_), abs=1
    )


def test_check_runs_every_cuda_kernel(run, launches):
    out = run("check --device cuda").out
    assert "backend: cuda" in out and "card: " in out and "FAIL" not in out
    assert {launch.kernel for launch in launches} == set(declarations())


def test_train_and_predict_on_the_card_agree_with_the_cpu_and_with_certify(run, launches):
    X, y = blobs(400, 60, density=0.1)
    write_libsvm("data", X, y)
    found = {}
    for device in ("cpu", "cuda"):
        assert not launches
        run(f"train --device {device} --model-format gpusvm -e 1e-6 -g 0.05 data model")
        trained = len(launches)
        run(f"predict --device {device} data model out")
        found[device] = np.loadtxt("out")
    assert 0 < trained < len(launches) and (found["cpu"] == found["cuda"]).all()
    assert gpusvm.certify(gpusvm.load("model").set_params(device="cpu"), X, y).converged


def test_check_fails_on_a_wrong_kernel(run, cuda, monkeypatch):
    from gpusvm.backends.cuda import launch

    source_of = launch.source_of
    monkeypatch.setattr(
        launch, "source_of", lambda file: source_of(file).replace("(entry, z.last,", "(entry, -z.last,")
    )
    monkeypatch.setattr(launch, "raw_kernel", launch.functools.cache(launch.raw_kernel.__wrapped__))
    monkeypatch.setattr("gpusvm.diagnostics.self_test._LARGE", ())
    monkeypatch.setattr("gpusvm.diagnostics.self_test._whole_fits", lambda *_: ())
    assert "FAIL gradient update" in run("check --device cuda", fails="checks failed").out


def test_check_and_bench_on_the_default_backend(run):
    assert "backend: numpy\nreason: GPUSVM_BACKEND=numpy" in run("check").out
    figures = json.loads(run("bench --rows 1500 --seconds 0.01 --fit-seconds 0 --json").out)["throughput"]
    assert len(figures) == 4 and all(line["gflops"] > 0 and line["rounds_per_second"] > 0 for line in figures)


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("linear", "LinearSVC"),
        ("linear -s 3 --loss plain", "LinearSVR"),
        ("low-rank --components 50", "LowRankSVC"),
        ("low-rank -s 3", "LowRankSVR"),
        ("online", "OnlineSVC"),
        ("online -t 2 --components 50", "OnlineSVC"),
    ],
)
def test_the_other_solvers(run, flags, name):
    X, y = blobs(300, k=2 if "-s 3" in flags else 3, spread=0.3)
    write_libsvm("data", X, y)
    assert f"solver = {flags.split()[0]}" in run(f"train --solver {flags} data model").out
    run("predict data model out")
    model = gpusvm.load("model")
    assert type(model).__name__ == name and model.score(X, y) > 0.75
    np.testing.assert_allclose(np.loadtxt("out"), model.predict(X))
    figures = json.loads(run(f"train --solver {flags} -v 3 --json data").out)
    assert figures.get("accuracy", figures.get("squared_correlation")) > 0.75


def test_online_streams_in_constant_memory(run, monkeypatch):
    monkeypatch.setattr("gpusvm.files.streams.CHUNK_BYTES", 1 << 16)
    X, y = blobs(2000, 20, spread=0.5)
    write_libsvm("data", X, y)
    run("train --solver online data model")
    text = Path("data").read_bytes() * 15
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
    tracemalloc.start()
    run("train --solver online --passes 1 - model")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(text) / 5 and gpusvm.load("model").t_ == 30_000 and gpusvm.load("model").score(X, y) > 0.95


@pytest.mark.parametrize("k", [2, 30])
def test_online_learns_as_well_from_a_file_that_is_sorted_by_class(run, monkeypatch, k):
    monkeypatch.setattr("gpusvm.files.streams.CHUNK_BYTES", 1 << 17)
    X, y = blobs(3000, 20, k, spread=0.5)
    scores = []
    for order, is_sorted in (np.arange(3000), False), (y.argsort(), True):
        write_libsvm("data", X[order], y[order])
        assert ("shuffled" in run("train --solver online data model").err) == is_sorted
        scores.append(gpusvm.load("model").score(X, y))
    assert scores[1] == pytest.approx(scores[0], abs=0.02) and gpusvm.load("model").t_ == 5 * 3000


@pytest.mark.parametrize("categories", [2, 300], ids=["dense", "sparse"])
@pytest.mark.filterwarnings("ignore:column 'kind'")
def test_each_fold_is_filled_in_and_scaled_by_its_own_rows(run, categories):
    """With a fold for each row, the folds are scikit-learn's."""
    X, y = wave(40, 3)
    X[0, 0] = 1000
    X[1::5, 0] = np.nan
    kinds = np.arange(40) % 2
    frame = pd.DataFrame(X, columns=list("abc")).assign(kind=[f"k{kind}" for kind in kinds], y=y)
    unlabelled = frame[:1].loc[[0] * categories].assign(kind=[f"k{kind}" for kind in range(categories)], y=np.nan)
    pd.concat((unlabelled, frame)).to_csv("data.csv", index=False)
    found = json.loads(run("train -s 3 -g 0.3 -e 1e-8 --scale --missing mean -v 40 --json data.csv").out)
    front = make_column_transformer(
        (make_pipeline(SimpleImputer(), StandardScaler()), [0, 1, 2]), remainder="passthrough"
    )
    pipeline = make_pipeline(front, svm.SVR(gamma=0.3, tol=1e-8))
    expected = model_selection.cross_val_predict(pipeline, np.c_[X, np.eye(2)[kinds]], y, cv=40)
    assert found["mean_squared_error"] == pytest.approx(np.mean((expected - y) ** 2), rel=1e-4)


def test_plot_decision_draws_a_search_over_a_pipeline_in_its_last_steps_features():
    X, y = blobs(80, 3)
    X = pd.DataFrame(100 * X + 500, columns=["a", "b", "c"])
    search = gpusvm.GridSearchCV(make_pipeline(StandardScaler(), gpusvm.SVC()), {"svc__C": [1, 2]}, cv=2).fit(X, y)
    ax = gpusvm.plot_decision(search, X, y, features=["c", "a"])
    assert ax.get_xlabel() == "c (transformed)" and -5 < ax.get_xlim()[0] < 0 < ax.get_xlim()[1] < 5
    with pytest.raises(TypeError, match="not a StandardScaler"):
        gpusvm.plot_decision(search.best_estimator_[:1], X)
