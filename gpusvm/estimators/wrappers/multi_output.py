"""MultiOutputClassifier and MultiOutputRegressor."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
from sklearn import multioutput
from sklearn.metrics import r2_score
from sklearn.utils.metaestimators import available_if

from gpusvm.backends import inputs
from gpusvm.data.inputs import missing_in, require_class_count, sample_weights
from gpusvm.estimators.base import require_discrete
from gpusvm.estimators.exact import ExactEstimator
from gpusvm.estimators.wrappers.shared import ManyTargets, columns_of, last_step, offers
from gpusvm.model import targets
from gpusvm.model.fitted import Target
from gpusvm.runtime.naming import public
from gpusvm.training.settings import Examples
from gpusvm.training.targets import MISSING, of_numbers


@public
class MultiOutputClassifier(ManyTargets, multioutput.MultiOutputClassifier):
    """A classifier for each column of y, in place of scikit-learn's class of this name.

    Around `SVC` or `NuSVC` the columns share one fit, as in `OneVsRestClassifier`. Each may have any number of classes,
    and NaN or None where it was not measured.

    Parameters
    ----------
    estimator : estimator
        The classifier.
    n_jobs : int, default=None
        As in scikit-learn, for an estimator that is handed to it.

    Attributes
    ----------
    classes_, estimators_, n_features_in_, feature_names_in_
        As in scikit-learn.
    converged_, status_, objective_, kkt_violation_, duality_gap_ : array of shape (problems,)
        The certificate of a shared fit, for each pair of classes of each target.

    Examples
    --------
    >>> import gpusvm
    >>> y = [["red", "small"], ["green", "small"], ["blue", "large"]]
    >>> gpusvm.MultiOutputClassifier(gpusvm.SVC(C=10)).fit([[0], [1], [2]], y).predict([[2]]).tolist()
    [['blue', 'large']]
    """

    def fit(self, X: Any, Y: Any = None, sample_weight: Any = None, **fit_params: Any) -> Self:
        """Y has a column for each target."""
        Y = fit_params.pop("y", Y)
        if self._can_share(fit_params) and not last_step(self.estimator).break_ties:
            return self._fit_shared(X, Y, sample_weight)
        return super().fit(X, Y, sample_weight, **fit_params)

    def _examples(self, shared: ExactEstimator, y: Any, sample_weight: Any, n_rows: int) -> Examples:
        lines, names = columns_of(y, n_rows)
        codes = np.full(lines.shape, MISSING)
        self.classes_ = []
        for name, line, own in zip(names, lines, codes, strict=True):
            is_measured = ~missing_in(line)
            labels, own[is_measured] = np.unique(line[is_measured], return_inverse=True)
            require_discrete(np.array(labels.tolist()))  # a column with None holds its numbers as objects
            if len(labels) < 2:
                raise ValueError(f"The number of classes has to be greater than one; target {name} has {len(labels)}")
            require_class_count(len(labels))
            self.classes_.append(labels)
        named = [Target(name, tuple(labels.tolist())) for name, labels in zip(names, self.classes_, strict=True)]
        return self._of_classes(
            shared, codes, sample_weights(inputs.on_host(sample_weight), n_rows), named, self.classes_
        )

    def predict(self, X: Any) -> Any:
        """A column of labels for each target."""
        if not self._is_ours:
            return super().predict(X)
        dtypes = [labels.dtype for labels in self.classes_]
        is_mixed = len({dtype.kind for dtype in dtypes}) > 1  # as those of a table on the command line may be
        dtype = object if is_mixed else np.result_type(*dtypes)
        if self._is_shared:
            return self._map(X, partial(targets.predictions, dtype=dtype))
        rows = X if self._front is None else self._front.transform(X)
        return np.stack([inputs.on_host(each.predict(rows)).astype(dtype) for each in self._apart], axis=1)

    @available_if(offers("predict_proba"))
    def predict_proba(self, X: Any) -> Any:
        """For each target, the probabilities of its classes."""
        if not self._is_shared:
            return super().predict_proba(X)
        self._shared._calibrated_model()
        table = self._map(X, targets.probabilities)
        stops = np.cumsum([len(labels) for labels in self.classes_]).tolist()
        return [table[:, stop - len(labels) : stop] for stop, labels in zip(stops, self.classes_, strict=True)]

    def score(self, X: Any, y: Any) -> float:
        """The share of the rows in which every measured target is right."""
        lines, predicted = self._beside_predictions(X, y)
        return self._exact_matches(lines, predicted, missing_in(lines))


@public
class MultiOutputRegressor(ManyTargets, multioutput.MultiOutputRegressor):
    """A regressor for each column of y, in place of scikit-learn's class of this name.

    Around `SVR`, `NuSVR` or `QuantileSVR` the columns share one fit, as in `OneVsRestClassifier`. Each may hold NaN
    where it was not measured.

    Parameters
    ----------
    estimator : estimator
        The regressor.
    n_jobs : int, default=None
        As in scikit-learn, for an estimator that is handed to it.

    Attributes
    ----------
    estimators_, n_features_in_, feature_names_in_
        As in scikit-learn.
    converged_, status_, objective_, kkt_violation_, duality_gap_ : array of shape (targets,)
        The certificate of a shared fit.

    Examples
    --------
    >>> import gpusvm, numpy as np
    >>> X = np.linspace(0, 6, 200)[:, None]
    >>> model = gpusvm.MultiOutputRegressor(gpusvm.SVR(C=10, epsilon=0.01)).fit(X, np.c_[np.sin(X), 2 * np.cos(X)])
    >>> model.predict([[np.pi / 4]]).round(1)
    array([[0.7, 1.4]])
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **fit_params: Any) -> Self:
        """y has a column for each target."""
        if self._can_share(fit_params):
            return self._fit_shared(X, y, sample_weight)
        return super().fit(X, y, sample_weight, **fit_params)

    def _examples(self, shared: ExactEstimator, y: Any, sample_weight: Any, n_rows: int) -> Examples:
        lines, names = columns_of(y, n_rows)
        numbers = np.where(missing_in(lines), np.nan, lines).astype(np.float64)
        return of_numbers(numbers, sample_weights(inputs.on_host(sample_weight), n_rows), names)

    def predict(self, X: Any) -> Any:
        """A column for each target."""
        return self._map(X, targets.predictions) if self._is_shared else super().predict(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean of the targets' R², each on its measured rows."""
        lines, predicted = self._beside_predictions(X, y)
        weights = sample_weights(inputs.on_host(sample_weight), lines.shape[1])
        measured = [each for each in zip(lines, predicted, ~missing_in(lines), strict=True) if each[2].any()]
        if not measured:
            raise ValueError("y has no measured target to score")
        return float(np.mean([r2_score(a[rows], b[rows], sample_weight=weights[rows]) for a, b, rows in measured]))
