"""Each search, cross-validation function and wrapper beside scikit-learn's, over the same estimator of gpusvm's.

A seed draws the labels' coding, the metrics, the candidates, the folds and the rest. Both must then give the same
result and the same kinds of warning, or raise the same kind of error.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import model_selection, multiclass, multioutput
from sklearn.exceptions import FitFailedWarning
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.metrics import make_scorer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler

import gpusvm
from tests.support import blobs, dense, wave

N = 84
CODINGS = [
    np.arange(4),
    np.array([1, -1, 7, -5]),
    np.array([3, 2, 200, 0], np.uint8),
    np.array([2.0, -1.0, 0.0, 5.0], np.float32),
    np.array(["10", "9", "0", "1"]),
    np.array(["pear", "apple", "fig", "lime"], object),
    np.array([True, False]),
]


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def picky(y, predicted):
    """A metric that fails on about half of the folds."""
    if np.count_nonzero(np.asarray(predicted) == np.asarray(predicted)[0]) % 2:
        raise ValueError("an odd count")
    return float(np.mean(np.asarray(y) == predicted))


def vectors(estimator, X, y):
    """A scorer that looks at the estimator and at the rows."""
    last = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    return float(np.abs(last.dual_coef_).sum() + abs(dense(X)).mean())


def drawn_estimator(random, regresses):
    """It, and the prefix of the SVM's parameters."""
    # Weights and these values of nu leave a variable free, so that the intercept is unique.
    svm = pick(random, gpusvm.SVR(C=3), gpusvm.NuSVR(C=3, nu=0.513)) if regresses else gpusvm.SVC(C=3)
    svm.set_params(tol=1e-9, gamma=pick(random, 0.3, 0.3, "scale"), kernel=pick(random, "rbf", "rbf", "laplacian"))
    if not regresses:
        svm.set_params(class_weight=pick(random, None, None, "balanced"), random_state=0)
    front = pick(random, None, None, MaxAbsScaler(), SelectKBest(f_regression, k=3) if regresses else SelectKBest(k=3))
    return (svm, "") if front is None else (Pipeline([("front", front), ("svm", svm)]), "svm__")


def drawn_rows(random, X):
    return pick(random, np.asarray, np.float32, sp.csr_matrix, lambda X: pd.DataFrame(X).add_prefix("x"))(X)


def drawn_task(seed):
    random = np.random.default_rng(seed)
    regresses = random.random() < 0.3
    estimator, prefix = drawn_estimator(random, regresses)
    if regresses:
        X, y = wave(N, seed=seed)
        y = np.exp(y)
        metrics = ["r2", "neg_mean_absolute_error", "neg_mean_poisson_deviance", vectors]
    else:
        coding = pick(random, *CODINGS)
        k = min(len(coding), pick(random, 2, 3))
        X, y = blobs(N, k=k, seed=seed)
        y[: pick(random, 0, 0, 1, 3)] = min(k, len(coding) - 1)  # a rare class
        y = coding[y]
        metrics = ["accuracy", "f1_macro", "roc_auc", make_scorer(picky), vectors]
        if random.random() < 0.3:
            estimator.set_params(**{f"{prefix}probability": bool(random.random() < 0.8)})
            metrics += ["neg_log_loss"] * 2
    y = pick(random, np.asarray, list, lambda y: pd.Series(y, index=np.arange(N)[::-1]))(y)
    cv = pick(
        random,
        3,
        model_selection.KFold(3, shuffle=True, random_state=seed),
        model_selection.GroupKFold(3),
        model_selection.ShuffleSplit(2, test_size=0.3, train_size=0.6, random_state=seed),
    )
    return random, {
        "estimator": estimator,
        "X": drawn_rows(random, X),
        "y": y,
        "cv": cv,
        "groups": np.arange(N) % 6 if isinstance(cv, model_selection.GroupKFold) else None,
        "params": pick(random, {}, {f"{prefix}sample_weight": random.uniform(0.5, 2, N)}),
        "scoring": pick(random, None, *metrics),
        "several": {f"m{k}": pick(random, *metrics) for k in range(3)},
        "error_score": pick(random, np.nan, np.nan, -7, "raise"),
        "prefix": prefix,
    }


def outcome(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = work()
        except Exception as error:
            return type(error)
    failures = (FitFailedWarning, "Scoring failed", "non-finite")
    return result, [
        any(each.category is kind or str(kind) in str(each.message) for each in caught) for kind in failures
    ]


def assert_same(ours, theirs, name=""):
    assert type(ours) is type(theirs), (name, ours, theirs)
    if isinstance(theirs, dict):
        assert list(ours) == list(theirs)
        for key in theirs.keys() - {key for key in theirs if "time" in key}:
            assert_same(ours[key], theirs[key], key)
    elif isinstance(theirs, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair, name)
    elif sp.issparse(theirs):
        assert_same(ours.toarray(), theirs.toarray(), name)
    elif isinstance(theirs, np.ndarray | float):
        ours, theirs = np.asarray(ours), np.asarray(theirs)
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape), name
        if theirs.dtype.kind == "f":  # a separate fit may predict in float32
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5, err_msg=name)
        else:
            assert ours.tolist() == theirs.tolist(), name
    else:
        assert ours == theirs, name


def assert_alike(work, theirs=model_selection):
    assert_same(outcome(lambda: work(gpusvm)), outcome(lambda: work(theirs)))


@pytest.mark.parametrize("seed", range(60))
def test_searches(seed):
    random, task = drawn_task(seed)
    prefix = task["prefix"]
    grid = {f"{prefix}C": [2, 9, *pick(random, [], [-1])], f"{prefix}gamma": pick(random, [0.2], [0.2, 0.5, "scale"])}
    if prefix and random.random() < 0.5:
        grid["front"] = ["passthrough", MaxAbsScaler(), SelectKBest(k=-1)]
    options = {name: task[name] for name in ("cv", "scoring", "error_score")}
    options |= pick(random, {}, {"scoring": task["several"], "refit": "m0"}) | {"return_train_score": seed % 3 == 0}
    kind, own = pick(random, ("GridSearchCV", {}), ("RandomizedSearchCV", {"n_iter": 2, "random_state": seed}))

    def work(home):
        search = getattr(home, kind)(task["estimator"], grid, **options, **own)
        search.fit(task["X"], task["y"], groups=task["groups"], **task["params"])
        results = {name: repr(value) if "param" in name else value for name, value in search.cv_results_.items()}
        for name in (name for name in results if name.startswith("rank_")):  # rounding decides between equal models
            ranks, means = results[name], results[name.replace("rank_", "mean_")]
            results[name] = (ranks[:, None] < ranks) & ~np.isclose(means[:, None], means)
        return results, search.best_score_, search.predict(task["X"])

    assert_alike(work)


@pytest.mark.parametrize("seed", range(100, 220))
def test_cross_validation_functions(seed):
    random, task = drawn_task(seed)
    name, options = [
        ("cross_val_score", {name: task[name] for name in ("scoring", "error_score")}),
        (
            "cross_validate",
            {"scoring": task["several"], "error_score": task["error_score"], "return_train_score": True},
        ),
        ("cross_val_predict", {"method": pick(random, "predict", "predict", "decision_function", "predict_proba")}),
        ("permutation_test_score", {"scoring": task["scoring"], "n_permutations": 3, "random_state": seed}),
    ][seed % 4]
    options |= {name: task[name] for name in ("estimator", "X", "y", "cv", "groups", "params")}
    assert_alike(lambda home: getattr(home, name)(**options))


def drawn_targets(random, kind, X):
    scores = X @ random.normal(size=(X.shape[1], 3))
    if kind == "MultiOutputRegressor":
        return pick(random, np.asarray, np.float32, pd.DataFrame)(np.sin(scores))
    if kind == "OneVsRestClassifier" and random.random() < 0.6:
        absent, present = pick(random, (0, 1), (-1, 1), (False, True), (0.0, 1.0), (-1.0, 1.0))
        tags = np.where(scores > 0.3, present, absent)
        return pick(random, np.asarray, pd.DataFrame, np.ndarray.tolist, np.asarray if absent else sp.csr_matrix)(tags)
    coding = pick(random, *CODINGS)
    codes = np.digitize(scores, [-1, 0, 1.5]) % len(coding)
    if kind == "OneVsRestClassifier":
        return coding[codes[:, 0]]
    if random.random() < 0.3:  # so many classes that the targets are fitted apart
        return np.digitize(scores, np.linspace(-2, 2, 8))
    return coding[codes]


@pytest.mark.parametrize("seed", range(300, 390))
def test_wrappers(seed):
    random = np.random.default_rng(seed)
    kind = ("OneVsRestClassifier", "MultiOutputClassifier", "MultiOutputRegressor")[seed % 3]
    estimator, prefix = drawn_estimator(random, kind == "MultiOutputRegressor")
    X = blobs(N, seed=seed)[0]
    y = drawn_targets(random, kind, X)
    X = drawn_rows(random, X)
    has_weights = kind != "OneVsRestClassifier" and not prefix and random.random() < 0.5
    weights = {"sample_weight": random.uniform(0.5, 2, N)} if has_weights else {}

    def work(home):
        model = getattr(home, kind)(estimator).fit(X, y, **weights)
        methods = [name for name in ("predict", "decision_function", "predict_proba") if hasattr(model, name)]
        counts = len(model.estimators_), model.n_features_in_
        classes = getattr(model, "classes_", None)
        return methods, [getattr(model, name)(X) for name in methods], classes, counts

    assert_alike(work, multiclass if kind == "OneVsRestClassifier" else multioutput)
