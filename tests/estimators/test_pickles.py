import importlib
import pickle
import pickletools

import numpy as np
import pytest

import gpusvm
from gpusvm import old_names
from tests.support import ROOT, blobs, values_of

STORED = ROOT / "tests" / "files" / "stored" / "version-1"


@pytest.mark.parametrize("density", [1, 0.4])
@pytest.mark.parametrize("name", [name for name in gpusvm.__all__ if name.endswith(("SVC", "SVR", "SVM"))])
def test_a_pickle_names_no_module_but_the_package(name, density):
    X, y = blobs(60, k=3, density=density)
    model = getattr(gpusvm, name)().fit(X, y)
    content = pickle.dumps(model)
    words = {word for _, word, _ in pickletools.genops(content) if isinstance(word, str) and word.startswith("gpusvm")}
    assert words == {"gpusvm"}
    assert np.array_equal(values_of(pickle.loads(content), X), values_of(model, X))


def test_pickles_of_the_first_release_load():
    X, models, expected = pickle.loads((STORED / "pickles").read_bytes())
    for model, values in zip(models, expected, strict=True):
        np.testing.assert_allclose(values_of(pickle.loads(pickle.dumps(model)), X), values, atol=1e-9)


@pytest.mark.parametrize("old", old_names.MOVED)
def test_each_old_name_is_in_those_pickles_and_leads_to_its_new_module(old):
    new = importlib.import_module(old_names.MOVED[old])
    name = next(name for name, value in vars(new).items() if isinstance(value, type))
    assert getattr(importlib.import_module(old), name) is getattr(new, name)
    assert old.encode() in (STORED / "pickles").read_bytes()
