from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn import model_selection as selection
from sklearn import svm
from sklearn.exceptions import FitFailedWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpusvm
from gpusvm import thresholds
from gpusvm.backends.cpu.engine import CpuEngine
from gpusvm.backends.local.row_cache import Segments
from tests.support import FORMS, blobs, data_for, true_violations, values_of


@pytest.mark.parametrize("change", ["size", "gamma", "epsilon", "weights", "more rows", "fewer rows", "labels"])
@pytest.mark.parametrize("form", FORMS)
def test_a_warm_start_reaches_the_cold_optimum(form, change):
    (X, y), weights = data_for(form, 700, 3), None
    model = getattr(gpusvm, form)(gamma=0.2, tol=1e-5, warm_start=True).fit(
        *((X[:600], y[:600]) if change == "more rows" else (X, y))
    )
    own = {
        "size": {"nu": 0.55} if hasattr(model, "nu") else {"C": 1.2},
        "gamma": {"gamma": 0.22},
        "epsilon": {"epsilon": 0.12} if form == "SVR" else {},
    }
    model.set_params(**own.get(change, {}))
    weights = np.where(np.arange(700) % 50, 1.0, 2.0) if change == "weights" else None
    X, y = (X[:650], y[:650]) if change == "fewer rows" else (X, np.roll(y, 1) if change == "labels" else y)
    cold = getattr(gpusvm, form)(**model.get_params()).fit(X, y, weights)
    model.fit(X, y, weights)
    assert (true_violations(model, X, y, weights) <= 2e-5).all()
    if change != "labels":
        np.testing.assert_allclose(values_of(model, X), values_of(cold, X), atol=2e-3)
    if change == "epsilon" and form != "SVR":  # nothing changed
        assert np.sum(model.n_iter_) <= 0.05 * np.sum(cold.n_iter_)


def same_results(ours, theirs, atol):
    assert list(ours.cv_results_) == list(theirs.cv_results_)
    for name, values in theirs.cv_results_.items():
        if name.startswith("param"):
            assert list(map(str, ours.cv_results_[name])) == list(map(str, values))
        elif "time" not in name and "rank" not in name:
            np.testing.assert_allclose(ours.cv_results_[name], values, atol=atol, err_msg=name)


def mean_value(estimator, X, y=None):
    """Sees every decision value, where accuracy would hide a leak."""
    return float(np.mean(np.abs(values_of(estimator, X))))


@pytest.mark.parametrize(
    ("form", "k"), [("SVC", 2), ("SVC", 3), ("NuSVC", 3), ("OneClassSVM", 2), ("SVR", 2), ("NuSVR", 2)]
)
def test_results_are_scikit_learns(device, form, k):
    X, y = data_for(form, 600 if device == "cpu" else 90, k)
    # Where ν × rows is whole no variable need be free, and then any rho in an interval is optimal.
    grid = {"gamma": [0.3, "scale"], **({"C": [3, 0.3]} if form in ("SVC", "SVR", "NuSVR") else {"nu": [0.513, 0.713]})}
    options = {"cv": 3, "scoring": mean_value, "return_train_score": True}
    own = {"tol": 1e-6} | ({"decision_function_shape": "ovo"} if form.endswith("C") else {})
    ours = gpusvm.GridSearchCV(getattr(gpusvm, form)(device=device, **own), grid, **options).fit(X, y)
    theirs = selection.GridSearchCV(getattr(svm, form)(**own), grid, **options).fit(X, y)
    same_results(ours, theirs, 2e-4)
    assert ours.best_params_ == theirs.best_params_ and ours.best_score_ == pytest.approx(theirs.best_score_, abs=2e-4)
    np.testing.assert_allclose(values_of(ours, X), values_of(theirs, X), atol=1e-3)


@pytest.mark.parametrize(
    "cv",
    [selection.GroupKFold(3), selection.TimeSeriesSplit(3), selection.ShuffleSplit(3, train_size=0.4, random_state=0)],
    ids=lambda cv: type(cv).__name__,
)
def test_nothing_leaks_from_folds_that_differ(cv):
    """Variance and class balance drift along the rows, so both must come from each fold's own."""
    (X, y), drift = blobs(300), np.linspace(0, 1, 300)
    X, y = pd.DataFrame(X * (1 + 3 * drift[:, None])).add_prefix("x"), np.where(np.arange(300) % 3 < 2 * drift, 1, y)
    arguments = {"groups": np.arange(300) // 100, "sample_weight": 1 + drift}
    grid = [{"C": [1, 10], "class_weight": ["balanced", {0: 2}]}, {"gamma": ["auto"]}]
    options = {"cv": cv, "scoring": ["roc_auc", "balanced_accuracy"], "refit": "roc_auc"}
    ours = gpusvm.GridSearchCV(gpusvm.SVC(tol=1e-6), grid, **options).fit(X, y, **arguments)
    theirs = selection.GridSearchCV(svm.SVC(tol=1e-6), grid, **options).fit(X, y, **arguments)
    same_results(ours, theirs, 1e-6)
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y)) and list(ours.feature_names_in_) == list(X.columns)


@pytest.mark.parametrize("held_out", [63, 64, 65, 150])
def test_held_out_rows_of_many_classes_are_scored_a_tile_at_a_time(device, held_out, monkeypatch):
    monkeypatch.setattr("gpusvm.training.folds._SUMS_AT_ONCE", 0)
    X, y = blobs(400, k=5)
    folds = [(np.arange(held_out, 400), np.arange(held_out))]
    ours, theirs = (
        search(model, {"C": [1, 4]}, scoring=mean_value, cv=folds, refit=False).fit(X, y)
        for search, model in (
            (gpusvm.GridSearchCV, gpusvm.SVC(tol=1e-6, device=device, decision_function_shape="ovo")),
            (selection.GridSearchCV, svm.SVC(tol=1e-6, decision_function_shape="ovo")),
        )
    )
    same_results(ours, theirs, 1e-5)


def test_probabilities_in_a_search_are_those_of_plain_fits():
    (X, y), options = blobs(200, k=3), {"cv": 3, "scoring": "neg_log_loss"}
    searches = [
        home.GridSearchCV(
            gpusvm.SVC(probability=True, random_state=0, tol=1e-6, gamma=0.3), {"C": [1, 5]}, **options
        ).fit(X, y)
        for home in (gpusvm, selection)
    ]
    same_results(*searches, 1e-4)


@pytest.fixture
def entries(monkeypatch):
    """The kernel entries that each call to the CPU's tiles computes."""
    entries, sweep = [], CpuEngine._sweep
    monkeypatch.setattr(
        CpuEngine,
        "_sweep",
        lambda self, a, b, tasks, *rest: (
            entries.append((tasks[:, 1] - tasks[:, 0]) @ (tasks[:, 3] - tasks[:, 2])),
            sweep(self, a, b, tasks, *rest),
        ),
    )
    return entries


@pytest.mark.parametrize("cache", [None, 1])
def test_kernel_rows_are_computed_once_if_they_fit(cache, entries, early_rounds, monkeypatch):
    monkeypatch.setattr(thresholds, "ROWS_THAT_A_PROBLEM_REPAYS", 0)  # so that the folds go in rounds too
    X, y = blobs(1200, 150, spread=2)
    search = gpusvm.GridSearchCV(gpusvm.SVC(gamma=0.002, cache_size=cache), {"C": [1, 3, 9]}, cv=4, refit=False).fit(
        X, y
    )
    assert (sum(entries) < 2.5 * 1200**2) == (cache is None)  # for twelve fits and their scores
    same_results(
        search, selection.GridSearchCV(svm.SVC(gamma=0.002), {"C": [1, 3, 9]}, cv=4, refit=False).fit(X, y), 0.004
    )


def test_a_search_caches_rows_that_one_fit_would_compute_again(entries, monkeypatch):
    """Blocks of such cheap rows are computed either way, so they are kept small."""
    monkeypatch.setattr(thresholds, "CPU", replace(thresholds.CPU, working_set=256, largest_working_set=256))
    monkeypatch.setattr(thresholds, "ROWS_THAT_A_PROBLEM_REPAYS", 0)  # so that the folds go in rounds
    (X, y), grid = blobs(3000, 40, spread=2), {"C": [1, 3, 9]}
    cached = gpusvm.GridSearchCV(gpusvm.SVC(gamma=0.005), grid, refit=False, scoring=mean_value).fit(X, y)
    with_cache = sum(entries)
    monkeypatch.setattr("gpusvm.thresholds.SOLVES_OF_A_SEARCH", np.inf)
    plain = gpusvm.GridSearchCV(gpusvm.SVC(gamma=0.005), grid, refit=False, scoring=mean_value).fit(X, y)
    assert with_cache < 0.6 * (sum(entries) - with_cache)
    same_results(cached, plain, 1e-3)


@pytest.mark.parametrize("gammas", [[0.001, 0.002, 0.004], ["scale"]])
@pytest.mark.parametrize(("k", "density"), [(2, 1), (3, 1), (2, 0.15)])
def test_distances_are_shared_by_all_values_of_gamma_and_change_no_bit(gammas, k, density, monkeypatch, early_rounds):
    X, y = blobs(1500, 300, k, spread=2, density=density)
    search = gpusvm.GridSearchCV(gpusvm.SVC(), {"gamma": gammas}, cv=3, refit=False, scoring=mean_value)
    computed, compute = [], Segments.compute

    def counting(self, data, missing):
        if self.engine.dtype == np.float32:
            computed.extend(zip(missing.segments.tolist(), missing.rows.tolist(), strict=True))
        compute(self, data, missing)

    monkeypatch.setattr(Segments, "compute", counting)
    shared = search.fit(X, y).cv_results_["mean_test_score"]
    assert len(computed) == len(set(computed)) > 0
    monkeypatch.setattr("gpusvm.backends.cpu.repays_distances", lambda *_: False)
    assert search.fit(X, y).cv_results_["mean_test_score"].tolist() == shared.tolist()
    assert len(computed) > 2 * len(set(computed))


def test_processes_share_out_a_grid_over_several_kernel_functions():
    X, y = blobs(150)
    grid = [{"gamma": [0.4, "scale", 0.1, 0.8, 0.2], "C": [1, 3]}, {"kernel": ["linear", "poly"]}]
    ours = gpusvm.GridSearchCV(gpusvm.SVC(tol=1e-6), grid, n_jobs=2, scoring=mean_value).fit(X, y)
    same_results(ours, selection.GridSearchCV(svm.SVC(tol=1e-6), grid, scoring=mean_value).fit(X, y), 2e-4)


def test_the_data_goes_to_the_device_once(emulator):
    X, y = blobs(200, 400)
    gpusvm.GridSearchCV(gpusvm.SVC(device="cuda"), {"C": [1, 3], "gamma": [0.001, 0.002]}, cv=3, refit=False).fit(X, y)
    assert X.nbytes <= emulator.counts["bytes to device"] < 1.5 * X.nbytes


def test_what_cannot_be_shared_still_works():
    X, y = blobs(90)
    for make, grid, data in [
        (lambda home: make_pipeline(StandardScaler(), home.LinearSVC()), {"linearsvc__C": [1, 9]}, X),
        (lambda home: home.SVC(kernel="precomputed"), {"C": [0.1, 1]}, X @ X.T),
        (lambda home: home.LinearSVC(), {"C": [0.1, 1]}, X),
    ]:
        same_results(
            gpusvm.GridSearchCV(make(gpusvm), grid).fit(data, y),
            selection.GridSearchCV(make(svm), grid).fit(data, y),
            1e-9,
        )


def test_failed_fits_score_the_error_score():
    X, y = blobs(90)[0], np.arange(90) % 3 == 0
    with pytest.warns(FitFailedWarning, match="10 fits failed out of a total of 15"):
        search = gpusvm.GridSearchCV(gpusvm.NuSVC(), {"nu": [0.9, 0.5, -1]}).fit(X, y)
    assert search.best_params_ == {"nu": 0.5} and np.isnan(search.cv_results_["mean_test_score"][[0, 2]]).all()
    with pytest.raises(ValueError, match="infeasible"):
        gpusvm.GridSearchCV(gpusvm.NuSVC(), {"nu": [0.9, 0.5]}, error_score="raise").fit(X, y)
