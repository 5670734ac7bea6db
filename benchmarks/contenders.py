"""gpusvm and its peers, each given the data in the form that suits it best."""

import importlib
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusvm.diagnostics.throughput import seconds_of

_DENSIFIABLE_ENTRIES = 50_000_000


class Contender(NamedTuple):
    module: str
    dtype: type | None = None
    densify: bool = False

    def takes(self, X):
        return not self.densify or (sp.issparse(X) and X.shape[0] * X.shape[1] <= _DENSIFIABLE_ENTRIES)

    def convert(self, X):
        X = X.astype(self.dtype) if self.dtype else X
        return X.toarray() if self.densify else X

    def make(self, estimator, **parameters):
        cache = {} if self.module == "gpusvm" else {"cache_size": 2000}
        return getattr(importlib.import_module(self.module), estimator)(**cache | parameters)

    def is_installed(self):
        try:
            importlib.import_module(self.module)
        except (ImportError, OSError):
            return False
        return True


CONTENDERS = {
    "gpusvm": Contender("gpusvm"),
    "intelex": Contender("sklearnex.svm", np.float32),
    "intelex-dense": Contender("sklearnex.svm", np.float32, densify=True),
    "scikit-learn": Contender("sklearn.svm"),
    "cuml": Contender("cuml.svm", np.float32),
    "thundersvm": Contender("thundersvm", np.float32),
}


def medians(works, repeats=3):
    """Rivals take turns, so that a slow spell of the machine falls on all of them."""
    return np.median([[seconds_of(work) for work in works] for _ in range(repeats)], axis=0)
