"""`gpusvm.shapley_values`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from gpusvm.backends import inputs
from gpusvm.data.kernel_function import PRECOMPUTED, KernelFunction
from gpusvm.data.matrix import dense, on_host
from gpusvm.estimators.base import ModelEstimator
from gpusvm.estimators.conversion import from_sklearn
from gpusvm.estimators.preprocessing import StoredPreprocessing
from gpusvm.estimators.unwrapping import Step, unwrapped
from gpusvm.files.tables.encoding import feature_names
from gpusvm.model import shapley, targets
from gpusvm.private_names import input_columns, is_constant_predictor
from gpusvm.runtime.arrays import Array, Rows


def shapley_values(model: Any, X: Any, background: Any) -> Array:
    """Each feature's share of each row's decision value, exactly and without sampling.

    These are the values that shap's `KernelExplainer` estimates. A row's values sum to its `decision_function`, or a
    regressor's `predict`, less the mean of that over the background. The work runs on the model's `n_jobs` threads.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted SVM, gpusvm's or scikit-learn's, with the kernel "rbf", "laplacian", "chi2", "linear" or
        "intersection". It may be in a one-vs-rest or multi-output wrapper, and in a pipeline.
    X : array, sparse matrix or data frame
        The rows to explain, as `model.predict` takes them.
    background : array, sparse matrix or data frame
        The rows to compare with, such as 50 random training rows. The time grows in proportion to their number.

    Returns
    -------
    array of shape (rows, features) or (rows, features, decision values)
        Behind steps that change the number of columns, such as PCA or TF-IDF, the features are those that the SVM gets.
        The last axis is there if the model has several decision values. For an SVC or NuSVC of more than two classes
        these are the pairs' values, as with `decision_function_shape="ovo"`, and not the classes' votes.

    Examples
    --------
    >>> import gpusvm, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> model = gpusvm.SVC().fit(X, X[:, 1] > 0)
    >>> values = gpusvm.shapley_values(model, X[:20], X[-50:])
    >>> values.shape, int(np.abs(values).mean(axis=0).argmax())
    ((20, 3), 1)
    """
    values = _explained(model, inputs.on_host(X), inputs.on_host(background))
    return values[:, :, 0] if values.shape[2] == 1 else values


def _explained(model: Any, X: Any, background: Any) -> Array:
    parts = unwrapped(model)
    if parts.transformers and isinstance(first := parts.transformers[0][1], StoredPreprocessing):
        _require_own_columns(first.recipe.get("table"), X)
        _require_own_columns(first.recipe.get("table"), background)
    rows = parts.transform(X)
    others = parts.transform(background)
    # With as many features as X has columns, the values would be taken for the columns' own, so they must be.
    columns = _columns_behind(parts.transformers, np.shape(rows)[1]) if _width(rows) == _width(X) != () else None
    if parts.branches:
        _require_common_features(parts.branches, others)
        values = np.concatenate([_explained(each, rows, others) for each in parts.branches], axis=2)
    else:
        values = _of_last_step(parts.svm, rows, others)
    if columns is None or len(columns) != values.shape[1] or (np.diff(columns) == 1).all():
        return values
    return values[:, columns.argsort()]


def _require_common_features(branches: Sequence[Any], rows: Any) -> None:
    """Steps that are fitted for each target may make other features for each."""
    made = [unwrapped(each).transform(rows) for each in branches if not is_constant_predictor(each)]
    if all(_width(each) == _width(rows) != () for each in made):
        return
    if any(not np.array_equal(dense(each), dense(made[0])) for each in made[1:]):
        raise ValueError("each target of this wrapper has its own features: explain each of its estimators_ alone")


def _width(rows: Any) -> tuple[int, ...]:
    """Empty for a list of texts, and for what is no table at all."""
    return tuple(rows.shape[1:]) if hasattr(rows, "shape") else np.shape(rows[:1])[1:]


def _columns_behind(steps: list[Step], width: int) -> Array:
    """For each feature that these steps put out, the one column that it is a scaled copy of."""
    columns = np.arange(width)
    for name, step in steps:
        if isinstance(step, ColumnTransformer):
            sources = np.concatenate([_columns_of_part(step, *part[:2]) for part in step.transformers_])
            if len(set(sources.tolist())) < len(sources):
                shapley.require_scaler(name, "ColumnTransformer that uses a column twice")
            columns = columns[sources]
        elif not (isinstance(step, StoredPreprocessing) or (type(step) is FunctionTransformer and step.func is None)):
            shapley.require_scaler(name, type(step).__name__)
    return columns


def _columns_of_part(whole: ColumnTransformer, name: str, part: Any) -> Array:
    taken = np.array(input_columns(whole, name) if part != "drop" else [], np.int64)
    steps = unwrapped(Pipeline([(name, part), ("", None)])).transformers if len(taken) else []
    return taken[_columns_behind(steps, len(taken))]


def _of_last_step(model: Any, X: Any, background: Any) -> Array:
    if is_constant_predictor(model):
        return np.zeros((*np.shape(X), 1))
    if callable(getattr(model, "kernel", None)):
        shapley.require_closed_form(KernelFunction(PRECOMPUTED.name))
    if isinstance(model, ModelEstimator):
        return _of_svm(model, X, background)
    if any(kind.__module__.startswith("sklearn.svm.") for kind in type(model).__mro__):
        return _of_svm(from_sklearn(model), X, background)
    raise TypeError(f"shapley_values explains an SVM of gpusvm's or scikit-learn's, and not a {type(model).__name__}")


def _require_own_columns(schema: dict[str, Any] | None, rows: Any) -> None:
    """A table's encoding picks columns by name and spreads categories, so values might stand under other columns."""
    if schema is None:
        return
    names = feature_names(schema)
    if np.shape(rows)[1:] != (len(names),) or list(map(str, getattr(rows, "columns", names))) != names:
        raise ValueError(
            f"the step StoredPreprocessing turns these columns into other features ({', '.join(names[:5])}, …): "
            "explain the pipeline's last step on the rows that this one puts out, or use `gpusvm explain`"
        )


def _of_svm(estimator: ModelEstimator, X: Any, background: Any) -> Array:
    model = estimator._fitted_model()
    shapley.require_closed_form(model.kernel)
    rows = _checked(estimator, X)
    try:
        others = _checked(estimator, background)
    except ValueError as error:  # the checks call whatever they get X
        raise ValueError(f"in the background: {error}") from None
    if rows.shape[1] != others.shape[1]:
        raise ValueError(f"X has {rows.shape[1]} features, but the background has {others.shape[1]}")
    values = shapley.shapley_values(model.widened(rows.shape[1]), rows, others, estimator.n_jobs)
    # `decision_function` favours the second of two classes, and the first of each pair among more.
    if model.is_pairwise and len(model.intercepts) == 1:
        values *= -1
    for target, span in targets.spans(model):
        if len(target.labels) > 2:
            values[:, :, span] *= -1
    return values


def _checked(estimator: ModelEstimator, X: Any) -> Rows:
    matrix = estimator._rows_to_predict(X)
    matrix.require_signs_for(estimator._model.kernel)
    return on_host(matrix).original
