"""One SVM as scikit-learn's class, and back."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn import svm
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics import pairwise
from sklearn.utils.validation import check_is_fitted

from gpusvm.data.kernel_function import (
    CHI2,
    COSINE,
    KERNELS,
    LAPLACIAN,
    MATERN32,
    MATERN52,
    PRECOMPUTED,
    KernelFunction,
)
from gpusvm.data.matrix import dense
from gpusvm.estimators.agreement import require_agreement
from gpusvm.estimators.base import ModelEstimator
from gpusvm.estimators.catalogue import ESTIMATORS
from gpusvm.estimators.exact import ExactEstimator
from gpusvm.model import Model
from gpusvm.model.formulations import FORMULATIONS
from gpusvm.private_names import LibsvmState, keep_training_rows, libsvm_state, set_libsvm_state, with_sigmoid

_EXACT = tuple(formulation.estimator for formulation in FORMULATIONS.values() if formulation.in_libsvm)
NAMES = (*_EXACT, "LinearSVC", "LinearSVR")
_OF_THE_DATA = ("feature_names_in_", "class_weight_", "shape_fit_", "n_iter_")
_OF_THE_RUN = ("cache_size", "verbose")  # they mean something else on the other side


def _shared_parameters(source: Any, kind: type) -> dict[str, Any]:
    known = kind().get_params().keys() - _OF_THE_RUN
    return copy.deepcopy({name: value for name, value in source.get_params(deep=False).items() if name in known})


def _copy_attributes(source: Any, target: Any, names: tuple[str, ...]) -> None:
    for name in names:
        if hasattr(source, name):
            setattr(target, name, copy.deepcopy(getattr(source, name)))


def name_in_sklearn(thing: Any) -> str | None:
    """The class of `sklearn.svm` that this object is of. One of ours is of none, even where the patch says so."""
    if isinstance(thing, ModelEstimator):
        return None
    return next((name for name in NAMES if getattr(svm, name) in type(thing).__mro__), None)


def unfitted_to_sklearn(ours: ModelEstimator) -> Any:
    """A wrapper keeps an unfitted estimator, from which it clones the fitted ones."""
    is_exact = isinstance(ours, ExactEstimator)
    name = FORMULATIONS[ours._form].estimator if is_exact else "LinearSVC" if is_classifier(ours) else "LinearSVR"
    if name not in NAMES:
        raise TypeError(f"scikit-learn has no {name}: keep this model with gpusvm.save")
    kind = getattr(svm, name)
    parameters = _shared_parameters(ours, kind)
    if not (is_exact and ours._wants_probabilities):
        parameters.pop("probability", None)  # scikit-learn warns even of False
    return kind(**parameters)


def unfitted_from_sklearn(theirs: Any) -> Any:
    kind = ESTIMATORS[str(name_in_sklearn(theirs))]
    return kind(**_shared_parameters(theirs, kind))


def svm_to_sklearn(ours: ModelEstimator, exact_probabilities: bool = False) -> Any:
    model = ours._fitted_model()
    if not isinstance(ours, ExactEstimator):
        theirs = _linear_to_sklearn(ours, model)
    elif exact_probabilities and model.labels is not None and len(model.labels) == 2 and model.has_probabilities:
        return _with_sigmoid(ours, model)
    elif model.is_weights_alone:  # scikit-learn's class needs support vectors
        twin = copy.copy(ours)
        twin._adopt(model.with_weights_as_vectors())
        theirs = _exact_to_sklearn(twin, twin._fitted_model())
    else:
        theirs = _exact_to_sklearn(ours, model)
    require_agreement(ours, theirs)
    return theirs


def _with_sigmoid(ours: ExactEstimator, model: Model) -> Any:
    """scikit-learn's SVC only approximates Platt's sigmoid, and its calibration computes it."""
    plain = copy.copy(ours).set_params(probability=False)
    plain._adopt(replace(model, prob_a=None, prob_b=None))
    inner = svm_to_sklearn(plain)
    theirs = CalibratedClassifierCV(clone(inner), ensemble=False)
    _copy_attributes(inner, theirs, ("classes_", "n_features_in_", "feature_names_in_"))
    # Their sigmoid is for the second class, and of the negated decision value.
    theirs.calibrated_classifiers_ = [with_sigmoid(inner, ours.probA_[0], -ours.probB_[0])]
    return theirs


def _linear_to_sklearn(step: ModelEstimator, model: Model) -> Any:
    if not model.kernel.kind.has_features:
        raise TypeError(
            f"scikit-learn has no counterpart of a {type(step).__name__} with the {model.kernel.name} kernel: "
            "train an SVC or SVR to convert, or keep this model with gpusvm.save"
        )
    theirs = unfitted_to_sklearn(step)
    weights = dense(model.linear_weights())
    theirs.coef_ = weights if is_classifier(step) else weights[0]
    theirs.intercept_ = model.intercepts.copy()
    theirs.n_features_in_ = model.n_features
    theirs.n_iter_ = 0
    _copy_attributes(step, theirs, ("classes_", "feature_names_in_", "n_iter_"))
    return theirs


def _exact_to_sklearn(ours: ExactEstimator, model: Model) -> Any:
    if callable(ours.kernel):
        raise TypeError("scikit-learn needs all training rows for a callable kernel: fit with kernel='precomputed'")
    function = None if model.kernel.kind.libsvm_name else _their_function(model.kernel)
    if not model.formulation.in_libsvm:
        raise TypeError(f"scikit-learn has no {model.formulation.estimator}: keep this model with gpusvm.save")
    kind = getattr(svm, model.formulation.estimator)
    calibrated = model.labels is not None and model.has_probabilities
    if model.labels is None and model.has_probabilities and ours._wants_probabilities:
        raise TypeError(f"scikit-learn's {kind.__name__} has no probabilities: first set_params(probability=False)")
    parameters = {name: value for name, value in _shared_parameters(ours, kind).items() if name != "probability"}
    theirs = kind()
    if calibrated:
        if "probability" not in theirs.get_params():
            raise TypeError(
                f"this scikit-learn's {kind.__name__} has no probabilities: for two classes pass "
                "exact_probabilities=True, or else fit with probability=False inside CalibratedClassifierCV"
            )
        theirs.probability = True
    kernel = model.kernel
    count = len(model.support)
    theirs.set_params(**(parameters | {"kernel": kernel.name, "degree": kernel.degree, "coef0": kernel.coef0}))
    _copy_attributes(ours, theirs, ("classes_", "support_", "intercept_", "offset_", *_OF_THE_DATA))
    is_sparse = sp.issparse(model.vectors) and not kernel.kind.is_given and function is None
    layout = _libsvm_sparse if is_sparse else lambda rows: np.array(dense(rows), np.float64, order="C")
    steps = np.resize(getattr(ours, "n_iter_", 0), len(model.intercepts)).astype(np.int32)
    state = LibsvmState(
        model.form,
        is_sparse,
        kernel.gamma,
        np.array([count, count] if model.labels is None else model.n_support, np.int32),
        _libsvm_sparse(model.coef, whole=True) if is_sparse else layout(model.coef),
        model.intercepts.copy(),
        ours.probA_.copy() if calibrated else np.zeros(0),
        ours.probB_.copy() if calibrated else np.zeros(0),
        steps,
    )
    set_libsvm_state(theirs, state)
    theirs.support_vectors_ = layout(ours.support_vectors_)
    theirs.dual_coef_ = layout(dense(ours.dual_coef_))
    theirs.fit_status_ = getattr(ours, "fit_status_", 0)
    theirs.n_features_in_ = model.n_features
    theirs.n_iter_ = steps.copy() if model.labels is not None else int(steps[0])
    theirs.shape_fit_ = (
        model.n_features if kernel.kind.is_given else getattr(ours, "shape_fit_", (count,))[0],
        model.n_features,
    )
    if model.labels is not None and not hasattr(ours, "class_weight_"):
        theirs.class_weight_ = np.ones(len(model.labels))
    if function is not None:  # it calls the function on its training rows, for which the support vectors stand in
        theirs.set_params(kernel=function)
        keep_training_rows(theirs, dense(model.vectors))
        theirs.support_ = np.arange(count, dtype=np.int32)
        theirs.support_vectors_ = np.zeros((0, 0))
        theirs.shape_fit_ = count, model.n_features
    return theirs


def _their_function(kernel: KernelFunction) -> Callable[..., Any]:
    """A callable of scikit-learn's own, so that the converted model needs no gpusvm."""
    length_scale = (2 * kernel.gamma) ** -0.5 if kernel.gamma else np.inf
    functions = {
        COSINE.name: pairwise.cosine_similarity,
        LAPLACIAN.name: partial(pairwise.laplacian_kernel, gamma=kernel.gamma),
        CHI2.name: partial(pairwise.chi2_kernel, gamma=kernel.gamma),
        MATERN32.name: Matern(length_scale, nu=1.5),
        MATERN52.name: Matern(length_scale, nu=2.5),
    }
    if kernel.name not in functions:
        raise TypeError(f"scikit-learn has no {kernel.name} kernel: keep this model with gpusvm.save")
    return functions[kernel.name]


def _libsvm_sparse(rows: Any, whole: bool = False) -> sp.csr_matrix:
    """scikit-learn hands the `data` of the coefficients to LIBSVM as a dense table, so those keep their zeros."""
    matrix = sp.csr_matrix(np.ones(rows.shape) if whole else rows, dtype=np.float64, copy=True)
    matrix.data = np.array(rows, np.float64).ravel() if whole else matrix.data
    matrix.indices = matrix.indices.astype(np.int32)
    matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix


def svm_from_sklearn(step: Any) -> Any:
    if callable(getattr(step, "kernel", None)):
        raise TypeError("from_sklearn cannot convert a callable kernel: fit with kernel='precomputed'")
    if name_in_sklearn(step) in _EXACT:
        ours = exact_from_sklearn(step)
    else:
        ours = unfitted_from_sklearn(step)
        _copy_attributes(step, ours, ("classes_", "coef_", "intercept_"))
        ours._fitted_model()
        _copy_attributes(step, ours, _OF_THE_DATA)
    require_agreement(ours, step)
    return ours


def exact_from_sklearn(theirs: Any) -> ExactEstimator:
    if name_in_sklearn(theirs) not in _EXACT:
        raise TypeError(f"a fitted {', '.join(_EXACT[:-1])} or {_EXACT[-1]} is needed, not {type(theirs).__name__}")
    check_is_fitted(theirs)
    if has_lost_a_class(theirs):
        raise ValueError(
            "a class had no weight when scikit-learn fitted this model, so its class pairs do not match its "
            "classes_: fit it again without that class's rows"
        )
    ours = unfitted_from_sklearn(theirs)
    model = model_of(theirs)
    ours.set_params(probability=model.has_probabilities)._restore(model, open_width=False)
    if model.has_probabilities:
        ours._couples_two_classes = True
    _copy_attributes(theirs, ours, _OF_THE_DATA)
    return ours


def has_lost_a_class(theirs: Any) -> bool:
    return hasattr(theirs, "classes_") and len(libsvm_state(theirs).intercepts) != math.comb(len(theirs.classes_), 2)


def model_of(theirs: Any) -> Model:
    state = libsvm_state(theirs)
    count = len(theirs.support_)
    labels = getattr(theirs, "classes_", None)
    vectors = theirs.support_vectors_
    calibrated = labels is not None and state.prob_a is not None and len(state.prob_a) > 0
    vectors = sp.csr_matrix(vectors, copy=True) if sp.issparse(vectors) else vectors.copy()
    kernel = PRECOMPUTED if callable(theirs.kernel) else KERNELS[theirs.kernel]
    return Model(
        state.form,
        KernelFunction(kernel.name, gamma=float(state.gamma), degree=int(theirs.degree), coef0=float(theirs.coef0)),
        np.zeros((count, 0)) if kernel.is_given else vectors,
        np.array(dense(state.coef), np.float64, order="C"),
        np.array(state.intercepts, np.float64),
        np.array([count] if labels is None else theirs.n_support_, np.int64),
        theirs.support_.astype(np.int64),
        theirs.shape_fit_[0] if kernel.is_given else theirs.n_features_in_,
        labels=None if labels is None else labels.copy(),
        prob_a=state.prob_a.copy() if calibrated else None,
        prob_b=state.prob_b.copy() if calibrated else None,
        tol=theirs.tol,
    )
