"""Whether an SVM of ours and one of scikit-learn's decide alike."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusvm.data.matrix import dense
from gpusvm.estimators.base import ModelEstimator, _PredictorSlot
from gpusvm.model import Model
from gpusvm.private_names import libsvm_state
from gpusvm.runtime.arrays import spread_sample

_SAMPLED_VECTORS = 16
_ALLOWED_SHARE = 1e-4  # of the range of the values, and a tenth of the solvers' default tol

IN_LIBSVM = ContextVar("in_libsvm", default=False)


@contextmanager
def in_libsvm() -> Iterator[None]:
    """Here scikit-learn runs its own code even if it is patched. Otherwise gpusvm would be compared with itself."""
    token = IN_LIBSVM.set(True)
    try:
        yield
    finally:
        IN_LIBSVM.reset(token)


def require_agreement(ours: ModelEstimator, theirs: Any) -> None:
    """Raise a ValueError that names the cause unless both give the same decision values and probabilities."""
    model = ours._fitted_model()
    rows = _probes(model)
    if sp.issparse(rows) and libsvm_state(theirs).is_sparse is False:
        rows = dense(rows)
    mine = _bare(ours)
    mine._model = replace(model, precision="float64")
    mine._slot = _PredictorSlot()
    mine._couples_two_classes = True
    mine.device = "cpu"
    other = _bare(theirs)
    method = "predict" if model.formulation.regresses else "decision_function"
    with in_libsvm():
        values = getattr(mine, method)(rows)
        error = np.abs(values - getattr(other, method)(rows)).max()
        # The values of a nearly constant model span nothing. Only a regression's have a unit of their own.
        rounding = 1e-12 * max(np.abs(values).max(), np.abs(model.intercepts).max())
        rounding += 0 if model.formulation.regresses else 1e-9
        if not error <= _ALLOWED_SHARE * np.ptp(values) + rounding:
            raise ValueError(
                f"the converted {type(theirs).__name__} would decide differently, by up to {error:.3g} where the "
                f"values span {np.ptp(values):.3g}: {_cause(ours, theirs, rows)}"
            )
        if hasattr(mine, "predict_proba") and hasattr(other, "predict_proba") and model.has_probabilities:
            error = np.abs(mine.predict_proba(rows) - other.predict_proba(rows)).max()
            if not error <= _ALLOWED_SHARE:
                raise ValueError(
                    f"the converted {type(theirs).__name__}'s probabilities would differ by up to {error:.3g}: "
                    f"{_cause(ours, theirs, rows)}"
                )


def _bare(estimator: Any) -> Any:
    """A shallow copy that takes rows without column names, and gives each class pair's own decision value."""
    twin = copy.copy(estimator)
    vars(twin).pop("feature_names_in_", None)
    twin.decision_function_shape = "ovo"
    twin.break_ties = False
    return twin


def _probes(model: Model) -> Any:
    """Rows like the training data, which is gone: some support vectors, and points between them."""
    if model.kernel.kind.is_given:
        return np.random.default_rng(0).random((_SAMPLED_VECTORS, model.n_features))
    count = model.vectors.shape[0]
    if not count:
        return np.ones((1, model.n_features))
    sample = model.vectors[spread_sample(count, _SAMPLED_VECTORS)].astype(np.float64)
    between = 0.3 * sample + 0.7 * sample[::-1]
    if not sp.issparse(sample):
        return np.vstack((sample, between))
    rows = sp.csr_matrix(sp.vstack((sample, between)))
    return sp.csr_matrix((rows.data, rows.indices, rows.indptr), rows.shape)  # in 32-bit indices, as LIBSVM needs


def _cause(ours: ModelEstimator, theirs: Any, rows: Any) -> str:
    model = ours._fitted_model()
    for estimator in (ours, theirs):
        if type(estimator).__module__.partition(".")[0] not in ("gpusvm", "sklearn"):
            return f"{type(estimator).__name__} is a subclass, and its own methods do not carry over"
    if model.is_pairwise and not model.n_support.all():
        return "a class had no weight, which scikit-learn cannot express. Fit again without that class's rows"
    sizes = dense(abs(rows).max(axis=0)).ravel()
    return (
        f"scikit-learn's sums lose digits on large values, and column {sizes.argmax()} reaches {sizes.max():.3g}. "
        "Scale the features, as StandardScaler does, and fit again"
    )
