"""What `help()` shows, and the attribute that people test first."""

import doctest
import inspect
import pickle
import re

import numpy as np
import pytest

import gpusvm
from tests.support import blobs, required


def check_help(thing):
    text = inspect.getdoc(thing)
    explained = {name for names in re.findall(r"^([\w, ]+) : .*\n    \S", text, re.M) for name in names.split(", ")}
    assert explained >= inspect.signature(thing).parameters.keys()
    example = doctest.DocTestParser().get_doctest(text, {}, thing.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("name", [name for name in gpusvm.__all__ if name != "BACKEND"])
def test_each_parameter_is_explained_and_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_help(getattr(gpusvm, name))


def test_the_same_for_clusters(tmp_path, monkeypatch):
    required("distributed")
    monkeypatch.chdir(tmp_path)
    for name in gpusvm.distributed.__all__:
        check_help(getattr(gpusvm.distributed, name))


def test_signatures_begin_with_what_matters():
    kinds = (gpusvm.SVC, gpusvm.NuSVC, gpusvm.LinearSVC, gpusvm.GridSearchCV)
    first = [list(inspect.signature(kind).parameters)[:2] for kind in kinds]
    assert first == [["C", "kernel"], ["nu", "kernel"], ["penalty", "loss"], ["estimator", "param_grid"]]


def test_converged_is_true_if_every_pair_is_and_is_still_an_array():
    model = pickle.loads(pickle.dumps(gpusvm.SVC().fit(*blobs(90, k=3))))
    assert model.converged_ and model.converged_.all() and model.converged_[2] and model.converged_.shape == (3,)
    model.converged_[1] = False
    assert not model.converged_ and (~model.converged_).tolist() == [False, True, False]
    assert type(~model.converged_) is np.ndarray and type(model.converged_.any()) is np.bool_


@pytest.mark.parametrize(
    ("names", "foreign"),
    [
        ("OneClassSVM", r"margin|folds|\bclass(es|ifier)\b|regressor"),
        ("SVR NuSVR QuantileSVR LinearSVR LowRankSVR", r"margin|predict_proba|hinge|crammer|boundary|class(es|ifier)"),
        ("SVC NuSVC LinearSVC LowRankSVC OnlineSVC", r"regressor|epsilon"),
        ("LinearSVC LinearSVR", r"landmark|kernel"),
        ("LowRankSVC OnlineSVC", r"crammer|precomputed"),
    ],
)
def test_help_does_not_describe_another_estimator(names, foreign):
    for name in names.split():
        assert not re.findall(foreign, getattr(gpusvm, name).__doc__), name


@pytest.mark.parametrize(
    "name", ["SVC", "NuSVC", "SVR", "NuSVR", "QuantileSVR", "OneClassSVM", "LowRankSVC", "LowRankSVR", "OnlineSVC"]
)
def test_an_unknown_kernel_is_offered_a_callable_only_where_one_works(name):
    with pytest.raises(ValueError, match="'kernel' parameter") as refusal:
        getattr(gpusvm, name)(kernel="gauss").fit(*blobs(20))
    assert ("callable" in str(refusal.value)) == (not name.startswith(("LowRank", "Online")))
