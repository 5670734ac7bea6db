"""`coef_` and `intercept_` of the linear estimators, which a user may assign or edit in place."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import is_classifier
from sklearn.utils.metaestimators import available_if

from gpusvm.backends import inputs
from gpusvm.data.inputs import require_finite
from gpusvm.data.kernel_function import LINEAR, kind_named
from gpusvm.data.matrix import dense
from gpusvm.estimators.base import ModelEstimator, _PredictorSlot
from gpusvm.linear.models import linear_model
from gpusvm.linear.problem import LinearSettings
from gpusvm.model import Model
from gpusvm.model.formulations import C_SVC, EPSILON_SVR
from gpusvm.runtime.arrays import Array, Rows

_MOST_DENSE_WEIGHTS = 1 << 27  # a gigabyte
_OF_THE_FIT = ("converged_", "objective_", "kkt_violation_", "duality_gap_")


def _is_linear(estimator: ModelEstimator) -> bool:
    kind = kind_named(getattr(estimator, "kernel", LINEAR.name))
    return kind is not None and kind.has_features


@dataclass(kw_only=True, repr=False, eq=False)
class AssignableWeights(ModelEstimator):
    """The model follows the attributes: it is built anew when they no longer match it."""

    def __sklearn_is_fitted__(self) -> bool:
        needed = {"_coef", "intercept_", "classes_"} if is_classifier(self) else {"_coef", "intercept_"}
        return "_model" in vars(self) or needed <= vars(self).keys()

    def _publish(self, model: Model) -> None:
        self.intercept_ = model.intercepts.copy()
        self.__dict__.pop("_coef", None)

    @property
    def coef_(self) -> Any:
        """With the linear kernel, the weights of the features. They are sparse only if there are vastly many."""
        if "_coef" not in vars(self):
            model = super()._fitted_model()
            if not model.kernel.kind.has_features:
                raise AttributeError("coef_ is only available when using a linear kernel")
            weights = model.linear_weights()
            if not sp.issparse(weights) or weights.shape[0] * weights.shape[1] <= _MOST_DENSE_WEIGHTS:
                weights = dense(weights)[0] if model.labels is None else dense(weights)
            self._coef = weights
        return self._coef

    @coef_.setter
    def coef_(self, weights: Any) -> None:
        if not _is_linear(self):
            raise AttributeError("coef_ can only be assigned when using a linear kernel")
        self._coef = weights if sp.issparse(weights) else np.asarray(inputs.on_host(weights), np.float64)

    @available_if(_is_linear)
    def sparsify(self) -> Self:
        """Hold `coef_` as a sparse matrix, which is smaller if most weights are 0, as after `penalty="l1"`."""
        self.coef_ = sp.csr_matrix(self.coef_)
        return self

    @available_if(_is_linear)
    def densify(self) -> Self:
        """Hold `coef_` as an array again."""
        if sp.issparse(self.coef_):
            self.coef_ = self.coef_.toarray() if is_classifier(self) else self.coef_.toarray()[0]
        return self

    def _model_for(self, X: Any) -> Model:
        """Sparse rows meet few of the weights, and comparing them all would take far longer than the prediction."""
        is_narrow = sp.issparse(X) and X.format == "csr" and X.nnz < X.shape[-1] == getattr(self, "n_features_in_", 0)
        return self._fitted_model(X.indices if is_narrow else slice(None))

    def _fitted_model(self, columns: Array | slice = slice(None)) -> Model:
        model = None if self.__sklearn_is_fitted__() and "_model" not in vars(self) else super()._fitted_model()
        labels = np.asarray(self.classes_) if is_classifier(self) else None
        outputs = len(labels) if labels is not None and len(labels) > 2 else 1
        intercepts = self._assigned_intercepts(outputs)
        weights = self._assigned_weights(outputs)
        if model is None or not (weights is None or self._are_the_models(weights, columns)):
            settings = LinearSettings(form=(EPSILON_SVR if labels is None else C_SVC).name)
            assert weights is not None
            require_finite(weights.data if sp.issparse(weights) else weights, "coef_")
            self._replace_model(linear_model(weights.copy(), intercepts, labels, settings))
        elif not np.array_equal(intercepts, model.intercepts):
            self._replace_model(replace(model, intercepts=intercepts, certificate=None, state=None))
        return self._model

    def _are_the_models(self, weights: Rows, columns: Array | slice) -> bool:
        own = self._model.vectors
        if weights.shape != own.shape:
            return False
        if sp.issparse(weights) and sp.issparse(own):
            return not (weights != own).nnz
        if self._slot.dense_weights is None:
            self._slot.dense_weights = dense(own)
        return np.array_equal(dense(weights[:, columns]), self._slot.dense_weights[:, columns])

    def _replace_model(self, model: Model) -> None:
        """The certificate was that of other weights."""
        require_finite(model.intercepts, "intercept_")
        self._model = model
        self._slot = _PredictorSlot()
        self.n_features_in_ = model.n_features
        for name in _OF_THE_FIT:
            self.__dict__.pop(name, None)

    def _assigned_intercepts(self, outputs: int) -> Array:
        intercepts = np.array(self.intercept_, np.float64).ravel()
        if len(intercepts) not in (1, outputs):
            raise ValueError(f"intercept_ must hold one number or {outputs}, but it holds {len(intercepts)}")
        return intercepts if len(intercepts) == outputs else intercepts.repeat(outputs)

    def _assigned_weights(self, outputs: int) -> Rows | None:
        if "_coef" not in vars(self):
            return None
        weights = sp.csr_matrix(self._coef, dtype=np.float64) if sp.issparse(self._coef) else np.atleast_2d(self._coef)
        if weights.ndim != 2 or weights.shape[0] != outputs:
            raise ValueError(f"coef_ must have the shape ({outputs}, features), but it has {self._coef.shape}")
        return weights
