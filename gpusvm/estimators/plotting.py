"""`gpusvm.plot_decision`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpusvm.backends import inputs
from gpusvm.data.matrix import on_host
from gpusvm.estimators.base import ModelEstimator
from gpusvm.estimators.unwrapping import Unwrapped, unwrapped
from gpusvm.plots.decision import draw_decision


def plot_decision(
    estimator: Any, X: Any, y: Any = None, *, features: Sequence[int | str] | None = None, ax: Any = None
) -> Any:
    """Draw a fitted estimator over X, and return the matplotlib axes.

    A classifier shows its regions, margins and support vectors; a regressor its fit and tube.

    Parameters
    ----------
    estimator : fitted gpusvm estimator, or a pipeline or search that ends in one
        A pipeline is drawn in the features that its last step gets.
    X : array, sparse matrix or data frame
        The rows to draw.
    y : array, optional
        Their labels or targets.
    features : one or two positions or names, optional
        The columns to draw. Without it, wider data is cut along its principal plane.
    ax : matplotlib axes, optional
        Where to draw; otherwise in a new figure.

    Examples
    --------
    >>> import gpusvm
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> gpusvm.plot_decision(gpusvm.SVC().fit(X, y), X, y, features=[2, 3]).get_xlabel()
    'feature 2'
    """
    parts = unwrapped(estimator)
    parts.require_one_model("draw one of its estimators_")
    names = _feature_names(parts, list(getattr(estimator, "feature_names_in_", ())))
    unit = " (transformed)" if parts.transformers else ""
    estimator = parts.svm
    if not isinstance(estimator, ModelEstimator):
        raise TypeError(f"plot_decision draws gpusvm's estimators, and not a {type(estimator).__name__}")
    if parts.model.targets and estimator is not parts.last:
        raise TypeError(
            f"a picture shows one target, and this {type(parts.last).__name__} has several: draw one of its estimators_"
        )
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("plot_decision needs matplotlib: install gpusvm with the extra [plot]") from None
    model = parts.model
    X = parts.transform(X)
    rows = on_host(estimator._matrix(inputs.on_host(X), reset=False)).take(np.arange(inputs.shape_of(X)[0]))
    predictor = estimator._predictor(estimator._model)
    if unknown := [feature for feature in features or () if isinstance(feature, str) and feature not in names]:
        raise ValueError(f"the estimator has no feature {unknown[0]!r}")
    columns = None if features is None else [names.index(f) if isinstance(f, str) else f for f in features]
    ax = ax or plt.figure(layout="constrained").add_subplot()
    draw_decision(
        ax,
        model,
        lambda tile: predictor.map(inputs.as_matrix(tile), np.asarray, estimator.n_jobs),
        rows,
        inputs.on_host(y),
        columns,
        lambda k: (names[k] if names else f"feature {k}") + unit,
        getattr(estimator, "epsilon", None),
    )
    return ax


def _feature_names(parts: Unwrapped, names: list[str]) -> list[str]:
    """The names of the features that the last step gets, if they have any."""
    try:
        for _, step in parts.transformers if names else ():
            names = list(step.get_feature_names_out(names))
    except AttributeError:  # not every step names its output
        return []
    return names
