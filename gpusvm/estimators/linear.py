"""LinearSVC, LinearSVR, LowRankSVC and LowRankSVR."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from gpusvm.data.kernel_function import KERNEL_NAMES
from gpusvm.estimators.base import Classifier, KernelEstimator, ModelEstimator, Regressor
from gpusvm.linear.batch import train_linear, train_low_rank
from gpusvm.linear.problem import LinearSettings
from gpusvm.model import Model, outputs
from gpusvm.runtime.naming import public
from gpusvm.runtime.threads import team_of
from gpusvm.training.settings import one_of, require
from gpusvm.training.train import Fit

_MOST_DENSE_WEIGHTS = 1 << 27


class OneVsRest(Classifier):
    def decision_function(self, X: Any) -> Any:
        """For two classes one value, positive for the second; else one for each class."""
        return self._map(X, lambda decisions: decisions[:, 0] if decisions.shape[1] == 1 else decisions)

    def predict(self, X: Any) -> Any:
        return self._map(X, lambda decisions: outputs.predictions(self._model, decisions))


@dataclass(kw_only=True, repr=False, eq=False)
class ApproximateEstimator(ModelEstimator):
    fit_intercept: bool = True
    intercept_scaling: float = 1

    def _linear_settings(self, **own: Any) -> LinearSettings:
        require("kernel", getattr(self, "kernel", "linear"), one_of(KERNEL_NAMES[:4]))
        form = "c_svc" if isinstance(self, Classifier) else "epsilon_svr"
        return self._settings(
            LinearSettings, form=form, kernel=getattr(self, "kernel", "linear"), seed=self._seed(), **own
        )

    def _publish(self, model: Model) -> None:
        self.intercept_ = model.intercepts
        if model.certificate is not None:
            self.n_iter_ = int(model.certificate.n_iter.max())

    @property
    def coef_(self) -> Any:
        """With the linear kernel, the weights of the features. They are sparse only if there are vastly many."""
        model = self._fitted_model()
        if model.kernel.name != "linear":
            raise AttributeError("coef_ is only available when using a linear kernel")
        weights = model.linear_weights()
        if sp.issparse(weights) and weights.shape[0] * weights.shape[1] > _MOST_DENSE_WEIGHTS:
            return weights
        weights = weights.toarray() if sp.issparse(weights) else weights
        weights.flags.writeable = False  # it is derived
        return weights[0] if model.labels is None else weights


@dataclass(kw_only=True, repr=False, eq=False)
class _BatchEstimator(ApproximateEstimator):
    C: float = 1.0
    tol: float = 1e-4
    max_iter: int = 1000
    loss: str

    _train: ClassVar[Callable[..., Fit]]

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        plain = "hinge" if isinstance(self, Classifier) else "epsilon_insensitive"
        require("loss", self.loss, one_of((plain, f"squared_{plain}")))
        require("penalty", getattr(self, "penalty", "l2"), one_of(("l2",)))
        require("multi_class", getattr(self, "multi_class", "ovr"), one_of(("ovr",)))
        settings = self._linear_settings(squared=self.loss != plain)
        with self._all_or_nothing(), team_of(settings.n_jobs):
            data = self._training_matrix(X)
            examples = self._unweighted_examples(y, sample_weight, data.shape[0])
            class_weights = (
                None if examples.labels is None else self._weigh_classes(examples.labels, examples.y, examples.weights)
            )
            fit = type(self)._train(data, examples, class_weights, settings)
        self._adopt(*fit)
        return self


@public
@dataclass(kw_only=True, repr=False, eq=False)
class LinearSVC(OneVsRest, _BatchEstimator):
    """A linear SVM with the L2 penalty, one class against the rest: `sklearn.svm.LinearSVC`, on all cores.

    `objective_` is the primal objective, and `duality_gap_` bounds its distance from the minimum.
    """

    penalty: str = "l2"
    loss: str = "squared_hinge"
    dual: bool | str = "auto"
    multi_class: str = "ovr"
    class_weight: dict[Any, float] | str | None = None

    _train = train_linear


@public
@dataclass(kw_only=True, repr=False, eq=False)
class LinearSVR(Regressor, _BatchEstimator):
    """Linear support vector regression: `sklearn.svm.LinearSVR`, with the duality gap."""

    epsilon: float = 0.0
    loss: str = "epsilon_insensitive"
    dual: bool | str = "auto"

    _train = train_linear


@dataclass(kw_only=True, repr=False, eq=False)
class _LowRank(_BatchEstimator, KernelEstimator):
    n_components: int = 1000

    _train = train_low_rank

    def _publish(self, model: Model) -> None:
        super()._publish(model)
        self.components_, self.component_indices_ = model.vectors, model.support.astype(np.int64)
        self.dual_coef_ = model.coef


@public
@dataclass(kw_only=True, repr=False, eq=False)
class LowRankSVC(OneVsRest, _LowRank):
    """An approximate kernel SVM: a linear one on the Nyström map of `n_components` random landmarks.

    The mapped data is kept if it fits `cache_size`; otherwise the squared loss does without it.
    """

    loss: str = "squared_hinge"
    class_weight: dict[Any, float] | str | None = None


@public
@dataclass(kw_only=True, repr=False, eq=False)
class LowRankSVR(Regressor, _LowRank):
    """Approximate kernel regression, in the manner of `LowRankSVC`."""

    epsilon: float = 0.1
    loss: str = "squared_epsilon_insensitive"
