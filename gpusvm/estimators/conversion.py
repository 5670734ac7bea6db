"""Fitted models to scikit-learn's classes and back, through whatever wraps their SVMs."""

from __future__ import annotations

import copy
import inspect
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from gpusvm.estimators import counterparts
from gpusvm.estimators.base import ModelEstimator
from gpusvm.estimators.preprocessing import StoredPreprocessing
from gpusvm.estimators.unwrapping import chosen
from gpusvm.estimators.wrappers.shared import ManyTargets
from gpusvm.private_names import is_search

_OF_A_WRAPPER = ("estimators_", "classes_", "label_binarizer_", "n_features_in_", "feature_names_in_")


def to_sklearn(model: Any, *, exact_probabilities: bool = False) -> Any:
    """A fitted scikit-learn object that predicts as `model` does, and needs no gpusvm.

    Use it to serve a model elsewhere, or to hand it to skl2onnx, skops or MLflow. Each SVM is compared with its
    counterpart, and if they decide differently a ValueError names the cause.

    Parameters
    ----------
    model : estimator
        A fitted SVC, NuSVC, SVR, NuSVR, OneClassSVM, LinearSVC, LinearSVR or linear OnlineSVC, alone or inside
        pipelines, ensembles and other wrappers. A search becomes its best estimator. `model` is left as it is.
    exact_probabilities : bool, default=False
        scikit-learn's SVC computes the probabilities of two classes only to within 0.005. If true, such a model
        becomes a CalibratedClassifierCV, whose probabilities are exact. It predicts the likelier class, and has no
        `decision_function`.

    Examples
    --------
    >>> import gpusvm
    >>> theirs = gpusvm.to_sklearn(gpusvm.SVC().fit([[0], [1]], [0, 1]))
    >>> type(theirs).__module__.split(".")[0], theirs.predict([[0.9]]).tolist()
    ('sklearn', [1])
    """
    return _ToSklearn(exact_probabilities).run(model)


def from_sklearn(model: Any) -> Any:
    """A fitted gpusvm object that predicts as scikit-learn's `model` does, on all cores or a GPU.

    It has no certificate, since gpusvm did not solve it. Each SVM is compared with its counterpart, and if they
    decide differently a ValueError names the cause.

    Parameters
    ----------
    model : estimator
        A fitted SVC, NuSVC, SVR, NuSVR, OneClassSVM, LinearSVC or LinearSVR of scikit-learn's, alone or inside
        pipelines, ensembles and other wrappers. A search becomes its best estimator. `model` is left as it is.

    Examples
    --------
    >>> import gpusvm, sklearn.svm
    >>> gpusvm.from_sklearn(sklearn.svm.SVC().fit([[0], [1]], [0, 1])).predict([[0.9]]).tolist()
    [1]
    """
    return _FromSklearn().run(model)


class _Conversion:
    """A deep copy in which each SVM is exchanged. It follows attributes, so it need not know any wrapper's class."""

    wanted: str

    def __init__(self) -> None:
        self.copies: dict[int, tuple[Any, Any]] = {}  # each original is kept, so that its id is not used again
        self.fitted: list[bool] = []  # for each SVM that was met

    def is_svm(self, thing: Any) -> bool:
        raise NotImplementedError

    def exchanged(self, svm: Any, is_fitted: bool) -> Any:
        raise NotImplementedError

    def shell(self, wrapper: Any) -> Any:
        """A shallow copy, whose attributes are converted next."""
        return copy.copy(wrapper)

    def run(self, model: Any) -> Any:
        converted = self.converted(chosen(model))
        if not self.fitted:
            kind = type(model)
            raise TypeError(f"{self.wanted}, alone or inside a wrapper, not {kind.__module__}.{kind.__name__}")
        if not any(self.fitted):
            raise NotFittedError(f"This {type(model).__name__} instance is not fitted yet: call 'fit' first.")
        return converted

    def converted(self, thing: Any) -> Any:
        if id(thing) not in self.copies:
            self.copies[id(thing)] = thing, self._converted_anew(thing)
        return self.copies[id(thing)][1]

    def _converted_anew(self, thing: Any) -> Any:
        if self.is_svm(thing):
            is_ours = isinstance(thing, ModelEstimator)
            is_fitted = thing.__sklearn_is_fitted__() if is_ours else hasattr(thing, "intercept_")
            self.fitted.append(is_fitted)
            return self.exchanged(thing, is_fitted)
        if is_search(thing) and hasattr(thing, "cv_results_"):
            return self.converted(chosen(thing))
        if type(thing) in (list, tuple):
            return type(thing)(map(self.converted, thing))
        if isinstance(thing, dict):
            twin = copy.copy(thing)
            twin.update({key: self.converted(value) for key, value in thing.items()})
            return twin
        if type(thing) is np.ndarray and thing.dtype == object and thing.ndim:
            return np.frompyfunc(self.converted, 1, 1)(thing)
        is_helper = type(thing).__module__ == "sklearn.calibration"  # its pairs of SVM and sigmoid are no estimators
        if isinstance(thing, BaseEstimator) or is_helper:
            twin = self.shell(thing)
            self.copies[id(thing)] = thing, twin  # an attribute may lead back here
            vars(twin).update({name: self.converted(value) for name, value in vars(twin).items()})
            return twin
        copied: dict[int, Any] = {}
        twin = copy.deepcopy(thing, copied)
        if any(map(self.is_svm, copied.values())):
            raise TypeError(f"cannot convert the SVM inside a {type(thing).__name__}, which is not an estimator")
        return twin


class _ToSklearn(_Conversion):
    wanted = "to_sklearn takes a gpusvm estimator"

    def __init__(self, exact_probabilities: bool) -> None:
        super().__init__()
        self.exact_probabilities = exact_probabilities

    def is_svm(self, thing: Any) -> bool:
        return isinstance(thing, ModelEstimator)

    def exchanged(self, svm: Any, is_fitted: bool) -> Any:
        if not is_fitted:
            return counterparts.unfitted_to_sklearn(svm)
        return counterparts.svm_to_sklearn(svm, self.exact_probabilities)

    def shell(self, wrapper: Any) -> Any:
        if isinstance(wrapper, StoredPreprocessing):
            raise TypeError(
                "scikit-learn has no counterpart of the encodings and scaling that the command line stored: convert "
                "the pipeline's last step alone, or train in Python with a scaler of scikit-learn's"
            )
        if type(wrapper).__module__ != "gpusvm":
            return copy.copy(wrapper)
        # Our wrappers and searches extend scikit-learn's of the same name.
        kind: Any = next(kind for kind in type(wrapper).__mro__[1:] if kind.__name__ == type(wrapper).__name__)
        parameters = wrapper.get_params(deep=False)
        theirs = kind(**{name: parameters[name] for name in inspect.signature(kind).parameters if name in parameters})
        if isinstance(wrapper, ManyTargets):
            source = copy.copy(wrapper)  # it keeps the estimators_ that it makes
            vars(theirs).update({name: getattr(source, name) for name in _OF_A_WRAPPER if hasattr(source, name)})
        return theirs


class _FromSklearn(_Conversion):
    wanted = "from_sklearn takes an SVM of sklearn.svm"

    def is_svm(self, thing: Any) -> bool:
        return counterparts.name_in_sklearn(thing) is not None

    def exchanged(self, svm: Any, is_fitted: bool) -> Any:
        return counterparts.svm_from_sklearn(svm) if is_fitted else counterparts.unfitted_from_sklearn(svm)
