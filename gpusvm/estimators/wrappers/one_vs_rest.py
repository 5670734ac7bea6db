"""OneVsRestClassifier."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn import multiclass
from sklearn.preprocessing import LabelBinarizer
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from gpusvm.backends import inputs
from gpusvm.data.inputs import missing_in, sample_weights
from gpusvm.estimators.base import Classifier
from gpusvm.estimators.exact import ExactEstimator
from gpusvm.estimators.wrappers.shared import ManyTargets, columns_of, offers, without_gaps
from gpusvm.model import outputs, targets
from gpusvm.model.fitted import Target
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.caller import warn_caller
from gpusvm.runtime.naming import public
from gpusvm.training.diagnosis import require_room
from gpusvm.training.settings import Examples
from gpusvm.training.targets import MISSING


@public
class OneVsRestClassifier(ManyTargets, multiclass.OneVsRestClassifier):
    """A binary SVM for each class or tag, in place of scikit-learn's class of this name.

    Around `SVC` or `NuSVC`, alone or behind steps that do not read y, all the binary problems share one kernel matrix
    and one set of support vectors. Any other estimator is handed to scikit-learn.

    Parameters
    ----------
    estimator : estimator
        The binary classifier.
    n_jobs, verbose : int
        As in scikit-learn, for an estimator that is handed to it. A shared fit follows the estimator's own.

    Attributes
    ----------
    classes_, n_classes_, multilabel_, label_binarizer_, estimators_, n_features_in_, feature_names_in_
        As in scikit-learn.
    converged_, status_, objective_, kkt_violation_, duality_gap_ : array of shape (problems,)
        The certificate of a shared fit, for each class or tag.

    Examples
    --------
    >>> import gpusvm, numpy as np
    >>> tags = [[1, 0], [1, np.nan], [0, 1], [0, 1]]  # NaN was not measured
    >>> model = gpusvm.OneVsRestClassifier(gpusvm.SVC(C=10)).fit([[0], [1], [5], [6]], tags)
    >>> model.predict([[0.5], [5.5]]).tolist(), model.converged_.tolist()
    ([[1, 0], [0, 1]], [True, True])
    """

    def fit(self, X: Any, y: Any, **fit_params: Any) -> Self:
        """y has a class for each row, or a column of 0 and 1, or −1 and 1, for each tag, with NaN for "not measured".

        A shared fit also takes `sample_weight`.
        """
        if self._can_share({name: value for name, value in fit_params.items() if name != "sample_weight"}):
            return self._fit_shared(X, y, fit_params.get("sample_weight"))
        return super().fit(X, y, **fit_params)

    def _examples(self, shared: ExactEstimator, y: Any, sample_weight: Any, n_rows: int) -> Examples:
        weights = sample_weights(inputs.on_host(sample_weight), n_rows)
        y = y if sp.issparse(y) or y is None or hasattr(y, "columns") else np.asarray(inputs.on_host(y))
        names: list[str] = []
        is_missing: Any = False
        if sp.issparse(y):
            require_room(y.shape[1], n_rows)
        elif np.ndim(y) == 2 and y.shape[1] > 1:
            lines, names = columns_of(y, n_rows)
            is_missing = missing_in(lines)
            y = without_gaps(lines, is_missing).T
        else:
            y = shared._checked_targets(y, n_rows)
            require_room(len(shared._encoded_labels(y)[0]), n_rows)
        self.label_binarizer_ = LabelBinarizer(sparse_output=True)
        columns = columns_of(self.label_binarizer_.fit_transform(y), n_rows)[0]
        self.classes_ = self.label_binarizer_.classes_
        names = names or [str(label) for label in self.classes_[-len(columns) :]]
        coding = self._tag_coding = _coding(columns)
        codes = np.where(is_missing, np.int8(MISSING), columns == coding[1])
        for tag in np.flatnonzero((codes == 0).any(axis=1) != (codes == 1).any(axis=1)):
            which = names[tag] if codes[tag].max() else f"not {names[tag]}"
            warn_caller(f"Label {which} is present in all training examples.")
        return self._of_classes(
            shared, codes, weights, [Target(name, targets.TAG) for name in names], [coding] * len(names)
        )

    def predict(self, X: Any) -> Any:
        """The class with the largest decision value, or a matrix of the tags whose decision values are positive."""
        if not self._is_shared:
            return super().predict(X)
        if not self.multilabel_:
            return self._map(
                X, lambda model, values: outputs.predictions(targets.as_one_vs_rest(model, self.classes_), values)
            )
        tags = self._map(X, targets.predictions)
        return sp.csr_matrix(inputs.on_host(tags)) if self.label_binarizer_.sparse_input_ else tags

    @available_if(offers("decision_function"))
    def decision_function(self, X: Any) -> Any:
        """A column for each class or tag; for two classes, one value that is positive for the second."""
        if not self._is_shared:
            return super().decision_function(X)
        return self._map(X, lambda _, values: values[:, 0] if values.shape[1] == 1 else values)

    @available_if(offers("predict_proba"))
    def predict_proba(self, X: Any) -> Any:
        """Each tag's probability, or each class's, which then sum to 1."""
        if not self._is_shared:
            return super().predict_proba(X)
        self._shared._calibrated_model()
        if self.multilabel_:
            return self._map(X, outputs.sigmoids)
        return self._map(
            X, lambda model, values: outputs.probabilities(targets.as_one_vs_rest(model, self.classes_), values)
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the rows whose class is right, or all of whose measured tags are."""
        check_is_fitted(self)
        if not self.multilabel_:
            return Classifier.score(self, X, y, sample_weight)
        lines, predicted = self._beside_predictions(X, y)
        is_missing = missing_in(lines)
        lines = without_gaps(lines, is_missing)
        coding = _coding(lines) if lines.min() < lines.max() else getattr(self, "_tag_coding", _coding(lines))
        return self._exact_matches(lines == coding[1], predicted, is_missing, sample_weight)


def _coding(tags: Array) -> Array:
    """The values for absent and present. As in scikit-learn's binary fits, the greater of two is the positive one."""
    low, high = int(tags.min()), int(tags.max())
    if low < high:
        return np.array([low, high])
    return np.array([0, high] if high > 0 else [low, 1])
