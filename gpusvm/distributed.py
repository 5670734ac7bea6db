"""One exact SVM across the workers of a Dask cluster (the extra `distributed`)."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import numpy as np

from gpusvm.runtime.caller import warn_caller

try:
    import dask
    import dask.array as da

    from gpusvm.cluster.backend import ClusterBackend
    from gpusvm.cluster.connection import client_for, sharded
    from gpusvm.cluster.shard import Placement
    from gpusvm.cluster.sharded_matrix import RowsChanged
    from gpusvm.cluster.sources import as_table, column_names, row_blocks, rows_of, shuffles
except ImportError as error:
    raise ImportError(f"gpusvm.distributed needs Dask ({error}): install gpusvm with the extra [distributed]") from None

from gpusvm.estimators.exact import ExactEstimator

__all__ = ["fit", "predict"]

_MOST_RESTARTS = 2
_METHODS = ("predict", "decision_function", "predict_proba", "score_samples")


def fit(estimator: Any, X: Any, y: Any = None, *, sample_weight: Any = None, client: Any = None) -> Any:
    """Fit one of the exact estimators on a cluster, and return it.

    Parameters
    ----------
    estimator : SVC, NuSVC, SVR, NuSVR, QuantileSVR or OneClassSVM
        It is fitted in place.
    X : Dask array or data frame, or data in memory
        Dense or sparse rows.
    y, sample_weight : Dask collection or array, optional
        Columns of X's own frame are computed with it, in one plan.
    client : Dask client, cluster or address, optional
        None starts a cluster on loopback for this fit, with one worker for each GPU.

    Examples
    --------
    >>> import dask.array as da, gpusvm, gpusvm.distributed
    >>> X = da.random.default_rng(0).normal(size=(1000, 2), chunks=(250, 2))
    >>> bool(gpusvm.distributed.fit(gpusvm.SVC(n_jobs=1), X, X[:, 0] > 0).converged_)
    True
    """
    if not isinstance(estimator, ExactEstimator):
        raise TypeError(
            "gpusvm.distributed.fit takes SVC, NuSVC, SVR, NuSVR, QuantileSVR or OneClassSVM, "
            f"not {type(estimator).__name__}"
        )
    placement = Placement.of(estimator._exact_settings())
    with client_for(client, placement) as connected:
        for tries_left in range(_MOST_RESTARTS, -1, -1):
            try:
                with sharded(connected, X, placement, y, sample_weight) as data:
                    estimator._fit(data, partial(estimator._examples, *data.vectors), ClusterBackend())
                break
            except RowsChanged as error:
                if not tries_left:
                    raise
                warn_caller(f"the fit starts again, since {error}")
    if (names := column_names(X)) is not None:
        estimator.feature_names_in_ = names
    return estimator


def predict(estimator: Any, X: Any, *, method: str = "predict") -> Any:
    """A lazy Dask array of the fitted estimator's `method`, applied to each block of rows of X.

    Parameters
    ----------
    estimator : fitted gpusvm estimator
        It is sent to each worker once.
    X : Dask array or data frame, or data in memory
        The rows.
    method : {"predict", "decision_function", "predict_proba", "score_samples"}, default="predict"
        What to compute.

    Examples
    --------
    >>> import dask.array as da, gpusvm, gpusvm.distributed
    >>> model = gpusvm.SVC().fit([[0], [1]], [0, 1])
    >>> gpusvm.distributed.predict(model, da.from_array([[0.1], [0.9]], chunks=1)).compute().tolist()
    [0, 1]
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}")
    model = estimator._fitted_model()
    names = getattr(estimator, "feature_names_in_", None)
    if names is not None and column_names(X) is not None and list(X.columns) != list(names):
        raise ValueError(f"X has the columns {list(X.columns)}, and the model was fitted on {list(names)}")
    X = as_table(X)
    if X.shape[1] != model.n_features:
        raise ValueError(f"X has {X.shape[1]} features, but the model is expecting {model.n_features}")
    if shuffles(X):
        raise ValueError(
            "X comes out of a shuffle, so its rows have no fixed order, and its predictions could not be lined up with "
            "them: persist() the frame first"
        )
    X = X if dask.is_dask_collection(X) else da.from_array(X, ("auto", -1), asarray=False)
    blocks = row_blocks(X)
    sizes = X.chunks[0] if hasattr(X, "chunks") else [np.nan] * len(blocks)
    example = _apply(estimator, method, np.zeros((0, model.n_features)))
    shared = dask.delayed(estimator, traverse=False)
    parts = [dask.delayed(_apply)(shared, method, block) for block in blocks]
    return da.concatenate(
        [
            da.from_delayed(part, (size, *example.shape[1:]), example.dtype)
            for part, size in zip(parts, sizes, strict=True)
        ]
    )


def _apply(estimator: Any, method: str, block: Any) -> Any:
    """The columns' names were checked once, on the client."""
    unnamed = copy.copy(estimator)
    rows = rows_of(block)
    vars(unnamed).pop("feature_names_in_", None)
    return (
        getattr(unnamed, method)(rows) if rows.shape[0] else getattr(unnamed, method)(np.zeros((1, rows.shape[1])))[:0]
    )
