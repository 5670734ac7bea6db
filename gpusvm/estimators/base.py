"""What every estimator shares: input checks, the fitted model, and the way to its predictions."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d, validate_data

from gpusvm.backends import inputs
from gpusvm.data.inputs import NARROW, missing_in, require_class_count, require_finite, sample_weights
from gpusvm.data.kernel_function import kind_named
from gpusvm.data.matrix import Matrix
from gpusvm.estimators.converged import Converged
from gpusvm.files import model_file
from gpusvm.model import Model
from gpusvm.model.predictor import Predictor
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.caller import warn_caller
from gpusvm.runtime.outcome import status_names
from gpusvm.solver.monitor import Listener
from gpusvm.training.settings import Examples, Settings

Kind = TypeVar("Kind", bound=Settings)

_NOT_PICKLED = "_model", "_slot", "support_vectors_"


class _PredictorSlot:
    """Keeps the support vectors on the backend between predictions. Released pickles name this class."""

    def __init__(self, unpickled: bool = False) -> None:
        self.unpickled = unpickled
        self.predictor: Predictor | None = None
        self.known: Callable[[Array], Iterable[Array]] | None = None  # a search's decision values, by row numbers
        self.dense_weights: Array | None = None  # of a linear model, to tell whether coef_ was edited
        self.key: tuple[Any, ...] = ()

    def predictor_for(self, model: Model, device: str | int | None, max_device_memory: float | None) -> Predictor:
        key = (device, max_device_memory, os.getpid())
        if self.predictor is None or self.predictor.model is not model or self.key != key:
            try:
                predictor = Predictor(model, device, max_device_memory)
            except (RuntimeError, ValueError) as error:
                if not self.unpickled:
                    raise
                warn_caller(f"predicting on the CPU: {error}", RuntimeWarning)
                predictor = Predictor(model, "cpu")
            self.predictor = predictor
            self.key = key
        return self.predictor


@dataclass(kw_only=True, repr=False, eq=False)
class ModelEstimator(BaseEstimator):
    """Parameters are dataclass fields, so that each is declared once for all the classes that have it."""

    verbose: bool | int = False
    random_state: Any = None
    n_jobs: int | None = None
    max_time: float | None = None
    callback: Listener | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        """The attributes, with the model as the header and the arrays of a model file."""
        stored = {"_stored": model_file.as_plain_data(self._fitted_model())} if self.__sklearn_is_fitted__() else {}
        state = {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED}
        return state | stored | ({"converged_": np.asarray(self.converged_)} if "converged_" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "converged_" in state:
            self.converged_ = state["converged_"].view(Converged)
        if "_stored" in state:
            self._model = model_file.from_plain_data(*self.__dict__.pop("_stored"))
            self._slot = _PredictorSlot(True)

    @property
    def status_(self) -> Array:
        """For each binary problem, why the work on it ended."""
        certificate = self._fitted_model().certificate
        if certificate is None:
            raise AttributeError(f"this {type(self).__name__} has no certificate, and so no status_")
        return status_names(certificate.status)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """A fit that fails leaves the estimator as it was."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _settings(self, kind: type[Kind], **overrides: Any) -> Kind:
        parameters = {name: value for name, value in vars(self).items() if name in kind.__dataclass_fields__}
        return kind(**(parameters | overrides))

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _matrix(self, X: Any, reset: bool, measure: bool = False) -> Matrix:
        """Make a `Matrix` of X, after scikit-learn has checked its type and the number and names of its columns."""
        if isinstance(X, Matrix) or inputs.is_on_device(X):
            X = inputs.as_matrix(X)
            validate_data(self, sp.coo_array(X.shape), reset=reset, skip_check_array=True)
            return X
        # Where X is multiplied by weights, float32 rows would make the products float32.
        kind = kind_named(getattr(self, "kernel", None))
        keeps_narrow = kind is not None and not (kind.has_features or kind.is_given)
        is_plain_type = type(X) in (np.ndarray, sp.csr_matrix, sp.csr_array)
        plain = is_plain_type and X.ndim == 2 and all(X.shape) and X.dtype.char in "df"
        if plain and not hasattr(self, "feature_names_in_") and (reset or X.shape[1] == self._model.n_features):
            self.n_features_in_ = X.shape[1]  # scikit-learn's checks take longer than a small fit's rounds
        else:
            kept = np.float64, np.float32, *NARROW * (keeps_narrow and not hasattr(X, "dtypes"))
            X = validate_data(self, X, reset=reset, accept_sparse="csr", dtype=kept, ensure_all_finite=False)
        return inputs.as_matrix(X, measure, keeps_narrow)

    def _training_matrix(self, X: Any, reset: bool = True) -> Matrix:
        return self._matrix(X, reset)

    def _examples(self, y: Any, sample_weight: Any, n_rows: int) -> Examples:
        examples = self._unweighted_examples(y, sample_weight, n_rows)
        return self._with_class_weights(examples, examples.y)

    def _with_class_weights(self, examples: Examples, codes: Array) -> Examples:
        """Balanced weights count the classes in `codes`."""
        if examples.labels is None:
            return examples
        return replace(examples, weights=examples.weights * self._weigh_classes(examples.labels, codes)[examples.y])

    def _unweighted_examples(self, y: Any, sample_weight: Any, n_rows: int) -> Examples:
        """Check y and the sample weights. The class weights are not applied yet."""
        weights = sample_weights(inputs.on_host(sample_weight), n_rows)
        feature_name = self._feature_namer()
        if not is_classifier(self):
            targets = self._checked_targets(y, n_rows).astype(np.float64)
            require_finite(targets, "y")
            return Examples(targets, weights, None, feature_name)
        labels, codes = self._encoded_labels(self._checked_targets(y, n_rows))
        return Examples(codes, weights, labels, feature_name)

    def _feature_namer(self) -> Callable[[int], str]:
        names = getattr(self, "feature_names_in_", None)
        return str if names is None else lambda column: repr(names[column])

    def _checked_targets(self, y: Any, n_rows: int) -> Array:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        y = inputs.on_host(y)
        y = y if type(y) is np.ndarray and y.ndim == 1 and y.dtype.kind != "c" else column_or_1d(y, warn=True)
        if len(y) != n_rows:
            raise ValueError(f"Found input variables with inconsistent numbers of samples: X has {n_rows}, y {len(y)}")
        return y

    def _encoded_labels(self, y: Array) -> tuple[Array, Array]:
        if y.dtype.kind == "f":
            require_finite(y, "y")
        if y.dtype.kind == "O" and (missing := missing_in(y)).any():
            raise ValueError(f"Input y contains NaN or None at row {missing.argmax()} (counted from 0)")
        require_discrete(y)
        labels, codes = np.unique(y, return_inverse=True)
        require_class_count(len(labels))
        return labels, codes

    def _weigh_classes(self, labels: Array, codes: Array, row_weights: Array | None = None) -> Array:
        wanted = getattr(self, "class_weight", None)
        if wanted is None:
            weights = np.ones(len(labels))
        elif isinstance(wanted, str) and wanted == "balanced":
            totals = np.bincount(codes, row_weights, len(labels))
            weights = totals.mean() / np.where(totals > 0, totals, np.inf)
        elif isinstance(wanted, Mapping):  # scikit-learn's function would take the label "0" for a number
            unnamed = [label for label in labels if label not in wanted]
            if unnamed and len(labels) - len(unnamed) < len(wanted):
                raise ValueError(f"The classes, {np.array(unnamed).tolist()}, are not in class_weight")
            weights = np.array([wanted.get(label, 1) for label in labels], np.float64)
        else:
            raise ValueError(
                f"The 'class_weight' parameter must be 'balanced', a dict or None. Got {wanted!r} instead."
            )
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError(f"class_weight must be finite and not negative, but it is {wanted!r}")
        self.class_weight_ = weights
        return weights

    def _adopt(self, model: Model, warning: str | None = None) -> None:
        """Become the fitted estimator of this model."""
        self._model = model
        self._slot = _PredictorSlot()
        if model.labels is not None:
            self.classes_ = model.labels
        if model.certificate is not None:
            self.converged_ = model.certificate.converged.view(Converged)
            self.objective_ = model.certificate.objective
            self.kkt_violation_ = model.certificate.kkt_violation
            self.duality_gap_ = model.certificate.duality_gap
        self._publish(model)
        if warning is not None:
            self._did_not_converge(warning)

    def _did_not_converge(self, warning: str) -> None:
        warn_caller(warning, ConvergenceWarning)

    def _restore(self, model: Model, open_width: bool) -> None:
        """Adopt a model that was not fitted here."""
        self.n_features_in_ = model.n_features
        self._adopt(model)

    def _publish(self, model: Model) -> None:
        """Set the class's own fitted attributes."""
        raise NotImplementedError

    def _fitted_model(self) -> Model:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} instance is not fitted yet: call 'fit' first.")
        if self._model.labels is not None and self.classes_ is not self._model.labels:  # they were renamed
            if np.shape(self.classes_) != self._model.labels.shape:
                raise ValueError(f"classes_ must hold {len(self._model.labels)} labels, but it is {self.classes_!r}")
            self.classes_ = np.asarray(self.classes_)
            self._model = replace(self._model, labels=self.classes_)
        return self._model

    def _model_for(self, X: Any) -> Model:
        """The fitted model, as far as it bears on these rows."""
        return self._fitted_model()

    def _predictor(self, model: Model) -> Predictor:
        return self._slot.predictor_for(model, getattr(self, "device", "cpu"), getattr(self, "max_device_memory", None))

    def _map(self, X: Any, finish: Callable[[Array], Array]) -> Any:
        """Apply `finish` to X's decision values. Numbers go back to the device that X came from."""
        self._model_for(X)
        result = self._map_on_host(X, finish)
        if result.dtype.kind not in "fiub" or not inputs.is_on_device(X):
            return result
        from gpusvm.backends.cuda.device_matrix import to_device_of

        return to_device_of(X, result)

    def _map_on_host(self, X: Any, finish: Callable[[Array], Array]) -> Array:
        rows = self._rows_to_predict(X)
        return self._predictor(self._model.widened(rows.shape[1])).map(rows, finish, self.n_jobs)

    def _rows_to_predict(self, X: Any) -> Matrix:
        return self._matrix(X, reset=False)


@dataclass(kw_only=True, repr=False, eq=False)
class KernelEstimator(ModelEstimator):
    kernel: str | Callable[[Any, Any], Any] = "rbf"
    degree: int = 3
    gamma: float | str = "scale"
    coef0: float = 0.0
    cache_size: float | None = None
    precision: str = "auto"
    device: str | int | None = "auto"
    max_device_memory: float | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        kind = kind_named(self.kernel)
        tags.input_tags.positive_only = kind is not None and not kind.term.takes_any_sign
        return tags


class Classifier(ClassifierMixin):
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of the predictions for X."""
        predicted = self.predict(X)
        is_plain = type(y) is type(predicted) is np.ndarray and (y.shape, y.dtype) == (predicted.shape, predicted.dtype)
        if is_plain and sample_weight is None and set(y.tolist()) <= set(self.classes_.tolist()):
            return np.count_nonzero(y == predicted) / len(y)  # scikit-learn's checks take longer than a small fit
        return _scored(accuracy_score, y, predicted, sample_weight)


class Regressor(RegressorMixin):
    def predict(self, X: Any) -> Any:
        """The predicted target of each row of X."""
        return self._map(X, lambda decisions: decisions[:, 0])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the predictions for X."""
        return _scored(r2_score, y, self.predict(X), sample_weight)


def _scored(metric: Callable[..., float], y: Any, predicted: Any, weights: Any) -> float:
    return metric(inputs.on_host(y), inputs.on_host(predicted), sample_weight=inputs.on_host(weights))


def require_discrete(labels: Array) -> None:
    if labels.dtype.kind not in "iubU":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of many classes, which `require_class_count` judges
            check_classification_targets(labels)
