"""scikit-learn's fitted transformers as plain data, and back.

A file can only name what the two tables here list, so loading it runs no code of the file's choosing.
"""

from __future__ import annotations

import importlib
import inspect
from collections import UserList
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn import feature_selection
from sklearn.base import BaseEstimator

from gpusvm.files.scalers import SCALERS
from gpusvm.private_names import OUTPUT_SETTING, TRANSIENT_ATTRIBUTES
from gpusvm.runtime.arrays import Array

_CLASSES = {
    "sklearn.preprocessing": (
        *SCALERS, "Binarizer", "FunctionTransformer", "KBinsDiscretizer", "KernelCenterer", "OneHotEncoder",
        "OrdinalEncoder", "PolynomialFeatures", "PowerTransformer", "QuantileTransformer",
    ),
    "sklearn.impute": ("SimpleImputer", "KNNImputer", "MissingIndicator"),
    "sklearn.decomposition": ("PCA", "IncrementalPCA", "TruncatedSVD", "KernelPCA", "FastICA", "FactorAnalysis"),
    "sklearn.discriminant_analysis": ("LinearDiscriminantAnalysis",),
    "sklearn.random_projection": ("GaussianRandomProjection", "SparseRandomProjection"),
    "sklearn.kernel_approximation": ("Nystroem", "RBFSampler", "AdditiveChi2Sampler"),
    "sklearn.feature_selection": (
        "VarianceThreshold", "SelectKBest", "SelectPercentile", "SelectFpr", "SelectFdr", "SelectFwe",
        "GenericUnivariateSelect",
    ),
    "sklearn.feature_extraction.text": ("CountVectorizer", "HashingVectorizer", "TfidfTransformer", "TfidfVectorizer"),
    "sklearn.compose": ("ColumnTransformer", "make_column_selector"),
    "sklearn.pipeline": ("Pipeline", "FeatureUnion"),
    __name__: ("StoredSelection",),
}  # fmt: skip
_HOMES = {kind: module for module, kinds in _CLASSES.items() for kind in kinds}
_SCORES = ("f_classif", "f_regression", "r_regression", "chi2", "mutual_info_classif", "mutual_info_regression")
_NAMED: dict[str, Any] = {
    named.__name__: named
    for named in (
        *(getattr(feature_selection, name) for name in _SCORES),
        *(np.log, np.log1p, np.exp, np.expm1, np.sqrt),
        *(np.number, np.float64, np.float32, np.int64, np.int32, float, int, bool, str, object),
    )
}
# A pipeline's `memory` is a folder of pickles, which fitting it again would load.
_NOT_STORED = ("memory", *TRANSIENT_ATTRIBUTES)
_ARCHIVED = ("float64", "float32", "int64", "int32", "bool")


class StoredSelection(feature_selection.SelectorMixin, BaseEstimator):
    """The columns that a selector chose with an estimator or a function that a model file cannot hold."""

    def __init__(self, support: Array | None = None) -> None:
        self.support = support

    def fit(self, X: Any, y: Any = None) -> Self:
        """The choice is fixed."""
        return self

    def _get_support_mask(self) -> Array | None:
        return self.support

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def plain_step(step: Any) -> dict[str, Any]:
    """Raise a TypeError that names the part of the step that a file cannot hold."""
    if not (isinstance(step, feature_selection.SelectorMixin) and hasattr(step, "n_features_in_")):
        return _plain_object(step)
    support = step.get_support()
    try:
        return _plain_object(step) | {"support": support}
    except TypeError:
        if not type(step).__module__.startswith("sklearn."):  # another's selector may do more than select
            raise
    chosen = StoredSelection(support)
    for name in ("n_features_in_", "feature_names_in_", OUTPUT_SETTING):
        if hasattr(step, name):
            setattr(chosen, name, getattr(step, name))
    return plain_step(chosen)


def _class_named(kind: str) -> Any:
    return getattr(importlib.import_module(_HOMES[kind]), kind) if kind in _HOMES else None


def _plain_object(step: Any) -> dict[str, Any]:
    kind = type(step).__name__
    if type(step) is not _class_named(kind):
        raise TypeError(f"the function {step.__name__}" if hasattr(step, "__name__") else f"a {kind}")
    names = inspect.signature(type(step)).parameters
    state = {name: value for name, value in vars(step).items() if name not in _NOT_STORED}
    if kind in SCALERS:  # format version 2 has no tags
        state |= {name: tuple(state[name]) for name in names if np.ndim(state[name])}
    if "feature_names_in_" in state:
        state["feature_names_in_"] = tuple(state["feature_names_in_"])
    parameters = {name: _plain(value) for name, value in state.items() if name in names}
    fitted = {name: _plain(value) for name, value in state.items() if name not in names}
    return {"kind": kind, "parameters": parameters, "fitted": fitted}


def _plain(value: Any) -> Any:
    """JSON's values and arrays of numbers. A JSON list is a tuple, and any other type is tagged."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 and value.dtype.kind not in "mM":
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.random.RandomState):
        return None
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.name in _ARCHIVED:
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "iufUO":
        return {"values": [_plain(tuple(value.ravel().tolist())), _plain(value.dtype), list(value.shape)]}
    if isinstance(value, np.dtype):
        return {"dtype": "U" if value.kind == "U" else value.name}
    if isinstance(value, UserList):  # a ColumnTransformer's remaining columns, before scikit-learn 1.7
        value = value.data
    if isinstance(value, list | set | frozenset | range):
        return {"list": _plain(tuple(value))}
    if isinstance(value, dict):
        return {"dict": _plain(tuple(value.items()))}
    if isinstance(value, slice):
        return {"slice": _plain((value.start, value.stop, value.step))}
    if sp.issparse(value):
        rows = value.tocsr()
        return {"sparse": _plain(((rows.data, rows.indices, rows.indptr), rows.shape))}
    if type(value).__name__ == "Index":  # pandas' column names
        return _plain(list(value))
    name = getattr(value, "__name__", "")
    if _NAMED.get(name) is value:
        return {"named": name}
    return plain_step(value)


def restored_step(plain: dict[str, Any]) -> Any:
    kind = _class_named(plain["kind"])
    if kind is None:
        raise ValueError(f"it names the unknown step {plain['kind']!r}")
    known = inspect.signature(kind).parameters
    # A switch that is off means the same to a scikit-learn that does not have it yet.
    parameters = {
        name: _restored(value)
        for name, value in plain["parameters"].items()
        if name not in _NOT_STORED and (name in known or value is not False)
    }
    step = kind(**parameters)
    for name, value in plain["fitted"].items():
        if callable(getattr(kind, name, None)) or name in _NOT_STORED:
            raise ValueError(f"its {plain['kind']} has the attribute {name!r}")
        if name == "feature_names_in_":
            vars(step)[name] = np.array(value, object)
        elif plain["kind"] in SCALERS and isinstance(value, list):
            vars(step)[name] = np.array(value)
        else:
            vars(step)[name] = _restored(value)
    return step


def _restored(plain: Any) -> Any:
    match plain:
        case list():
            return tuple(map(_restored, plain))
        case {"kind": _}:
            return restored_step(plain)
        case {"values": [values, {"dtype": "object"}, shape]}:  # its items may be arrays themselves
            return np.fromiter(_restored(values), object).reshape(shape)
        case {"values": [values, dtype, shape]}:
            return np.array(_restored(values), _restored(dtype)).reshape(shape)
        case {"dtype": str(name)} if name.isalpha() or np.dtype(name).kind in "iuf":
            return np.dtype(name)
        case {"list": items}:
            return list(_restored(items))
        case {"dict": items}:
            return dict(_restored(items))
        case {"slice": bounds}:
            return slice(*bounds)
        case {"sparse": parts}:
            rows = sp.csr_matrix(*_restored(parts))
            rows.check_format(full_check=True)
            return rows
        case {"named": name} if name in _NAMED:
            return _NAMED[name]
        case dict():
            raise ValueError(f"one of its steps holds the unknown value {str(plain)[:60]}")
    return plain
