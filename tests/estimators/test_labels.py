"""Labels as users have them, and the line that a warning names."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

import gpusvm
from tests.support import blobs

X, Y = blobs(90, k=3)
CLASSIFIERS = [gpusvm.SVC(), gpusvm.LinearSVC(), gpusvm.LowRankSVC(random_state=0), gpusvm.OnlineSVC(random_state=0)]
each_classifier = pytest.mark.parametrize("model", CLASSIFIERS, ids=lambda model: type(model).__name__)


@each_classifier
def test_class_weights_of_texts_that_look_like_numbers(model):
    y = np.minimum(Y, 1)
    for of_texts, of_numbers in ("balanced", "balanced"), ({"0": 3}, {0: 3}):
        found = clone(model).set_params(class_weight=of_texts).fit(X, y.astype(str))
        expected = clone(model).set_params(class_weight=of_numbers).fit(X, y)
        assert (found.decision_function(X) == expected.decision_function(X)).all()


@each_classifier
@pytest.mark.parametrize("dtype", ["string", "Int64", "boolean", "category", object])
def test_a_missing_label_is_named_with_its_row(model, dtype):
    y = pd.Series(Y % 2).astype(dtype).mask(np.arange(90) == 7)
    with pytest.raises(ValueError, match="row 7"):
        clone(model).fit(X, y)


@each_classifier
def test_renamed_classes_are_predicted_and_saved(model, tmp_path):
    model = clone(model).fit(X, Y)
    names = np.array(["c", "a", "b"])
    expected = names[model.predict(X)]
    model.classes_ = names
    gpusvm.save(model, tmp_path / "model")
    assert (model.predict(X) == expected).all() and (gpusvm.load(tmp_path / "model").predict(X) == expected).all()


@pytest.mark.parametrize(
    "work",
    [
        lambda model: model.fit(X, Y),
        lambda model: make_pipeline(model).fit(X, Y),
        lambda model: gpusvm.OneVsRestClassifier(model).fit(X, Y),
        lambda model: gpusvm.cross_val_score(model, X, Y),
        lambda model: gpusvm.LinearSVC(max_iter=1).fit(X, Y),
    ],
)
def test_a_warning_names_the_users_line(work):
    with pytest.warns(ConvergenceWarning) as caught:
        work(gpusvm.SVC(max_iter=2))
    assert {warning.filename for warning in caught} == {__file__}
