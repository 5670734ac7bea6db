"""scikit-learn's classes with gpusvm's solver inside."""

import pickle
import subprocess
import sys
import tracemalloc

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
from sklearn import svm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

import gpusvm
from gpusvm.estimators import patch
from tests.support import FORMS, ROOT, blobs, data_for, python, values_of

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # scikit-learn deprecates `probability`
NAMES = (*FORMS, "LinearSVC", "LinearSVR")
X, Y = blobs(90, k=3)


@pytest.fixture(autouse=True)
def unpatched_afterwards():
    yield
    gpusvm.unpatch_sklearn()


CASES = [
    *(getattr(svm, name)() for name in NAMES),
    SVC(class_weight={0: 3}, kernel="poly", gamma="auto"),
    SVC(kernel=rbf_kernel),
    svm.LinearSVC(multi_class="crammer_singer"),
    svm.LinearSVC(fit_intercept=False, class_weight="balanced"),
]


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("estimator", CASES, ids=lambda estimator: type(estimator).__name__)
def test_a_fit_is_taken_over_and_gives_scikit_learns_model(estimator, k, layout, capsys):
    rows, y = data_for(type(estimator).__name__, 90, k)
    rows = layout(rows)
    weights = 1 + np.arange(90) % 2
    estimator = clone(estimator).set_params(tol=1e-7, max_iter=10**6)
    theirs = clone(estimator).fit(rows, y, sample_weight=weights)
    gpusvm.patch_sklearn(verbose=True)
    ours = estimator.fit(rows, y, sample_weight=weights)
    assert capsys.readouterr().err.count("fit on 90 rows was taken over") == 1
    assert vars(ours).keys() == vars(theirs).keys() and b"gpusvm" not in pickle.dumps(ours)
    gpusvm.unpatch_sklearn()
    np.testing.assert_allclose(values_of(ours, rows), values_of(theirs, rows), atol=1e-3)


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("name", FORMS)
def test_large_predictions_are_taken_over(name, k, layout, monkeypatch):
    rows, y = data_for(name, 120, k)
    model = getattr(svm, name)().fit(layout(rows), y)
    new = layout(rows + 0.1)
    expected = model.predict(new), values_of(model, new)
    monkeypatch.setattr(patch, "_LEAST_PREDICTED_ENTRIES", 0)
    monkeypatch.setattr(svm._base, "libsvm", None)
    monkeypatch.setattr(svm._base, "libsvm_sparse", None)
    gpusvm.patch_sklearn()
    for ours, theirs in zip((model.predict(new), values_of(model, new)), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9, strict=True)


@pytest.mark.parametrize("name", NAMES)
def test_isinstance_holds_both_ways_until_the_patch_is_undone(name):
    ours, theirs = getattr(gpusvm, name), getattr(svm, name)
    for is_patched in (False, True, True, False):
        (gpusvm.patch_sklearn if is_patched else gpusvm.unpatch_sklearn)()
        assert isinstance(ours(), theirs) == isinstance(theirs(), ours) == is_patched
        assert type(gpusvm.to_sklearn(clone(ours()).fit(X, Y))) is theirs
        assert type(gpusvm.from_sklearn(theirs().fit(X, Y))) is ours


@pytest.mark.parametrize(
    ("estimator", "weights", "cause"),
    [
        (svm.NuSVC(class_weight={0: 2}), None, "class_weight"),
        (SVC(), np.r_[-1, np.ones(89)], "negative"),
    ],
)
def test_what_gpusvm_would_treat_differently_is_left_to_scikit_learn(estimator, weights, cause, capsys):
    expected = clone(estimator).fit(X, Y, weights).decision_function(X)
    gpusvm.patch_sklearn(verbose=True)
    assert (estimator.fit(X, Y, weights).decision_function(X) == expected).all()
    assert cause in capsys.readouterr().err.partition("was left to scikit-learn")[2]


def test_a_model_that_scikit_learn_would_evaluate_wrongly_is_not_handed_over(capsys, monkeypatch):
    fit = svm._base.libsvm.fit  # which would run for very long on these rows
    monkeypatch.setattr(svm._base.libsvm, "fit", lambda *given, **named: fit(*given, **named | {"max_iter": 100}))
    rows = np.c_[np.random.default_rng(0).normal(size=(300, 2)), 1.7e9 + 600 * np.arange(300)]
    gpusvm.patch_sklearn(verbose=True)
    with pytest.warns(ConvergenceWarning):
        SVC(kernel="linear").fit(rows, rows[:, 0] + rows[:, 1] > 0)
    assert "column 2 reaches" in capsys.readouterr().err


def test_probabilities_and_precomputed_kernels(capsys):
    gpusvm.patch_sklearn(verbose=True)
    model = SVC(kernel="precomputed", probability=True, random_state=0).fit(X @ X.T, Y)
    assert "taken over" in capsys.readouterr().err
    assert np.mean(model.predict_proba(X @ X.T).argmax(axis=1) == model.predict(X @ X.T)) > 0.9


def test_a_scikit_learn_without_the_probability_parameter(monkeypatch, capsys):
    names = [name for name in SVC._get_param_names() if name != "probability"]
    monkeypatch.setattr(SVC, "_get_param_names", classmethod(lambda cls: names))
    model = SVC().fit(X, Y)
    del model.probability, model._probA, model._probB
    vars(model).pop("_effective_probability", None)
    gpusvm.patch_sklearn(verbose=True)
    model._dense_fit(X, Y.astype(float), np.zeros(0), 0, "rbf", random_seed=0)
    assert "taken over" in capsys.readouterr().err
    ours = gpusvm.SVC(probability=True).fit(X, Y == 0)
    with pytest.raises(TypeError, match="exact_probabilities=True"):
        gpusvm.to_sklearn(ours)
    exported = gpusvm.to_sklearn(ours, exact_probabilities=True)
    np.testing.assert_allclose(exported.predict_proba(X), ours.predict_proba(X), atol=1e-9)


def test_conversions_need_no_probability_parameter(monkeypatch):
    names = [name for name in SVC._get_param_names() if name != "probability"]
    monkeypatch.setattr(SVC, "_get_param_names", classmethod(lambda cls: names))
    ours = gpusvm.SVC().fit(X, Y)
    theirs = gpusvm.to_sklearn(ours)
    expected = theirs.decision_function(X)
    del theirs.probability, theirs._probA, theirs._probB, theirs._effective_probability
    monkeypatch.setattr("gpusvm.estimators.counterparts.require_agreement", lambda *_: None)  # LIBSVM still wants them
    np.testing.assert_allclose(gpusvm.from_sklearn(theirs).decision_function(X), expected, atol=1e-4)


def test_joblibs_workers_follow_the_patch():
    def steps():
        return SVC().fit(*data).n_iter_.tolist()

    data = X, Y
    seen = []
    for switch in (gpusvm.patch_sklearn, gpusvm.unpatch_sklearn):
        switch()
        seen.append(steps())
        assert joblib.Parallel(2)([joblib.delayed(steps)()]) == seen[-1:]
    assert seen[0] != seen[1]


def test_a_script_is_run_patched_with_its_arguments_and_exit_code(tmp_path):
    (tmp_path / "beside.py").write_text("from sklearn.svm import SVC")
    script = "import sys, beside; beside.SVC().fit([[0], [1]], [0, 1]); print(__name__, sys.argv[1:]); sys.exit(3)"
    (tmp_path / "script.py").write_text(script)
    code = "import runpy; runpy.run_module('gpusvm.accelerate', run_name='__main__')"
    ran = python(code, "-v", tmp_path / "script.py", "-m", "--help")
    assert (ran.returncode, ran.stdout) == (3, "__main__ ['-m', '--help']\n"), ran.stderr
    assert "SVC.fit on 2 rows was taken over" in ran.stderr


@pytest.mark.parametrize("name", NAMES)
def test_a_seeded_program_draws_the_same_numbers(name):
    def program():
        np.random.seed(0)
        getattr(svm, name)().fit(X, Y)
        return np.random.random()

    expected = program()
    gpusvm.patch_sklearn()
    assert program() == expected


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("name", ["SVC", "NuSVC"])
@pytest.mark.parametrize("k", [2, 4])
def test_probabilities_are_scikit_learns_for_a_seed(name, k, layout, capsys):
    rows, y = blobs(203, k=k, spread=0.7)
    weights = np.random.default_rng(0).uniform(0.5, 2, 203)
    model = getattr(svm, name)(probability=True, random_state=k, tol=1e-6)
    expected = clone(model).fit(layout(rows), y, weights).predict_proba(layout(rows))
    gpusvm.patch_sklearn(verbose=True)
    np.testing.assert_allclose(model.fit(layout(rows), y, weights).predict_proba(layout(rows)), expected, atol=1e-4)
    assert "taken over" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("estimator", "rows", "cause"),
    [
        (SVC(kernel="sigmoid"), X, "indefinite"),
        (svm.SVR(kernel="poly", coef0=-1), X, "indefinite"),
        (SVC(kernel="precomputed"), np.tanh(X @ X.T), "definite"),
        (SVC(max_iter=20), X, "depends on the solver"),
        (SVC(C=1e-3), X, "intercept is not unique"),
        (svm.LinearSVC(penalty="l1", random_state=0), np.c_[X, X], "L1"),
        (svm.LinearSVR(random_state=0), X * [1, 1, 1, 1, 300], "stop short"),
        (svm.OneClassSVM(gamma=5, nu=0.1), X, "side of the boundary"),
        (svm.LinearSVC(max_iter=2, random_state=0), X, "max_iter"),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_fit_whose_answer_is_not_unique_is_left_to_scikit_learn(estimator, rows, cause, capsys):
    expected = values_of(clone(estimator).fit(rows, Y), rows)
    gpusvm.patch_sklearn(verbose=True)
    assert (values_of(clone(estimator).fit(rows, Y), rows) == expected).all()
    assert cause in capsys.readouterr().err.partition("was left to scikit-learn")[2]


def test_probabilities_that_tol_does_not_settle_are_left_to_scikit_learn(capsys):
    random = np.random.default_rng(1)
    rows = random.normal(size=(500, 20))
    y = 0.5 * rows[:, 0] + random.normal(size=500) > 0.7
    rows[::50, 7] = 9999
    expected = SVC(probability=True, random_state=0).fit(rows, y).predict_proba(rows)
    gpusvm.patch_sklearn(verbose=True)
    assert (SVC(probability=True, random_state=0).fit(rows, y).predict_proba(rows) == expected).all()
    assert "settle the probabilities" in capsys.readouterr().err


def test_cache_size_and_scikit_learns_settings_are_kept():
    rows, y = blobs(4000, 150, spread=3)
    gpusvm.patch_sklearn()
    peaks = []
    for cache_size in 200, 200, 1:  # the first loads the compiled code
        with sklearn.config_context(transform_output="pandas", assume_finite=True):
            settings = sklearn.get_config()
            tracemalloc.start()
            SVC(cache_size=cache_size).fit(rows, y)
            peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
            tracemalloc.stop()
            assert sklearn.get_config() == settings
    assert peaks[2] < peaks[1] - 30


def test_a_scripts_own_functions_outlive_its_last_line(tmp_path):
    script = "import atexit, pickle\ndef own(): pass\natexit.register(lambda: print(b'own' in pickle.dumps(own)))"
    (tmp_path / "script.py").write_text(script)
    ran = subprocess.run(
        [sys.executable, "-m", "gpusvm.accelerate", tmp_path / "script.py"], capture_output=True, cwd=ROOT
    )
    assert ran.stdout.strip() == b"True", ran.stderr
