"""A fitted model on its way out: to a model file, to scikit-learn, to ONNX and to skops."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import preprocessing, svm
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline, make_pipeline

import gpusvm
from tests.support import FORMS, KERNELS, blobs, data_for, dense, python, required, values_of, write_libsvm

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # scikit-learn deprecates `probability`
LINEAR = ("LinearSVC", "LinearSVR")
SCALERS = [
    preprocessing.StandardScaler(),
    preprocessing.StandardScaler(with_mean=False),
    preprocessing.StandardScaler(with_std=False),
    preprocessing.MinMaxScaler((-1, 2), clip=True),
    preprocessing.MaxAbsScaler(),
    preprocessing.RobustScaler(quantile_range=(10, 90)),
    preprocessing.RobustScaler(with_centering=False, with_scaling=False),
    *map(preprocessing.Normalizer, ("l1", "l2", "max")),
    "passthrough",
]


def assert_same(a, b, X, atol=1e-4):
    np.testing.assert_allclose(values_of(a, X), values_of(b, X), atol=atol)
    if hasattr(a, "classes_"):
        assert (a.predict(X) == b.predict(X)).all()


@pytest.mark.parametrize("density", [1, 0.6])
@pytest.mark.parametrize("k", [2, 4])
@pytest.mark.parametrize("name", FORMS + LINEAR)
def test_conversion_keeps_the_predictions_both_ways(name, k, density):
    X, y = data_for(name, 150, k, density=density)
    size = {"nu": 0.9} if name == "NuSVC" else {}
    if density < 1:
        X.indices, X.indptr = X.indices.astype("i4"), X.indptr.astype("i4")
    for own in [{}] if name in LINEAR else [{"kernel": kernel} for kernel in KERNELS]:
        ours, theirs = (getattr(home, name)(**own, **size).fit(X, y) for home in (gpusvm, svm))
        converted = gpusvm.to_sklearn(ours)
        assert type(converted) is type(theirs) and b"gpusvm" not in pickle.dumps(converted)
        assert vars(converted).keys() ^ vars(theirs).keys() <= vars(converted).keys() & {"_effective_probability"}
        assert_same(ours, converted, X)
        assert_same(theirs, gpusvm.from_sklearn(theirs), X)
        assert_same(theirs, gpusvm.to_sklearn(gpusvm.from_sklearn(theirs)), X, 1e-12)
        if own.get("kernel", "linear") == "linear":
            np.testing.assert_allclose(dense(converted.coef_), dense(ours.coef_), atol=1e-9)


@pytest.mark.parametrize("k", [2, 3])
def test_probabilities_labels_names_and_precomputed_kernels_carry_over(k):
    X, y = blobs(150, k=k)
    frame, labels = pd.DataFrame(X, columns=list("abcde")), np.array(["x", "y", "z"])[y]
    for own, rows in (({}, frame), ({"kernel": "precomputed"}, X @ X.T)):
        for home, convert in ((gpusvm, gpusvm.to_sklearn), (svm, gpusvm.from_sklearn)):
            model = home.SVC(probability=True, **own).fit(rows, labels)
            assert_same(model, convert(model), rows)
            np.testing.assert_allclose(convert(model).predict_proba(rows), model.predict_proba(rows), atol=5e-3)
            assert hasattr(convert(model), "feature_names_in_") == (rows is frame)


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("name", FORMS + LINEAR)
def test_a_converted_pipeline_runs_in_onnx_and_passes_through_skops(name, k):
    onnxruntime, skl2onnx, skops_io = map(required, ("onnxruntime", "skl2onnx", "skops.io"))
    X, y = data_for(name, 150, k)
    ours = make_pipeline(preprocessing.StandardScaler(), getattr(gpusvm, name)()).fit(X, y)
    theirs, rows = gpusvm.to_sklearn(ours), X.astype(np.float32) + 0.01
    types = [("X", skl2onnx.common.data_types.FloatTensorType([None, 5]))]
    options = {id(theirs[-1]): {}}  # or skl2onnx gives a pipeline's LinearSVC an option that it refuses
    session = onnxruntime.InferenceSession(
        skl2onnx.convert_sklearn(theirs, initial_types=types, options=options).SerializeToString()
    )
    np.testing.assert_allclose(np.ravel(session.run(None, {"X": rows})[0]), ours.predict(rows), atol=1e-4)
    assert_same(ours, skops_io.loads(skops_io.dumps(theirs)), X)
    assert type(ours[-1]) is getattr(gpusvm, name)


def test_what_has_no_counterpart_is_named():
    X, y = blobs(60)
    for model, cause in [
        (gpusvm.LowRankSVC(n_components=9), "no counterpart of a LowRankSVC"),
        (gpusvm.SVC(kernel=lambda a, b: a @ b.T), "callable kernel"),
        (gpusvm.GridSearchCV(gpusvm.SVC(), {"C": [1]}, refit=False), "refit=False"),
        (gpusvm.SVR(probability=True), "probability=False"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            gpusvm.to_sklearn(model.fit(X, y))
    for convert, model in ((gpusvm.to_sklearn, gpusvm.SVC()), (gpusvm.from_sklearn, svm.SVC())):
        with pytest.raises(NotFittedError):
            convert(model)


@pytest.mark.parametrize("scaler", SCALERS, ids=str)
def test_a_saved_pipeline_predicts_the_same_in_python_and_on_the_command_line(scaler, tmp_path):
    from gpusvm.cli import main

    X, y = data_for("SVR", 100, density=0.7)
    X, new = dense(X) * [1, 10, 100, 1, 1], dense(X)[::-1] * [2, 9, 130, 1, 0]
    pipeline = Pipeline([("first", scaler), ("second", preprocessing.MaxAbsScaler()), ("svm", gpusvm.SVR())]).fit(X, y)
    gpusvm.save(pipeline, tmp_path / "model")
    loaded = gpusvm.load(tmp_path / "model")
    assert repr(loaded[:-1]) == repr(pipeline[:-1]) and list(loaded.named_steps) == ["first", "second", "svm"]
    assert_same(pipeline, loaded, new, 0)
    write_libsvm(tmp_path / "new", new, y)
    np.savetxt(tmp_path / "new.csv", new, delimiter=",")
    for data in ("new", "new.csv"):
        assert main(["predict", *(str(tmp_path / name) for name in (data, "model", "out"))]) == 0
        np.testing.assert_allclose(np.loadtxt(tmp_path / "out"), pipeline.predict(new), atol=1e-4)


def test_a_search_is_saved_as_its_best_estimator_and_serves_without_scikit_learn(tmp_path):
    X, y = blobs(90)
    search = gpusvm.GridSearchCV(make_pipeline(preprocessing.StandardScaler(), gpusvm.SVC()), {"svc__C": [1, 4]})
    gpusvm.save(search.fit(X, y), tmp_path / "model")
    assert_same(search, gpusvm.load(tmp_path / "model"), X, 0)
    write_libsvm(tmp_path / "data", X, y)
    code = "import sys; from gpusvm.cli import main; main(sys.argv[1:]); assert 'sklearn' not in sys.modules"
    ran = python(code, "predict", tmp_path / "data", tmp_path / "model", tmp_path / "out")
    assert ran.returncode == 0 and (np.loadtxt(tmp_path / "out") == search.predict(X)).all()
