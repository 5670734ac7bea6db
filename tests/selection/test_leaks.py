"""No fold may know its held-out labels. On awkward scales all decision values lie within `tol`, where a leak shows."""

import numpy as np
import pytest
from sklearn import model_selection
from sklearn.metrics import make_scorer, roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import gpusvm
from gpusvm.cli import main, results
from gpusvm.training.folds import random_folds
from gpusvm.training.settings import Examples
from tests.support import write_libsvm

SCALES = ("sentinels", "tiny C", "tiny gamma", "offset", "repeated rows")


def awkward(seed, n, k=2):
    """Rows, random labels, and parameters under which C·gamma is small."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, 12))
    y = random.choice(k, n, p=np.arange(k, 0, -1) ** 2 / np.sum(np.arange(k + 1) ** 2))
    scale = SCALES[seed % len(SCALES)]
    if scale == "sentinels":
        X[::50, 7] = 9999
    elif scale == "offset":
        X[:, 3] += 1e4
    elif scale == "repeated rows":
        X[n // 2 :] = X[: n - n // 2]
    sentinels_gamma = 1 / (12 * X.var())
    gamma = {"sentinels": sentinels_gamma, "offset": sentinels_gamma, "tiny C": 0.1}.get(scale, 1e-6)
    return X, y, {"C": 1e-5 if scale == "tiny C" else 1.0, "gamma": gamma}


def held_out_values(way, form, parameters, X, y, fold):
    """What the scorer is shown of the fold's test rows, for each candidate."""
    seen = []
    method = "predict" if form.endswith("R") else "decision_function"
    scorer = make_scorer(lambda _, values: seen.append(values) or 0.0, response_method=method)
    model = getattr(gpusvm, form)(**parameters)
    if form == "SVC":
        model.set_params(decision_function_shape="ovo")
    grid = {name: [value, 2 * value] for name, value in parameters.items()}
    options = {"cv": [fold], "scoring": scorer}
    if way == "grid":
        gpusvm.GridSearchCV(model, grid, refit=False, **options).fit(X, y)
    elif way == "pipeline":
        grid = {f"{form.lower()}__{name}": values for name, values in grid.items()}
        pipeline = make_pipeline(FunctionTransformer(), model)
        gpusvm.RandomizedSearchCV(pipeline, grid, n_iter=3, random_state=0, refit=False, **options).fit(X, y)
    elif way == "folds":
        gpusvm.cross_validate(model, X, y, **options)
    else:
        gpusvm.permutation_test_score(model.set_params(warm_start=True), X, y, n_permutations=1, **options)
        del seen[1:]  # only the first has the labels as they were given
    return np.array(seen)


@pytest.mark.parametrize("way", ["grid", "pipeline", "folds", "permutations"])
@pytest.mark.parametrize("seed", range(15))
def test_other_held_out_labels_change_nothing(way, seed):
    form, k, n = [("SVC", 2, 500), ("SVC", 3, 300), ("SVR", 4, 300)][seed // len(SCALES)]
    X, y, parameters = awkward(seed, n, k)
    fold = next(model_selection.KFold(4, shuffle=True, random_state=seed).split(X))
    other = y.copy()
    other[fold[1]] = (y[fold[1]] + 1) % k
    first, second = (held_out_values(way, form, parameters, X, labels, fold) for labels in (y, other))
    spread = first.std(axis=1, keepdims=True)
    assert spread.all() and (np.abs(first - second) <= 1e-3 * spread).all()


@pytest.mark.parametrize("scale", range(len(SCALES)), ids=SCALES)
def test_random_labels_score_as_chance_does(scale):
    """Over 1,600 rows an AUC varies by 0.02. A start from all rows gave 0.3."""
    scores = []
    for seed in range(scale, 4 * len(SCALES), len(SCALES)):
        X, y, parameters = awkward(seed, 400)
        model = gpusvm.SVC(**parameters)
        search = gpusvm.GridSearchCV(model, {"C": [model.C, 4 * model.C]}, scoring="roc_auc", refit=False).fit(X, y)
        score, shuffled, _ = gpusvm.permutation_test_score(model, X, y, n_permutations=2, scoring="roc_auc")
        folds = gpusvm.cross_val_score(model, X, y, scoring="roc_auc")
        scores.append([*search.cv_results_["mean_test_score"], score, shuffled.mean(), folds.mean()])
    np.testing.assert_allclose(np.mean(scores, axis=0), 0.5, atol=0.06)


@pytest.mark.parametrize("seed", range(10))
def test_probabilities_are_never_upside_down(seed):
    X, noise, parameters = awkward(seed, 2000)
    y = X[:, 0] + 2 * noise > 0.9
    model = gpusvm.SVC(**parameters, probability=True, random_state=0).fit(X[:500], y[:500])
    by_values = roc_auc_score(y[500:], model.decision_function(X[500:]))
    assert roc_auc_score(y[500:], model.predict_proba(X[500:])[:, 1]) == pytest.approx(by_values, abs=0.01)


@pytest.mark.parametrize("command", ["train -c {C} -g {gamma}", "grid -g {gamma} -log2g null -log2c -9,-7,1 -png null"])
@pytest.mark.parametrize("seed", range(len(SCALES)), ids=SCALES)
def test_other_held_out_labels_change_nothing_on_the_command_line(command, seed, tmp_path, monkeypatch):
    """The folds of a regression do not follow the labels, so they stay as they are."""
    seen, report = [], results.accuracy_report
    monkeypatch.setattr(results, "accuracy_report", lambda values, *rest: seen.append(values) or report(values, *rest))
    monkeypatch.chdir(tmp_path)
    X, y, parameters = awkward(seed, 300, 4)
    held_out = random_folds(Examples(y, y), np.arange(300), 10, 0)[0]
    for labels in y, np.where(np.isin(np.arange(300), held_out), 3 - y, y):
        write_libsvm("data", X, labels)
        assert main(f"{command} -s 3 -v 10 --seed 0 data".format(**parameters).split()) == 0
    first, second = np.split(np.array(seen)[:, held_out], 2)
    assert (np.abs(first - second) <= 1e-3 * first.std(axis=1, keepdims=True)).all()
