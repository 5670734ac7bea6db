"""What the wrappers share: when one fit can serve all targets, that fit, and each target's view of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from functools import partial
from operator import is_not
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import sklearn
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from gpusvm.backends import inputs
from gpusvm.data.inputs import sample_weights
from gpusvm.data.matrix import dense
from gpusvm.estimators.exact import ExactEstimator, is_ours, length_of
from gpusvm.model import Model, targets
from gpusvm.model.fitted import Target
from gpusvm.private_names import validate_parameters
from gpusvm.runtime.arrays import Array
from gpusvm.training.settings import Examples
from gpusvm.training.targets import are_fitted_apart, each_target, of_classes

# Steps from these parts of scikit-learn never read y, unless their tags say so. Others may, and so are fitted for each
# target.
_UNSUPERVISED = (
    "preprocessing",
    "decomposition",
    "impute",
    "feature_extraction",
    "kernel_approximation",
    "random_projection",
)


def _ignores_y(step: Any) -> bool:
    if step is None or isinstance(step, str):
        return True
    if type(step) is Pipeline:
        return all(_ignores_y(each) for _, each in step.steps)
    if type(step) is ColumnTransformer:
        return all(_ignores_y(each) for _, each, _ in step.transformers) and _ignores_y(step.remainder)
    package, part, *_ = f"{type(step).__module__}..".split(".")
    return package == "sklearn" and part in _UNSUPERVISED and not get_tags(step).target_tags.required


def last_step(estimator: Any) -> Any:
    return estimator.steps[-1][1] if type(estimator) is Pipeline else estimator


def offers(method: str) -> Callable[[Any], bool]:
    def check(wrapper: Any) -> bool:
        return bool(getattr(vars(wrapper).get("_estimators", [wrapper.estimator])[0], method))

    return check


def _of_each_problem(name: str) -> property:
    def figures(wrapper: ManyTargets) -> Array:
        if not wrapper._is_ours:
            raise AttributeError(f"only a fit by gpusvm has {name}")
        parts = [getattr(each, name) for each in wrapper._apart or [wrapper._shared]]
        return np.concatenate(parts).view(type(parts[0]))

    return property(figures)


class ManyTargets:
    """`_shared` is a fitted copy of the estimator, whose model holds all targets. `_front` is any steps before it.

    Targets of many classes each have a fitted copy in `_apart` instead, and `_shared` is the first of them.
    """

    estimator: Any
    n_jobs: int | None
    _shared: ExactEstimator
    _front: Pipeline | None
    _apart: Sequence[ExactEstimator] = ()
    _names: list[str]  # of those targets

    converged_ = _of_each_problem("converged_")
    status_ = _of_each_problem("status_")
    objective_ = _of_each_problem("objective_")
    kkt_violation_ = _of_each_problem("kkt_violation_")
    duality_gap_ = _of_each_problem("duality_gap_")

    def _can_share(self, fit_params: dict[str, Any]) -> bool:
        last = last_step(self.estimator)
        return (
            is_ours(last)
            and (is_classifier(last) if is_classifier(self) else is_regressor(last))
            and not last._exact_settings().is_hard
            and (last is self.estimator or all(_ignores_y(step) for _, step in self.estimator.steps[:-1]))
            and not (fit_params or sklearn.get_config()["enable_metadata_routing"])
        )

    def _forget(self) -> None:
        for name in ("_shared", "_front", "_apart", "_estimators", "_handed_out"):
            vars(self).pop(name, None)

    def _fit_shared(self, X: Any, y: Any, sample_weight: Any) -> Self:
        validate_parameters(self)
        whole = clone(self.estimator)
        shared = last_step(whole)
        front = whole[:-1] if whole is not shared and len(whole) > 1 else None
        twin = copy(self)  # so that a fit that fails changes nothing
        twin._forget()
        rows = X if front is None else front.fit_transform(X)
        examples = twin._examples(shared, y, sample_weight, length_of(rows))
        if are_fitted_apart(examples.targets, shared._exact_settings()):
            twin._names = [target.name for target in examples.targets]
            twin._apart = [_fitted_alone(shared, rows, each, len(examples.targets)) for each in each_target(examples)]
            for one, factors in zip(twin._apart, twin._class_weights.values(), strict=True):
                one.class_weight_ = np.array(factors)
            twin._adopt(front, twin._apart[0])
        else:
            twin._adopt(front, shared._fit(rows, lambda _: examples))
        self.__dict__ = vars(twin)
        return self

    def _examples(self, shared: ExactEstimator, y: Any, sample_weight: Any, n_rows: int) -> Examples:
        raise NotImplementedError

    def _adopt(self, front: Pipeline | None, shared: ExactEstimator) -> None:
        self._front = front
        self._shared = shared
        for name in ("n_features_in_", "feature_names_in_"):
            vars(self).pop(name, None)
            if hasattr(first := shared if front is None else front, name):
                setattr(self, name, getattr(first, name))

    def _map(self, X: Any, finish: Callable[[Model, Array], Array]) -> Any:
        rows = X if self._front is None else self._front.transform(X)
        return self._shared._map(rows, partial(finish, self._shared._model))

    @property
    def _is_ours(self) -> bool:
        """Whether our fit still stands. Once one of `estimators_` is replaced or refitted, those predict instead."""
        if "_handed_out" in vars(self):
            now = _fitted_parts(self._estimators)
            if len(now) != len(self._handed_out) or any(map(is_not, now, self._handed_out)):
                self.estimators_ = self._estimators
        return "_shared" in vars(self)

    @property
    def _is_shared(self) -> bool:
        check_is_fitted(self)
        return self._is_ours and not self._apart

    def _as_one(self) -> ExactEstimator:
        """An estimator whose model holds all targets."""
        if not self._apart:
            return self._shared
        one = copy(self._shared)
        one._adopt(targets.joined([each._model for each in self._apart], self._names))
        del one.classes_, one.class_weight_
        return one

    def __sklearn_is_fitted__(self) -> bool:
        return "_shared" in vars(self) or "_estimators" in vars(self)

    @property
    def estimators_(self) -> list[Any]:
        """A fitted estimator for each target. Those of a shared fit are made on request, with copies of vectors."""
        if "_estimators" not in vars(self):
            if "_shared" not in vars(self):
                raise AttributeError("estimators_ is only available after a fit")
            svms = [self._estimator_of(*each) for each in targets.spans(self._shared._model)] or list(self._apart)
            self._estimators = list(map(self._behind_front, svms))
            self._handed_out = _fitted_parts(self._estimators)
        return self._estimators

    @estimators_.setter
    def estimators_(self, estimators: list[Any]) -> None:
        self._forget()
        self._estimators = estimators

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_estimators", "_handed_out") if self._is_ours else ()
        state: Any = super().__getstate__()
        return {name: value for name, value in state.items() if name not in derived}

    def _estimator_of(self, target: Target, span: slice) -> Any:
        one: Any = copy(self._shared)
        one._adopt(targets.of_one_target(self._shared._model, target, span))
        one.__dict__.pop("class_weight_", None)
        if weights := getattr(self, "_class_weights", {}).get(span.start):
            one.class_weight_ = np.array(weights)
        if callable(one.kernel):
            one._keep_items(one._callable_support, self._shared._model.support.searchsorted(one._model.support))
        return one

    def _behind_front(self, svm: ExactEstimator) -> Any:
        """Each gets its own steps, so that fitting one again leaves the others as they are."""
        return (
            svm if self._front is None else Pipeline([*deepcopy(self._front.steps), (self.estimator.steps[-1][0], svm)])
        )

    def _of_classes(
        self, shared: Any, codes: Array, weights: Array, named: list[Target], classes: list[Array]
    ) -> Examples:
        """Each target weighs its `classes` by its own measured rows."""
        firsts = np.cumsum([0, *(target.n_problems for target in named)])
        self._class_weights: dict[int, list[float]] = {}  # by the target's first problem

        def weigh(number: int, counted: Array) -> Array:
            labels = classes[number]
            is_constant = counted.min() == counted.max()
            factors = np.ones(len(labels)) if is_constant else shared._weigh_classes(labels, counted)
            self._class_weights[int(firsts[number])] = factors.tolist()
            return factors

        return of_classes(codes, weights, named, weigh)

    def _beside_predictions(self, X: Any, y: Any) -> tuple[Array, Array]:
        """Return a line for each target of y, and the same of the predictions."""
        predicted = dense(inputs.on_host(self.predict(X))).T  # type: ignore[attr-defined]
        lines = columns_of(y, predicted.shape[1])[0]
        if len(lines) != len(predicted):
            raise ValueError(f"y has {len(lines)} targets, but the model was fitted on {len(predicted)}")
        return lines, predicted

    @staticmethod
    def _exact_matches(lines: Array, predicted: Array, is_missing: Array, sample_weight: Any = None) -> float:
        """A row in which nothing was measured does not count."""
        weights = sample_weights(inputs.on_host(sample_weight), lines.shape[1]) * ~is_missing.all(axis=0)
        if not weights.any():
            raise ValueError("y has no measured target to score")
        is_right = (np.where(is_missing, predicted, lines) == predicted).all(axis=0)
        return float(np.average(is_right, weights=weights))


def _fitted_parts(estimators: list[Any]) -> list[Any]:
    """The objects of which one changes when an estimator, or a step of it, is replaced, fitted again or renamed."""
    parts = []
    for each in estimators:
        svm = last_step(each)
        parts += [each, getattr(svm, "_model", None), getattr(svm, "classes_", None)]
        for _, step in () if each is svm else each.steps[:-1]:
            parts += [step, *(value for name, value in getattr(step, "__dict__", {}).items() if name.endswith("_"))]
    return parts


def _fitted_alone(unfitted: ExactEstimator, X: Any, examples: Examples, n_targets: int) -> ExactEstimator:
    one = clone(unfitted).set_params(max_time=unfitted.max_time and unfitted.max_time / n_targets)
    return one._fit(X, lambda _: examples).set_params(max_time=unfitted.max_time)


def without_gaps(lines: Array, is_missing: Array) -> Array:
    """With a measured value in each gap, so that scikit-learn sees only the user's coding."""
    filled = np.where(is_missing, lines.flat[is_missing.argmin()] if not is_missing.all() else 0, lines)
    return np.array(filled.tolist()) if filled.dtype.kind == "O" else filled


def columns_of(y: Any, n_rows: int) -> tuple[Array, list[str]]:
    """Return a line for each target, and the targets' names."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None")
    table = np.asarray(dense(y) if sp.issparse(y) else inputs.on_host(y))
    if table.ndim != 2 or not table.shape[1] or table.dtype.kind == "c":
        raise ValueError(f"y must have at least two dimensions, with a real column for each target, not {table.shape}")
    if len(table) != n_rows:
        raise ValueError(f"Found input variables with inconsistent numbers of samples: X has {n_rows}, y {len(table)}")
    return table.T, [str(name) for name in getattr(y, "columns", range(table.shape[1]))]
