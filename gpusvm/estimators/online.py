"""OnlineSVC."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpusvm.backends.inputs import on_host
from gpusvm.data import inputs
from gpusvm.data.matrix import Matrix
from gpusvm.estimators.base import KernelEstimator
from gpusvm.estimators.documentation import documented
from gpusvm.estimators.linear import ApproximateEstimator, OneVsRest
from gpusvm.linear.online import train_online
from gpusvm.linear.pegasos import Pegasos
from gpusvm.model import Model
from gpusvm.runtime.naming import public
from gpusvm.training.settings import COUNT, POSITIVE, SWITCH, Examples, require


@public
@documented
@dataclass(kw_only=True, repr=False, eq=False)
class OnlineSVC(OneVsRest, ApproximateEstimator, KernelEstimator):
    """An SVM that learns from a stream by averaged Pegasos steps, in constant memory.

    It minimises alpha/2·‖w‖² plus the mean hinge loss, so alpha = 1/(C·rows). With a kernel function other
    than "linear" it learns on the Nyström map of `n_components` landmarks, drawn from the first rows it sees.

    Attributes: classes_ class_weight_ coef_ intercept_ n_iter_ t_

    Examples
    --------
    >>> import gpusvm, numpy as np
    >>> model, random = gpusvm.OnlineSVC(random_state=0), np.random.default_rng(0)
    >>> for X in random.normal(size=(10, 500, 2)):
    ...     model = model.partial_fit(X, X[:, 0] > 0, classes=[False, True])
    >>> model.predict([[-1, 0], [1, 0]]).tolist()
    [False, True]
    """

    kernel: str | Callable[[Any, Any], Any] = "linear"
    alpha: float = 1e-4
    n_components: int = 1000
    max_iter: int = 5
    shuffle: bool = True
    class_weight: dict[Any, float] | str | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Start afresh, and make `max_iter` passes."""
        require("max_iter", self.max_iter, COUNT)
        with self._all_or_nothing():
            data = self._training_matrix(X)
            self._learn(None, data, self._examples(y, sample_weight, data.shape[0]), is_whole=True)
        return self

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """One pass over these rows. The first call must name all `classes` that the stream will hold."""
        model = self._fitted_model() if self.__sklearn_is_fitted__() else None
        if model is not None and model.state is None:
            raise ValueError("partial_fit cannot go on from an assigned coef_ or intercept_: call fit")
        if model is None and classes is None:
            raise ValueError("classes must be passed on the first call to partial_fit")
        labels = self.classes_ if classes is None else self._encoded_labels(np.ravel(classes))[0]
        if model is not None and not np.array_equal(labels, self.classes_):
            raise ValueError(f"classes={classes!r} is not the same as on the first call: {self.classes_!r}")
        if isinstance(self.class_weight, str):
            raise ValueError("partial_fit cannot balance classes that are yet to come: give class_weight as a dict")
        with self._all_or_nothing():
            data = self._training_matrix(X, reset=model is None)
            targets = self._checked_targets(y, data.shape[0])
            if not (known := np.isin(targets, labels)).all():
                raise ValueError(
                    f"the label {targets[known.argmin()]!r} at row {known.argmin()} is not among the classes"
                )
            codes = (order := labels.argsort())[labels.searchsorted(targets, sorter=order)]
            weights = inputs.sample_weights(on_host(sample_weight), len(targets))
            by_class = self._weigh_classes(labels, np.arange(len(labels)))
            self._learn(model, data, Examples(codes, weights * by_class[codes], labels), is_whole=False)
        return self

    def _learn(self, model: Model | None, data: Matrix, examples: Examples, is_whole: bool) -> None:
        require("alpha", self.alpha, POSITIVE)
        require("shuffle", self.shuffle, SWITCH)
        settings = self._linear_settings()
        chunk = data, examples
        start = chunk if model is None else Pegasos.resume(model)
        passes = self.max_iter if is_whole else 1
        whole = chunk if is_whole else None
        fit = train_online(start, lambda: [chunk], passes, float(self.alpha), settings, self.shuffle, whole)
        self._adopt(*fit)

    def _publish(self, model: Model) -> None:
        super()._publish(model)
        if model.state is not None:  # weights that were assigned have none
            learner = Pegasos.resume(model)
            self.t_ = learner.steps
            self.n_iter_ = learner.passes
