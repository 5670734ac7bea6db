"""Weight vectors as ordinary models, which predict and are saved like any other."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpusvm.data.kernel_function import KernelFunction
from gpusvm.linear.landmarks import LandmarkMap
from gpusvm.linear.problem import LinearSettings
from gpusvm.model import Model
from gpusvm.runtime.arrays import Array, Rows


def linear_model(
    weights: Rows, intercepts: Array, labels: Array | None, settings: LinearSettings, **more: Any
) -> Model:
    """The weight vectors are the model's vectors."""
    return _model(KernelFunction("linear"), weights, np.eye(len(intercepts)), intercepts, labels, settings, **more)


def landmark_model(
    landmark_map: LandmarkMap,
    weights: Array,
    intercepts: Array,
    labels: Array | None,
    settings: LinearSettings,
    **more: Any,
) -> Model:
    coef = weights @ landmark_map.whitening.T
    return _model(landmark_map.kernel, landmark_map.landmarks.original, coef, intercepts, labels, settings, **more)


def _model(
    kernel: KernelFunction,
    vectors: Rows,
    coef: Array,
    intercepts: Array,
    labels: Array | None,
    settings: LinearSettings,
    **more: Any,
) -> Model:
    count = vectors.shape[0]
    more.setdefault("support", np.arange(count))
    return Model(
        settings.form,
        kernel,
        vectors,
        coef,
        intercepts,
        np.array([count]),
        n_features=vectors.shape[1],
        labels=labels,
        one_vs_rest=True,
        precision=settings.precision,
        **more,
    )
