import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn import svm
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import normalize

import gpusvm
from gpusvm.training.calibration import fit_sigmoids
from gpusvm.training.folds import random_folds
from gpusvm.training.settings import Examples
from tests.support import blobs, dense, required, wave


def platt(f, positive):
    targets = np.where(positive, 1 - 1 / (positive.sum() + 2), 1 / ((~positive).sum() + 2))
    return minimize(
        lambda p: (np.logaddexp(0, p[0] * f + p[1]) - (1 - targets) * (p[0] * f + p[1])).sum(), [0, 0], tol=1e-10
    ).x


def test_the_sigmoid_maximises_platts_likelihood():
    f, found = np.random.default_rng(0).normal(size=100) + np.repeat([1, -1], [30, 70]), np.empty((1, 2))
    fit_sigmoids(f, np.array([0, 30, 100]), found, np.array([0, 1]))
    np.testing.assert_allclose(found[0], platt(f, np.arange(100) < 30), atol=1e-4)


@pytest.mark.parametrize("form", ["SVC", "NuSVC"])
def test_the_folds_leak_nothing(device, form):
    """The sigmoid is the one that cold scikit-learn fits on the same folds give, where overfitting would show."""
    X, y = blobs(700 if device == "cpu" else 200)
    model = getattr(gpusvm, form)(gamma=2, probability=True, random_state=4, device=device).fit(X, y)
    held_out = np.empty(len(y))
    for fold in random_folds(Examples(y, y, np.arange(2)), np.arange(len(y)), 5, model._seed()):
        rest = np.setdiff1d(np.arange(len(y)), fold)
        held_out[fold] = -getattr(svm, form)(gamma=2).fit(X[rest], y[rest]).decision_function(X[fold])
    np.testing.assert_allclose([*model.probA_, *model.probB_], platt(held_out, y == 0), atol=0.02)


def test_probabilities_follow_classes_and_repeat():
    svmutil = required("libsvm.svmutil")
    X, y = blobs(900, k=3, spread=0.7)
    names = np.array(["pear", "apple", "fig"])[y]
    first, again, other = (
        gpusvm.SVC(probability=True, random_state=seed).fit(X, names).predict_proba(X) for seed in (1, 1, 2)
    )
    reference = svmutil.svm_train(y, dense(X).tolist(), f"-q -b 1 -g {1 / (5 * X.var())}")
    expected = np.array(svmutil.svm_predict([], dense(X).tolist(), reference, "-q -b 1")[2])[
        :, np.argsort(reference.get_labels())
    ]
    assert (first == again).all() and (first != other).any()
    np.testing.assert_allclose(first.sum(axis=1), 1)
    assert np.abs(first - expected[:, [1, 2, 0]]).mean() < 0.01


@pytest.mark.parametrize(("form", "flags"), [("SVR", "-s 3"), ("NuSVR", "-s 4")])
def test_the_laplace_scale(form, flags):
    """One draw of the folds varies by 2%, and LIBSVM's cannot be seeded from here, so means are compared."""
    svmutil = required("libsvm.svmutil")
    X, y = wave(600)
    theirs = [svmutil.svm_train(y, X.tolist(), f"{flags} -q -b 1 -g 0.2").get_svr_probability() for _ in range(10)]
    ours = [getattr(gpusvm, form)(gamma=0.2, probability=True, random_state=k).fit(X, y) for k in range(10)]
    assert np.mean([model.laplace_scale_ for model in ours]) == pytest.approx(np.mean(theirs), rel=0.05)


def test_one_class_probabilities():
    svmutil = required("libsvm.svmutil")
    (X, y), new = blobs(400), blobs(300, seed=1)[0]
    reference = svmutil.svm_train(y, dense(X).tolist(), "-s 2 -q -b 1 -g 0.2 -e 1e-8")
    expected = np.array(svmutil.svm_predict([], dense(new).tolist(), reference, "-q -b 1")[2])
    found = gpusvm.OneClassSVM(gamma=0.2, tol=1e-8, probability=True).fit(X).predict_proba(new)
    # Free support vectors lie at 0, and rounding decides on which side they are counted.
    assert np.abs(found[:, ::-1] - expected).max() < 0.101 and (np.abs(found[:, ::-1] - expected) < 1e-9).mean() > 0.85


def test_probabilities_need_asking_for():
    model = gpusvm.SVC().fit(*blobs(20))
    assert not hasattr(model, "predict_proba")
    with pytest.raises(NotFittedError, match="probability=False"):
        model.set_params(probability=True).predict_proba(np.zeros((1, 5)))


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize(("k", "noise"), [(10, 2.0), (50, 1.3), (50, 1.8)])
def test_many_small_classes_are_calibrated(k, noise, wrapped):
    random, y = np.random.default_rng(k), np.arange(10 * k + 1500) % k
    X = normalize(random.normal(size=(k, 64))[y] + noise * random.normal(size=(len(y), 64)))
    model = gpusvm.SVC(C=10, gamma=1, probability=True, random_state=0)
    if wrapped:
        shares = gpusvm.MultiOutputClassifier(model).fit(X[:-1500], y[:-1500, None]).predict_proba(X[-1500:])[0]
    else:
        shares = model.fit(X[:-1500], y[:-1500]).predict_proba(X[-1500:])
    assert shares.max(axis=1).mean() == pytest.approx(np.mean(shares.argmax(axis=1) == y[-1500:]), abs=0.06)


def test_libsvm_gives_the_same_calibrated_probabilities_from_the_file(tmp_path):
    svmutil = required("libsvm.svmutil")
    X, y = blobs(300, 20, k=12, spread=0.4)
    model = gpusvm.SVC(probability=True, random_state=0).fit(X, y)
    gpusvm.save(model, tmp_path / "model", format="libsvm")
    theirs = svmutil.svm_predict([], X.tolist(), svmutil.svm_load_model(str(tmp_path / "model")), "-q -b 1")[2]
    np.testing.assert_allclose(model.predict_proba(X), theirs, atol=1e-5)
