"""The SVM inside pipelines, searches and wrappers, and the steps before it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputClassifier, MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from gpusvm.estimators.wrappers.shared import ManyTargets
from gpusvm.model import Model, targets
from gpusvm.private_names import is_search
from gpusvm.runtime.forks import cached_property

Step = tuple[str, Any]


@dataclass
class Unwrapped:
    front: list[Step]  # with nested pipelines laid end to end
    name: str  # of the last step
    last: Any

    @cached_property
    def svm(self) -> Any:
        """The one estimator that decides. For a wrapper of ours it holds all the targets."""
        return self.last._as_one() if isinstance(self.last, ManyTargets) and self.last._is_ours else self.last

    @property
    def model(self) -> Model:
        """That estimator's model. Classes that are each against the rest are one target in it."""
        model = self.svm._fitted_model()
        has_classes = isinstance(self.last, OneVsRestClassifier) and not self.last.multilabel_
        return targets.as_one_vs_rest(model, self.last.classes_) if has_classes else model

    @property
    def branches(self) -> Sequence[Any]:
        """If the last step is a wrapper whose targets were fitted one by one, their estimators. Those take its rows."""
        if isinstance(self.last, ManyTargets) and self.last._is_ours:
            return self.last._apart
        if not isinstance(self.last, OneVsRestClassifier | MultiOutputClassifier | MultiOutputRegressor):
            return []
        check_is_fitted(self.last)
        return self.last.estimators_

    def require_one_model(self, advice: str) -> None:
        if self.svm is self.last and self.branches:
            name = type(self.last).__name__
            raise TypeError(f"this {name} has a separate estimator for each target, and no one model: {advice}")

    @property
    def transformers(self) -> list[Step]:
        """The steps that a prediction goes through."""
        return [(name, step) for name, step in self.front if transforms(step)]

    def transform(self, X: Any) -> Any:
        for _, step in self.transformers:
            X = step.transform(spared(X, step))
        return X


def unwrapped(model: Any) -> Unwrapped:
    *front, (name, last) = _steps("", model)
    return Unwrapped(front, name, last)


def _steps(name: str, model: Any) -> Iterator[Step]:
    model = chosen(model)
    if isinstance(model, FrozenEstimator):
        yield from _steps(name, model.estimator)
    elif isinstance(model, Pipeline):
        for step in model.steps:
            yield from _steps(*step)
    else:
        if isinstance(model, ManyTargets) and model._is_ours and model._front is not None:
            yield from _steps("", model._front)
        yield name or type(model).__name__.lower(), model


def chosen(model: Any) -> Any:
    """A search's best estimator; anything else as it is."""
    if not is_search(model):
        return model
    check_is_fitted(model)
    if not hasattr(model, "best_estimator_"):
        raise ValueError("this search has no best estimator, since it was fitted with refit=False")
    return chosen(model.best_estimator_)


def resamples(step: Any) -> bool:
    """A sampler, such as imbalanced-learn's, acts only in a fit."""
    return hasattr(step, "fit_resample")


def transforms(step: Any) -> bool:
    return not (step is None or isinstance(step, str) or resamples(step))


def spared(X: Any, step: Any) -> Any:
    """A copy of the caller's rows, if the step would change them in place."""
    return X if getattr(step, "copy", True) else deepcopy(X)
