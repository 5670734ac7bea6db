"""Estimators to model files and back."""

from __future__ import annotations

import os
from dataclasses import fields, replace
from typing import Any

import numpy as np

from gpusvm.estimators.base import ModelEstimator
from gpusvm.estimators.catalogue import ESTIMATORS
from gpusvm.estimators.exact import ExactEstimator
from gpusvm.estimators.stored_pipelines import put_together, recipe_of
from gpusvm.estimators.unwrapping import unwrapped
from gpusvm.estimators.wrappers.multi_output import MultiOutputClassifier, MultiOutputRegressor
from gpusvm.estimators.wrappers.one_vs_rest import OneVsRestClassifier
from gpusvm.estimators.wrappers.stored import WRAPPERS, wrapped
from gpusvm.files.archive import refusing_damage
from gpusvm.files.atomic import PathLike
from gpusvm.files.libsvm_model import write_libsvm_model
from gpusvm.files.model_file import Stored, read_model, write_model
from gpusvm.model import Model, targets

# They describe one machine or one run, and the model may be loaded on another.
_NOT_STORED = ("callback", "checkpoint", "device", "max_device_memory")
_FITTED_ARRAYS = ("class_weight_", "feature_names_in_", "shape_fit_")


def save(estimator: Any, path: PathLike, format: str = "gpusvm", *, weights_only: bool = False) -> None:
    """Write a fitted model to a file that holds no code, and that `load` and `gpusvm predict` read.

    The write is atomic: if it fails, an earlier file stays as it was.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        A fitted gpusvm estimator; a pipeline that ends in one, after scikit-learn's usual scalers, imputers, encoders,
        projections or selectors; or a fitted search, of which the best estimator is written.
    path : str or path
        The file to write.
    format : {"gpusvm", "libsvm"}, default="gpusvm"
        LIBSVM's format has no place for a pipeline's steps or for labels that are text.
    weights_only : bool, default=False
        Write a model with the linear kernel without its support vectors. It loads with the same predictions, `coef_`
        and `intercept_`, but `support_`, `support_vectors_` and `dual_coef_` are empty.

    Examples
    --------
    >>> import gpusvm
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> pipeline = make_pipeline(StandardScaler(), gpusvm.SVC()).fit([[10], [20]], ["low", "high"])
    >>> gpusvm.save(pipeline, "levels.model")
    >>> gpusvm.load("levels.model").predict([[19]]).tolist()
    ['high']
    """
    if format not in ("gpusvm", "libsvm"):
        raise ValueError(f"format must be 'gpusvm' or 'libsvm', not {format!r}")
    parts = unwrapped(estimator)
    parts.require_one_model("save each of its estimators_, or use joblib.dump")
    recipe = recipe_of(parts)
    estimator = parts.svm
    if not isinstance(estimator, ModelEstimator):
        raise TypeError(
            f"gpusvm.save takes a gpusvm estimator, not {type(estimator).__module__}.{type(estimator).__name__}: "
            "convert an SVM of scikit-learn's with gpusvm.from_sklearn, and use joblib.dump for anything else"
        )
    model = replace(parts.model, preprocessing=recipe)
    if callable(getattr(estimator, "kernel", None)):
        raise ValueError("a callable kernel is code, which a model file never holds: pickle the estimator")
    if getattr(estimator, "_precedence", None) is not None:
        model = model.with_classes_in(estimator._precedence)
    if weights_only:
        model = _weights_alone(model, isinstance(estimator, ExactEstimator))
    if format == "libsvm":
        write_libsvm_model(path, model)
        return
    parameters = {name: _plain(value) for name, value in estimator.get_params().items() if name not in _NOT_STORED}
    fitted = {name: _plain(getattr(estimator, name)) for name in _FITTED_ARRAYS if hasattr(estimator, name)}
    name = type(parts.last).__name__
    write_model(path, Stored(model, name, parameters, fitted, getattr(estimator, "_open_width", False)))


def _weights_alone(model: Model, is_exact: bool) -> Model:
    if not model.kernel.kind.has_features:
        raise ValueError(f"weights_only needs the linear kernel: the {model.kernel.name} kernel has no weights")
    if model.is_pairwise and model.has_probabilities and model.n_support.any() and not model.n_support.all():
        raise ValueError("weights_only cannot keep the probabilities of a model with a class that had no weight")
    weights = model.linear_weights()
    if not is_exact:  # the linear solvers hold their weights as the vectors
        count = weights.shape[0]
        model = replace(model, vectors=weights, coef=np.eye(count), state=None)
        return replace(model, n_support=np.array([count]), support=np.arange(count))
    model = replace(model, vectors=model.vectors[:0], coef=model.coef[:, :0], weights=weights)
    return replace(model, n_support=np.zeros_like(model.n_support), support=model.support[:0])


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return [[_plain(key), _plain(item)] for key, item in value.items()]  # JSON's keys are text only
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return None if isinstance(value, np.random.RandomState) else value


def load(path: PathLike) -> Any:
    """The estimator of a model file in gpusvm's or LIBSVM's format. No code in the file is ever run.

    A saved pipeline comes as a pipeline. So does a model that the command line trained on a table or with --scale.

    Parameters
    ----------
    path : str or path
        The file to read.

    Examples
    --------
    >>> import gpusvm
    >>> gpusvm.save(gpusvm.SVC().fit([[0], [1]], [3, 7]), "digits.model", format="libsvm")
    >>> gpusvm.load("digits.model").predict([[0.9]]).tolist()
    [7]
    """
    stored = read_model(path)
    if stored.model.labels is not None and len(stored.model.labels) == 1:
        raise ValueError(f"{os.fspath(path)} knows one class, and so predicts {stored.model.labels[0]} for every row")
    with refusing_damage(path, "gpusvm model"):
        return _estimator_of(stored, os.fspath(path))


def _estimator_of(stored: Stored, source: str) -> Any:
    model = stored.model
    name = stored.estimator or _usual_estimator(model)
    kind = ESTIMATORS.get(model.formulation.estimator if name in WRAPPERS else name)
    if kind is None:
        raise ValueError(f"{source} names the unknown estimator {stored.estimator!r}")
    parameters = _implied_parameters(model) | stored.parameters
    if isinstance(parameters.get("class_weight"), list):
        parameters["class_weight"] = dict(parameters["class_weight"])
    names = {field.name for field in fields(kind)}
    estimator = kind(**{name: value for name, value in parameters.items() if name in names})
    for attribute, convert in zip(
        _FITTED_ARRAYS, (np.array, lambda names: np.array(names, object), tuple), strict=True
    ):
        if attribute in stored.fitted:
            setattr(estimator, attribute, convert(stored.fitted[attribute]))  # type: ignore[operator]
    estimator._restore(replace(model, preprocessing=None), stored.open_width)
    return put_together(model.preprocessing, wrapped(name, estimator) if name in WRAPPERS else estimator)


def _usual_estimator(model: Model) -> str:
    """For a file that names none, as those of the command line do not."""
    if not model.targets:
        return model.formulation.estimator
    if not model.formulation.classifies:
        return MultiOutputRegressor.__name__
    has_tags = len(model.targets) > 1 and all(target.labels == targets.TAG for target in model.targets)
    return (OneVsRestClassifier if has_tags else MultiOutputClassifier).__name__


def _implied_parameters(model: Model) -> dict[str, Any]:
    kernel = model.kernel
    gamma = {"gamma": kernel.gamma} if "gamma" in kernel.parameters else {}
    return {
        "kernel": kernel.name,
        "degree": kernel.degree,
        "coef0": kernel.coef0,
        "probability": model.has_probabilities,
    } | gamma
