"""`gpusvm.certify`: whether a fitted SVM is optimal for its data, whoever fitted it."""

from __future__ import annotations

from contextlib import closing
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone

from gpusvm.backends import inputs
from gpusvm.data.inputs import missing_in, sample_weights
from gpusvm.data.matrix import Matrix
from gpusvm.estimators.converged import Converged
from gpusvm.estimators.counterparts import exact_from_sklearn
from gpusvm.estimators.exact import ExactEstimator, length_of
from gpusvm.estimators.unwrapping import Step, Unwrapped, resamples, spared, transforms, unwrapped
from gpusvm.estimators.wrappers.shared import ManyTargets, columns_of, without_gaps
from gpusvm.model import Model
from gpusvm.private_names import is_constant_predictor
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.threads import team_of
from gpusvm.training import diagnosis
from gpusvm.training.settings import Examples
from gpusvm.training.targets import as_problems
from gpusvm.training.train import workspace_for
from gpusvm.training.verification import verify

_ROUNDINGS = 64  # of the largest entry, by which the `transform` of a step such as PCA can miss its `fit_transform`


class Proof(NamedTuple):
    """Each field has an entry for each binary problem, and means what the attribute of its name does."""

    converged: Array
    kkt_violation: Array
    duality_gap: Array
    objective: Array


def certify(model: Any, X: Any, y: Any = None, sample_weight: Any = None) -> Proof:
    """Check a fitted SVM against all of its training rows, in float64.

    A fit checks its own model, but may rest on a sample of rows for the size of its rounding errors. This rests on
    nothing but the model and the data. It costs about as much as predicting the training rows.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted SVC, NuSVC, SVR, NuSVR or OneClassSVM, of gpusvm's or of scikit-learn's; a pipeline that ends in one;
        a one-vs-rest or multi-output wrapper; or a search, of which the best estimator is checked. It is left as it is.
    X, y, sample_weight : array-like
        What it was fitted on. A OneClassSVM needs no y.

    Returns
    -------
    proof : named tuple
        The arrays `converged`, `kkt_violation`, `duality_gap` and `objective`, with an entry for each binary problem.
        A problem has converged if its violation is at most twice the model's `tol`. Coefficients that are not
        feasible have an infinite violation. In an `if`, `converged` is true when all its entries are.

    Examples
    --------
    >>> import gpusvm, sklearn.svm
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> gpusvm.certify(sklearn.svm.SVC().fit(X, y), X, y).converged
    array([ True,  True,  True])
    """
    parts = unwrapped(model)
    try:
        return _of_last_step(parts, *_as_trained(parts.front, X, y, refits=False), sample_weight)
    except _OtherRowsError:
        if not parts.transformers:
            raise
    return _of_last_step(parts, *_as_trained(parts.front, X, y, refits=True), sample_weight)


class _OtherRowsError(ValueError):
    pass


def _as_trained(front: list[Step], X: Any, y: Any, refits: bool) -> tuple[Any, Any]:
    """The rows and labels that the last step was fitted on. Some steps' `transform` is not their `fit_transform`."""
    for _, step in front:
        if resamples(step):
            X, y = clone(step).fit_resample(X, y)
        elif transforms(step):
            X = clone(step).fit_transform(spared(X, step), y) if refits else step.transform(spared(X, step))
    return X, y


def _of_last_step(parts: Unwrapped, X: Any, y: Any, sample_weight: Any) -> Proof:
    if not parts.branches:
        return _of_svm(parts.svm, None if parts.svm is parts.last else copy(parts.last), X, y, sample_weight)
    y = parts.last.label_binarizer_.transform(y) if hasattr(parts.last, "label_binarizer_") else y
    weights = sample_weights(inputs.on_host(sample_weight), length_of(X))
    lines = columns_of(y, len(weights))[0]
    if len(lines) != len(parts.branches):
        raise ValueError(f"y has {len(lines)} targets, but the model was fitted on {len(parts.branches)}")
    proofs = []
    for branch, line in zip(parts.branches, lines, strict=True):
        is_missing = missing_in(line)
        labels = without_gaps(line, is_missing)
        constant = Proof(np.ones(1, bool), *np.zeros((3, 1)))
        proofs.append(constant if is_constant_predictor(branch) else certify(branch, X, labels, weights * ~is_missing))
    converged, *figures = map(np.concatenate, zip(*proofs, strict=True))
    return Proof(converged.view(Converged), *figures)


def _of_svm(model: Any, wrapper: ManyTargets | None, X: Any, y: Any, sample_weight: Any) -> Proof:
    is_foreign = not isinstance(model, ExactEstimator)
    estimator = exact_from_sklearn(model) if is_foreign else copy(model)
    fitted = estimator._fitted_model()
    if fitted.is_weights_alone:
        raise ValueError("certify needs the support vectors, and this model was saved with weights_only=True")
    settings = estimator.set_params(probability=False)._exact_settings()
    settings = replace(settings, kernel=fitted.kernel.name)
    with team_of(settings.n_jobs):
        data = estimator._training_matrix(X, reset=False)
        if fitted.targets:
            examples_for = estimator._examples if wrapper is None else partial(wrapper._examples, estimator)
            examples = as_problems(examples_for(y, sample_weight, data.shape[0]))
            if [target.labels for target in examples.targets] != [target.labels for target in fitted.targets]:
                raise ValueError("y has other targets or classes than the model was fitted on")
        else:
            examples = estimator._unweighted_examples(y, sample_weight, data.shape[0])
        if fitted.labels is not None:
            examples = _with_fitted_classes(examples, estimator, is_foreign)
        fitted = _placed_in(data, examples, fitted, is_foreign)
        diagnosis.require_solvable(data, fitted.kernel, examples, settings)
        with workspace_for(data, settings) as workspace, closing(workspace.gram(fitted.kernel)) as gram:
            found = verify(gram, fitted, examples, settings)
    return Proof(found.converged.view(Converged), found.kkt_violation, found.duality_gap, found.objective)


def _with_fitted_classes(examples: Examples, estimator: ExactEstimator, is_foreign: bool) -> Examples:
    assert examples.labels is not None
    if not np.array_equal(examples.labels, estimator.classes_):
        raise ValueError(f"y has the classes {examples.labels}, but the model was fitted on {estimator.classes_}")
    # In scikit-learn, class weights only multiply C. Its NuSVC has no C, so it accepts them and ignores them.
    if is_foreign and not estimator._fitted_model().formulation.has_c:
        return examples
    class_weights = getattr(estimator, "class_weight_", np.ones(len(examples.labels)))
    return replace(examples, weights=examples.weights * class_weights[examples.y])


def _placed_in(data: Matrix, examples: Examples, model: Model, is_foreign: bool) -> Model:
    """The model, once its support vectors are found to be the rows of X that it says they are."""
    if data.shape[1] != model.n_features:
        raise ValueError(f"X has {data.shape[1]} columns, but the model was fitted on {model.n_features}")
    numberings = [np.arange(data.shape[0])]
    if is_foreign:  # scikit-learn numbers the rows that are left when those without weight are dropped
        numberings.insert(0, np.flatnonzero(examples.weights))
    for rows in numberings:
        if model.support.max(initial=-1) < len(rows) and _are_its_vectors(data, examples, model, rows[model.support]):
            return replace(model, support=rows[model.support])
    raise _OtherRowsError(
        "the model's support vectors are not the rows of X and y that support_ names: certify needs the training "
        "data in its order, and a random_state in each step that draws at random. A model in LIBSVM's format does "
        "not record its rows"
    )


def _are_its_vectors(data: Matrix, examples: Examples, model: Model, rows: Array) -> bool:
    if model.labels is not None and (examples.y[rows] != np.arange(len(model.labels)).repeat(model.n_support)).any():
        return False
    if model.kernel.kind.is_given:
        return True
    taken = data.take(rows)
    vectors = model.vectors
    if sp.issparse(taken) or sp.issparse(vectors):
        taken, vectors = sp.csr_matrix(taken), sp.csr_matrix(vectors)
    rounding = _ROUNDINGS * np.finfo(np.result_type(taken.dtype, np.float32)).eps
    return not len(rows) or abs(taken - vectors).max() <= rounding * abs(vectors).max()
