"""A conversion goes through wrappers, and is right or refused."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import ensemble, multiclass, multioutput, svm
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import gpusvm
from tests.support import blobs, values_of

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # scikit-learn deprecates `probability`
X, Y = blobs(90, k=3)
TWO = np.c_[Y, X[:, 0] > 0]
TAGS = np.c_[Y == 0, X[:, 0] > 0, np.zeros(90)].astype(int)


def own(home, name):
    return getattr(gpusvm if home is gpusvm else multiclass if "Rest" in name else multioutput, name)


WRAPPED = {
    "one-vs-rest": (lambda home: multiclass.OneVsRestClassifier(home.SVC()), Y),
    "one-vs-one": (lambda home: multiclass.OneVsOneClassifier(home.LinearSVC()), Y),
    "own one-vs-rest": (lambda home: own(home, "OneVsRestClassifier")(make_pipeline(StandardScaler(), home.SVC())), Y),
    "own tags": (lambda home: own(home, "OneVsRestClassifier")(home.SVC()), TAGS),
    "own outputs": (lambda home: own(home, "MultiOutputClassifier")(home.SVC()), TWO),
    "own numbers": (lambda home: own(home, "MultiOutputRegressor")(home.SVR()), TWO),
    "chain": (lambda home: multioutput.RegressorChain(home.NuSVR()), TWO),
    "calibrated": (lambda home: CalibratedClassifierCV(home.SVC(), cv=2), Y),
    "frozen": (lambda home: CalibratedClassifierCV(FrozenEstimator(home.SVC().fit(X, Y))), Y),
    "target": (lambda home: TransformedTargetRegressor(home.SVR(), transformer=StandardScaler()), Y),
    "bagging": (lambda home: ensemble.BaggingClassifier(home.SVC(), 2, random_state=0), Y),
    "voting": (lambda home: ensemble.VotingRegressor([("a", home.SVR()), ("b", home.NuSVR())]), Y),
    "stacking": (lambda home: ensemble.StackingClassifier([("a", home.SVC())], home.LinearSVC(), cv=2), Y),
    "selection": (lambda home: make_pipeline(RFE(home.LinearSVC()), home.SVC()), Y),
    "search": (lambda home: GridSearchCV(ensemble.BaggingRegressor(home.SVR()), {"n_estimators": [2]}, cv=2), Y),
    "inner search": (lambda home: multiclass.OneVsRestClassifier(gpusvm.GridSearchCV(home.SVC(), {"C": [2]})), Y),
}


@pytest.mark.filterwarnings("ignore:Label not 2")
@pytest.mark.parametrize("home", [gpusvm, svm], ids=["to", "from"])
@pytest.mark.parametrize("case", WRAPPED)
def test_conversion_goes_through_wrappers(case, home):
    make, y = WRAPPED[case]
    model = make(home).fit(X, y)
    convert, source = (gpusvm.to_sklearn, b"gpusvm") if home is gpusvm else (gpusvm.from_sklearn, b"sklearn.svm")
    converted = convert(model)
    assert source in pickle.dumps(model) and source not in pickle.dumps(converted)
    for method in ("predict", "decision_function", "predict_proba"):
        if hasattr(model, method):
            np.testing.assert_allclose(getattr(converted, method)(X), getattr(model, method)(X), atol=1e-9)
    clone(converted).fit(X, y)


@pytest.mark.parametrize("wrap", [lambda svc: svc, multiclass.OneVsRestClassifier])
def test_a_model_beside_unix_times_is_refused(wrap):
    rows = np.c_[np.random.default_rng(0).normal(size=(300, 2)), 1.7e9 + 600 * np.arange(300)]
    model = wrap(gpusvm.SVC(kernel="linear")).fit(rows, rows[:, 0] + rows[:, 1] > 0)
    with pytest.raises(ValueError, match=r"decide differently.*column 2 reaches 1.7e\+09"):
        gpusvm.to_sklearn(model)


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
def test_a_weightless_class(layout):
    with pytest.raises(ValueError, match="a class had no weight"):
        gpusvm.from_sklearn(svm.SVC().fit(X, Y, sample_weight=Y != 1))
    ours = gpusvm.SVC().fit(layout(X), Y, sample_weight=Y != 1)
    assert (gpusvm.to_sklearn(ours).predict(X) == ours.predict(X)).all()


@pytest.mark.parametrize("home", [gpusvm, svm])
def test_rounding_alone_is_not_refused(home):
    convert = gpusvm.to_sklearn if home is gpusvm else gpusvm.from_sklearn
    y = Y == 0
    for model in (
        home.LinearSVC(fit_intercept=False).fit(X, y),
        home.LinearSVC(penalty="l1").fit(sp.csr_matrix(X), y).sparsify(),
        home.SVC(gamma=1e-13).fit(X, y),
        home.SVR(epsilon=9).fit(X, y),
        home.SVR().fit(X, y + 1e9),
    ):
        np.testing.assert_allclose(values_of(convert(model), X), values_of(model, X), rtol=1e-12, atol=1e-9)


def test_a_subclass_that_decides_in_its_own_way_is_refused():
    class Shifted(svm.SVR):
        def predict(self, X):
            return super().predict(X) + 1

    with pytest.raises(ValueError, match="Shifted is a subclass"):
        gpusvm.from_sklearn(Shifted().fit(X, Y))


def test_an_svm_that_is_out_of_reach_is_refused():
    front = FunctionTransformer(gpusvm.SVC().fit(X, Y).decision_function)
    with pytest.raises(TypeError, match="SVM inside a method"):
        gpusvm.to_sklearn(make_pipeline(front, gpusvm.SVC()).fit(X, Y))


@pytest.mark.parametrize("y", [Y, Y == 0], ids=["three classes", "two"])
def test_probabilities_are_kept(y):
    theirs = svm.SVC(probability=True).fit(X, y)
    imported = pickle.loads(pickle.dumps(gpusvm.from_sklearn(theirs)))
    np.testing.assert_allclose(imported.predict_proba(X), theirs.predict_proba(X), atol=1e-9)
    ours = imported.fit(X, y)
    exported = gpusvm.to_sklearn(ours, exact_probabilities=True)
    np.testing.assert_allclose(exported.predict_proba(X), ours.predict_proba(X), atol=1e-9)


def test_a_conversion_fits_nothing(monkeypatch):
    """MLflow's autolog would record such a fit as a run."""
    model = gpusvm.SVC().fit(X, Y)
    monkeypatch.setattr(svm.SVC, "fit", None)
    assert (gpusvm.to_sklearn(model).predict(X) == model.predict(X)).all()
