"""What the exact SVMs share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import NotFittedError

from gpusvm.backends import inputs
from gpusvm.backends.interface import Backend
from gpusvm.data.called import CalledMatrix
from gpusvm.data.inputs import require_finite
from gpusvm.data.kernel_function import PRECOMPUTED, kind_named
from gpusvm.data.matrix import HostMatrix, Matrix, on_host
from gpusvm.estimators.base import KernelEstimator
from gpusvm.files.atomic import PathLike
from gpusvm.model import Model
from gpusvm.private_names import rows_at
from gpusvm.runtime import machine
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.forks import cached_property
from gpusvm.runtime.threads import team_of
from gpusvm.training.restart import start_from_model
from gpusvm.training.settings import SWITCH, Examples, Settings, growth, require
from gpusvm.training.solution import Start
from gpusvm.training.train import train

_CALLABLE_TILE_ENTRIES = 1 << 23


@dataclass(kw_only=True, repr=False, eq=False)
class ExactEstimator(KernelEstimator):
    tol: float = 1e-3
    shrinking: bool = True
    probability: bool = False
    max_iter: int = -1
    checkpoint: PathLike | None = None
    warm_start: bool = False

    _form: ClassVar[str]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self._takes_kernel_matrix
        return tags

    @property
    def _takes_kernel_matrix(self) -> bool:
        kind = kind_named(self.kernel)
        return kind is not None and kind.is_given

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and return the estimator.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (rows, features)
            On the host or on a GPU.
        y : array of shape (rows,)
            The labels or targets.
        sample_weight : array of shape (rows,), optional
            A factor on each row's cost. A weight of 0 leaves a row out.
        """
        return self._fit(X, partial(self._examples, y, sample_weight))

    def _fit(self, X: Any, examples_for: Callable[[int], Examples], backend: Backend | None = None) -> Self:
        """`examples_for` is given the number of rows."""
        settings = self._exact_settings()
        with self._all_or_nothing(), team_of(settings.n_jobs):
            data = self._training_matrix(X)
            examples = replace(examples_for(data.shape[0]), feature_name=self._feature_namer())
            fit = train(data, examples, settings, self._start(examples, settings), backend)
            self.shape_fit_ = tuple(getattr(X, "shape", data.shape))
            self._fitted_C = settings.C
            self._open_width = False
            self._precedence: Array | None = None  # the order in which classes win ties, if not the sorted one
            if callable(self.kernel):
                self._keep_items(_indexable(X), fit.model.support)
        self._adopt(*fit)
        return self

    def _keep_items(self, X: Any, rows: Array) -> None:
        """A callable kernel needs the support vectors as the caller's own objects."""
        self._callable_support = rows_at(X, rows)

    def _calibrated_model(self) -> Model:
        model = self._fitted_model()
        if not model.has_probabilities:
            raise NotFittedError("predict_proba is not available when fitted with probability=False")
        return model

    @property
    def _wants_probabilities(self) -> Any:
        # "deprecated" is scikit-learn's default, and comes along with its get_params().
        return False if isinstance(self.probability, str) and self.probability == "deprecated" else self.probability

    def _exact_settings(self) -> Settings:
        require("warm_start", self.warm_start, SWITCH)
        probability = self._wants_probabilities
        kernel = PRECOMPUTED.name if callable(self.kernel) else self.kernel
        return self._settings(
            Settings, form=self._form, kernel=kernel, probability=probability, seed=self._seed() if probability else 0
        )

    def _training_matrix(self, X: Any, reset: bool = True) -> Matrix:
        if callable(self.kernel):
            X = _indexable(X)
            if len(getattr(X, "shape", ())) == 2:
                self.n_features_in_ = X.shape[1]
            if 8 * length_of(X) ** 2 <= machine.cache_bytes(self.cache_size):
                return inputs.as_kernel_matrix(self._called_kernel(X, X))
            return CalledMatrix(length_of(X), lambda *sides: self._called_kernel(*(_items(X, rows) for rows in sides)))
        if self._takes_kernel_matrix:
            return inputs.as_kernel_matrix(on_host(self._matrix(inputs.on_host(X), reset=True)).original)
        return self._matrix(X, reset, measure=True)

    def _called_kernel(self, A: Any, B: Any) -> Array:
        assert callable(self.kernel)
        entries = inputs.on_host(self.kernel(A, B))
        entries = np.asarray(entries.toarray() if sp.issparse(entries) else entries, np.float64)
        if entries.shape != (length_of(A), length_of(B)):
            raise ValueError(f"the kernel returned shape {entries.shape} for {length_of(A)} and {length_of(B)} rows")
        require_finite(entries, "kernel(X, Y)")
        return entries

    def _start(self, examples: Examples, settings: Settings) -> Start | None:
        if not (self.warm_start and self.__sklearn_is_fitted__()) or examples.targets or self._model.targets:
            return None
        return start_from_model(self._model, examples, growth(self._fitted_C or settings.C, settings.C))

    def _restore(self, model: Model, open_width: bool) -> None:
        """Adopt a model from a file, whose classes may stand in LIBSVM's order."""
        order = None if model.labels is None or model.one_vs_rest else np.argsort(model.labels, kind="stable")
        self._precedence = None if order is None or (np.diff(order) > 0).all() else np.argsort(order)
        self._fitted_C = getattr(self, "C", 1.0)
        self._open_width = open_width
        super()._restore(model if order is None else model.with_classes_in(order), open_width)

    def _publish(self, model: Model) -> None:
        sign = -1 if model.is_pairwise and len(model.n_support) == 2 else 1  # positive for the second class
        self.support_ = model.support.astype(np.int32)
        self.n_support_ = model.n_support.astype(np.int32)
        self.__dict__.pop("support_vectors_", None)
        self.dual_coef_ = type(model.vectors)(sign * model.coef) if sp.issparse(model.vectors) else sign * model.coef
        self.intercept_ = sign * model.intercepts
        self.probA_ = np.zeros(0) if model.prob_a is None else model.prob_a
        self.probB_ = np.zeros(0) if model.prob_b is None else model.prob_b
        self._gamma = model.kernel.gamma
        if model.certificate is not None:
            steps = model.certificate.n_iter.clip(max=2**31 - 1).astype(np.int32)
            self.n_iter_ = int(steps[0]) if model.labels is None and not model.targets else steps
            self.fit_status_ = int(not model.certificate.converged.all())

    @cached_property
    def support_vectors_(self) -> Any:
        """In float64, as scikit-learn's are. The model keeps float32 rows as they are, so this may make a copy."""
        model = self._fitted_model()
        return np.zeros((0, 0)) if model.kernel.kind.is_given else model.vectors.astype(np.float64, copy=False)

    @property
    def coef_(self) -> Any:
        """With the linear kernel, the weights of the features: one row for each binary problem."""
        model = self._fitted_model()
        if not model.kernel.kind.has_features:
            raise AttributeError("coef_ is only available when using a linear kernel")
        weights = model.linear_weights() * (-1 if len(model.n_support) == 2 else 1)
        weights = type(model.vectors)(weights) if sp.issparse(weights) else weights
        (weights.data if sp.issparse(weights) else weights).flags.writeable = False  # it is derived
        return weights

    def _map_on_host(self, X: Any, finish: Callable[[Array], Array]) -> Array:
        if self._slot.known is not None:
            return np.concatenate([finish(tile) for tile in self._slot.known(X)])
        if callable(self.kernel):
            return self._map_through_callable(_indexable(X), finish)
        return super()._map_on_host(X, finish)

    def _rows_to_predict(self, X: Any) -> Matrix:
        """LIBSVM's files do not say how many features there were, only which ones the vectors use."""
        is_wider = self._open_width and len(shape := inputs.shape_of(X)) == 2 and shape[1] > self._model.n_features
        return inputs.as_matrix(X) if is_wider else super()._rows_to_predict(X)

    def _map_through_callable(self, X: Any, finish: Callable[[Array], Array]) -> Array:
        count = len(self._model.support)
        predictor = self._predictor(replace(self._model, support=np.arange(count), n_features=count))
        step = max(1, _CALLABLE_TILE_ENTRIES // max(1, count))
        parts = []
        for first in range(0, length_of(X), step):
            tile = rows_at(X, slice(first, first + step))
            entries = self._called_kernel(tile, self._callable_support) if count else np.zeros((length_of(tile), 0))
            parts.append(predictor.map(HostMatrix(entries, sparse=False), finish, self.n_jobs))
        return np.concatenate(parts)


def is_ours(estimator: Any) -> bool:
    """Whether it is an exact SVM of one target whose fits can be shared. A subclass may fit in its own way."""
    is_exact = isinstance(estimator, ExactEstimator) and type(estimator).__module__ == "gpusvm"
    return is_exact and not np.ndim(getattr(estimator, "quantile", 0))


def _indexable(X: Any) -> Any:
    """A callable kernel gets the caller's own objects, which need not be numbers."""
    return X.tocsr() if sp.issparse(X) else inputs.on_host(X)


def _items(X: Any, rows: Array) -> Any:
    return [X[row] for row in rows.tolist()] if isinstance(X, list | tuple) else rows_at(X, rows)


def length_of(X: Any) -> int:
    return inputs.shape_of(X)[0] if hasattr(X, "shape") or inputs.is_on_device(X) else len(X)
