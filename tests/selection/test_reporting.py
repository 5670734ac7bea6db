"""What a search tells while it runs: `verbose`, and scikit-learn's callbacks."""

import re

import pytest
from sklearn import model_selection
from sklearn.base import clone
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import gpusvm
from tests.support import blobs

X, Y = blobs(60)
needs_callbacks = pytest.mark.skipif(not hasattr(Pipeline, "set_callbacks"), reason="scikit-learn has them from 1.9")


@pytest.mark.parametrize("verbose", [0, 1, 2, 3])
@pytest.mark.parametrize("in_pipeline", [False, True])
def test_a_search_prints_what_scikit_learns_does(capsys, verbose, in_pipeline):
    estimator = make_pipeline(StandardScaler(), gpusvm.SVC()) if in_pipeline else gpusvm.SVC()
    grid = {"svc__C": [1, 2], "standardscaler__with_std": [True, False]} if in_pipeline else {"C": [1, 2]}
    printed = []
    for module in gpusvm, model_selection:
        module.GridSearchCV(estimator, grid, cv=2, verbose=verbose).fit(X, Y)
        lines = re.sub(r"time=.*", "", capsys.readouterr().out).splitlines()
        printed.append(sorted(re.sub(r"[ .,;]", "", line) for line in lines))
    assert printed[0] == printed[1]


def test_the_fits_of_other_processes_are_printed_here(capsys):
    gpusvm.GridSearchCV(gpusvm.SVC(), {"gamma": [0.1, 1]}, cv=2, verbose=2, n_jobs=2).fit(X, Y)
    assert capsys.readouterr().out.count("[CV] END") == 4


def test_the_functions_honour_verbose(capsys):
    model = gpusvm.SVC(gamma=0.5)
    printed = []
    for module in gpusvm, model_selection:
        module.cross_val_score(model, X, Y, cv=2, verbose=3)
        printed.append(re.sub(r"time=.*", "", capsys.readouterr().out))
    assert printed[0] == printed[1] and printed[0].count("score: (test=") == 2
    gpusvm.permutation_test_score(model, X, Y, n_permutations=3, verbose=1)
    assert "permutation 3 of 3" in capsys.readouterr().err


class Recorder:
    def __init__(self):
        self.events = []

    def setup(self, estimator, context):
        self.events.append("setup")

    def on_fit_task_begin(self, estimator, context):
        self.events.append(("begin", context.task_name, context.max_subtasks))

    def on_fit_task_end(self, estimator, context):
        self.events.append(("end", context.task_name))

    def teardown(self, estimator, context):
        self.events.append("teardown")


@needs_callbacks
@pytest.mark.parametrize("owner", ["search", "pipeline", "step"])
def test_callbacks_see_what_they_see_in_scikit_learns_search(owner):
    from sklearn.callback import FitCallback

    class Callback(Recorder, FitCallback):
        pass

    seen = []
    for module in gpusvm, model_selection:
        recorder = Callback()
        pipeline = make_pipeline(StandardScaler(), gpusvm.SVC())
        search = module.GridSearchCV(pipeline, {"svc__C": [1]}, cv=2)
        {"search": search, "pipeline": pipeline, "step": pipeline[0]}[owner].set_callbacks(recorder)
        clone(search).fit(X, Y)
        seen.append(recorder.events)
    assert seen[0] and seen[0] == seen[1]
