"""gpusvm's solver inside scikit-learn's own classes.

No class is replaced, only the functions through which they call LIBSVM and LIBLINEAR. So earlier imports and
subclasses are served too, scikit-learn still checks the input, and a fitted model holds nothing of gpusvm.
"""

from __future__ import annotations

import inspect
import math
import sys
from abc import ABCMeta
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial, wraps
from typing import Any

import numpy as np
import sklearn
from sklearn import svm
from sklearn.base import is_classifier
from sklearn.utils import check_random_state, compute_class_weight
from sklearn.utils.extmath import row_norms

import gpusvm.private_names as private_names
from gpusvm.backends import inputs
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import dense
from gpusvm.estimators import counterparts
from gpusvm.estimators.agreement import IN_LIBSVM
from gpusvm.estimators.catalogue import ESTIMATORS
from gpusvm.estimators.exact import length_of
from gpusvm.estimators.libsvm_sigmoids import with_libsvm_sigmoids
from gpusvm.model import Model, outputs
from gpusvm.model.predictor import Predictor
from gpusvm.runtime.arrays import spread_sample

# A prediction builds its model anew, so that it follows any edit of the attributes. Smaller ones do not repay that.
_LEAST_PREDICTED_ROWS = 100
_LEAST_PREDICTED_ENTRIES = 200_000

_USUAL_LINEAR_STEPS = 1000  # scikit-learn's default max_iter: a program that sets fewer wants to stop short
_STEPS_TO_SPARE = 100  # times gpusvm's, whose Newton steps can stand for many of LIBSVM's
_LEAST_MARGIN = 10  # times tol: ν-SVC divides by its margin, and with it what `tol` leaves undecided
_MOST_UNSETTLED = 0.25  # of the rows within tol of the boundary: a one-class SVM always has its free vectors there
_MOST_LOGIT_ERROR = 0.04  # |A| × tol: a probability then moves by a hundredth
_SAMPLED_ROWS = 256
_MOST_CONDITION = 1000  # C × ‖x‖², about LIBLINEAR's passes: beyond it that stops short, with or without a warning
_ROWS_FOR_A_PAIR = 20  # with probabilities, each pair's own folds cost as much as LIBSVM takes for so many rows
_FEW_PAIRS = 45  # which take a tenth of a second at any size

_undo = ExitStack()
_verbose: bool | None = None  # None while scikit-learn is not patched


def patch_sklearn(verbose: bool = False) -> None:
    """Make the SVMs of `sklearn.svm` train with gpusvm, also where they were imported before this call.

    They stay scikit-learn's classes, so their pickles load without gpusvm. A fit whose answer depends on the solver
    is left to scikit-learn. joblib's worker processes follow. `python -m gpusvm.accelerate script.py` patches a whole
    script.

    Parameters
    ----------
    verbose : bool, default=False
        Say on the standard error stream which fits were taken over, and which were left to scikit-learn and why.

    Examples
    --------
    >>> import gpusvm
    >>> from sklearn.svm import SVC
    >>> gpusvm.patch_sklearn()
    >>> SVC().fit([[0], [1]], [0, 1]).predict([[0.9]]).tolist()
    [1]
    >>> gpusvm.unpatch_sklearn()
    """
    global _verbose
    if _verbose is None:
        try:
            _install()
        except BaseException:
            _undo.close()
            raise
    _verbose = bool(verbose)


def unpatch_sklearn() -> None:
    """Undo `patch_sklearn`. Models that were fitted meanwhile keep working.

    Examples
    --------
    >>> import gpusvm
    >>> gpusvm.patch_sklearn()
    >>> gpusvm.unpatch_sklearn()
    """
    global _verbose
    _undo.close()
    _verbose = None


def _install() -> None:
    substitutes: dict[str, Callable[..., Any]] = {
        "fit": _fit_exact,
        "predict": partial(_predict, votes=True),
        "decision_function": partial(_predict, votes=False),
        "linear fit": _fit_linear,
        "send": _send_with_patch,
    }
    for purpose, owner, name in private_names.calls_into_libraries():
        _intercept(owner, name, substitutes[purpose])
    for name in counterparts.NAMES:
        _count_as(ESTIMATORS[name], getattr(svm, name))
        _count_as(getattr(svm, name), ESTIMATORS[name])


def _intercept(owner: Any, name: str, substitute: Callable[..., Any]) -> None:
    """The substitute is given the original function, and then the arguments."""
    original = vars(owner).get(name)
    if original is None:
        raise RuntimeError(f"gpusvm cannot patch scikit-learn {sklearn.__version__}: {owner.__name__} has no {name}")

    @wraps(original)
    def intercepted(*arguments: Any, **named: Any) -> Any:
        return original(*arguments, **named) if IN_LIBSVM.get() else substitute(original, *arguments, **named)

    setattr(owner, name, intercepted)
    _undo.callback(setattr, owner, name, original)


def _count_as(kind: type, other: Any) -> None:
    """Make `isinstance(kind(), other)` true. Libraries choose their grids and their code paths that way."""
    if not isinstance(other, ABCMeta):  # scikit-learn's LinearSVC has no hook, so ours inherits from it
        _undo.callback(setattr, kind, "__bases__", kind.__bases__)
        kind.__bases__ = (*kind.__bases__, other)
        return

    def hook(cls: type, candidate: type) -> Any:
        return True if cls is other and kind in candidate.__mro__ else NotImplemented

    def forget_answers() -> None:
        for base in other.__mro__:
            if isinstance(base, ABCMeta):
                private_names.forget_subclasses(base)

    # `register` could not be undone.
    _undo.callback(forget_answers)
    _undo.callback(delattr, other, "__subclasshook__")
    other.__subclasshook__ = classmethod(hook)  # type: ignore[assignment,method-assign]
    forget_answers()


def _say(name: str, X: Any, outcome: str) -> None:
    if _verbose:
        print(f"gpusvm: {name}.fit on {length_of(X)} rows {outcome}", file=sys.stderr)


class _OtherAnswerError(ValueError):
    """gpusvm might give another answer than scikit-learn, so the fit is left to that."""


def _refuse(warning: str) -> None:
    raise _OtherAnswerError("it does not reach an optimum, and where it ends depends on the solver")


def _fit_exact(original: Any, theirs: Any, X: Any, y: Any, sample_weight: Any, *rest: Any, **named: Any) -> None:
    """scikit-learn has checked the input, numbered the classes and worked out gamma and the class weights."""
    try:
        solved = _solved(theirs, X, y, sample_weight, named["random_seed"])
    except ValueError as error:
        if getattr(theirs, "C", 0) == np.inf and not isinstance(error, _OtherAnswerError):
            raise  # where there is no hard margin, LIBSVM never ends
        _say(type(theirs).__name__, X, f"was left to scikit-learn: {error}")
    else:
        state = private_names.libsvm_state(solved)
        private_names.set_libsvm_solution(theirs, state)
        vars(theirs).update({name: getattr(solved, name) for name in ("support_", "support_vectors_", "fit_status_")})
        theirs.dual_coef_ = state.coef  # in LIBSVM's signs, which scikit-learn turns next
        theirs.intercept_ = state.intercepts
        _say(type(theirs).__name__, X, "was taken over")
        return
    original(theirs, X, y, sample_weight, *rest, **named)


def _solved(theirs: Any, X: Any, y: Any, sample_weight: Any, seed: int) -> Any:
    """A twin of `theirs` that gpusvm has fitted. A ValueError says why there is none."""
    kind = ESTIMATORS.get(str(counterparts.name_in_sklearn(theirs)))
    if kind is None:
        raise _OtherAnswerError("it is none of scikit-learn's seven SVMs")
    # A subclass may have other parameters, so these are read from the attributes, as LIBSVM's are.
    names = ("C", "nu", "epsilon", "kernel", "degree", "coef0", "tol", "shrinking", "cache_size", "verbose")
    ours = kind(gamma=private_names.libsvm_state(theirs).gamma, max_iter=theirs.max_iter)
    vars(ours).update({name: getattr(theirs, name) for name in names if hasattr(ours, name)})
    if hasattr(ours, "class_weight"):
        if hasattr(ours, "nu") and np.ptp(theirs.class_weight_):
            raise _OtherAnswerError("gpusvm's NuSVC honours class_weight, and scikit-learn's does not")
        ours.class_weight = None if hasattr(ours, "nu") else dict(enumerate(theirs.class_weight_))
        y = y.astype(np.int64)
    if callable(theirs.kernel):
        private_names.keep_training_rows(theirs, X)
        X = private_names.kernel_matrix(theirs, X)
        ours.kernel = "precomputed"
    if KernelFunction(ours.kernel, coef0=ours.coef0, degree=ours.degree).may_be_indefinite:
        raise _OtherAnswerError(f"this {ours.kernel} kernel is indefinite, so the optimum is not unique")
    has_sigmoids = is_classifier(ours) and getattr(theirs, "probability", False) not in (False, "deprecated")
    if has_sigmoids and math.comb(len(theirs.classes_), 2) > max(_FEW_PAIRS, len(y) / _ROWS_FOR_A_PAIR):
        raise _OtherAnswerError("LIBSVM is quicker at the probabilities of so many small classes")
    weights = sample_weight if len(sample_weight) else None
    ours._did_not_converge = _refuse
    model = ours.fit(X, y, weights)._model
    _require_unique(model, theirs.max_iter)
    if not model.formulation.regresses:
        decisions = ours._map(X[spread_sample(X.shape[0], _SAMPLED_ROWS)], np.asarray)
        if np.mean(np.abs(decisions) < model.tol) > _MOST_UNSETTLED:
            raise _OtherAnswerError("tol does not settle on which side of the boundary many of the rows lie")
    if has_sigmoids:
        problem = ours._training_matrix(X), ours._examples(y, weights, len(y)), ours._exact_settings()
        ours.set_params(probability=True)._adopt(with_libsvm_sigmoids(model, *problem, seed))
        if np.abs(ours.probA_).max() * model.tol > _MOST_LOGIT_ERROR:
            raise _OtherAnswerError("the decision values vary too little for tol to settle the probabilities")
    return counterparts.svm_to_sklearn(ours)


def _require_unique(model: Model, max_iter: int) -> None:
    """Only where all solvers must end at the same decision values does the choice of one change nothing."""
    found = model.certificate
    assert found is not None
    if np.isnan(found.duality_gap).any():
        raise _OtherAnswerError("the kernel matrix is not known to be definite, so the optimum may not be unique")
    if 0 <= max_iter < _STEPS_TO_SPARE * found.n_iter.max():
        raise _OtherAnswerError(f"LIBSVM might stop at max_iter={max_iter}")
    if model.formulation.divides_by_margin and (found.margin < _LEAST_MARGIN * model.tol).any():
        raise _OtherAnswerError("the margin is too narrow for tol to settle the decision values")
    # Both take the middle of the optimal intercepts, but after more than one step LIBSVM's rounding may pick an end.
    if ((np.diff(model.coefficients_by_output().indptr) <= found.n_bounded) & (found.n_iter > 1)).any():
        raise _OtherAnswerError("no support vector is free, so the intercept is not unique")


def _fit_linear(original: Any, *arguments: Any, **named: Any) -> Any:
    call = inspect.signature(original).bind(*arguments, **named)
    call.apply_defaults()
    given = call.arguments
    name = "LinearSVR" if "epsilon" in given["loss"] else "LinearSVC"
    ours = ESTIMATORS[name]()
    ours.set_params(**{key: given[key] for key in given.keys() & ours.get_params().keys()}).set_params(random_state=0)
    ours._did_not_converge = _refuse
    if (
        given["class_weight"] == "balanced"
        and "sample_weight" not in inspect.signature(compute_class_weight).parameters
    ):
        classes = np.unique(given["y"])  # before 1.7 the balance ignores the rows' weights
        ours.class_weight = dict(
            zip(classes, compute_class_weight("balanced", classes=classes, y=given["y"]), strict=True)
        )
    try:
        if given["penalty"] == "l1" and given["multi_class"] != "crammer_singer":
            raise _OtherAnswerError("with the L1 penalty, the weights of dependent columns are not unique")
        if given["max_iter"] < _USUAL_LINEAR_STEPS:
            raise _OtherAnswerError(f"LIBLINEAR might stop at max_iter={given['max_iter']}")
        if given["C"] * row_norms(given["X"], squared=True).mean() > _MOST_CONDITION:
            raise _OtherAnswerError("with such long rows or so large a C, LIBLINEAR might stop short of the optimum")
        ours.fit(given["X"], given["y"], given["sample_weight"])
    except ValueError as error:
        _say(name, given["X"], f"was left to scikit-learn: {error}")
    else:
        check_random_state(given["random_state"]).randint(np.iinfo("i").max)  # the seed that LIBLINEAR would be given
        _say(name, given["X"], "was taken over")
        weights = np.atleast_2d(dense(ours.coef_))
        intercepts = ours.intercept_
        if given["multi_class"] == "crammer_singer" and len(weights) == 1:  # it takes the difference of two rows
            weights = np.vstack((-weights, weights)) / 2
            intercepts = np.concatenate((-intercepts, intercepts)) / 2
        return weights, intercepts if given["fit_intercept"] else 0.0, np.array([ours.n_iter_])
    return original(*arguments, **named)


def _predict(original: Any, theirs: Any, X: Any, votes: bool) -> Any:
    """LIBSVM's decision values or predictions, in float64 so that they do not depend on who computes them."""
    if callable(theirs.kernel) or theirs.kernel == "precomputed" or counterparts.has_lost_a_class(theirs):
        return original(theirs, X)
    if X.shape[0] < _LEAST_PREDICTED_ROWS or X.shape[0] * len(theirs.support_) < _LEAST_PREDICTED_ENTRIES:
        return original(theirs, X)
    model = replace(counterparts.model_of(theirs), precision="float64")
    if model.labels is not None:
        model = replace(model, labels=np.arange(len(model.labels)))
    finish = partial(outputs.predictions, model) if votes else np.asarray
    return Predictor(model, "auto").map(inputs.as_matrix(X), finish, None)


def _send_with_patch(original: Any, batch: Any) -> Any:
    """The patch travels with joblib's tasks, so the estimators' own pickles need not carry it."""
    return partial, (_run_patched, _verbose, *original(batch))


def _run_patched(verbose: bool, rebuild: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """joblib keeps its workers, so each is left as it was found."""
    with ExitStack() as stack:
        if _verbose is None:
            stack.callback(unpatch_sklearn)
        patch_sklearn(verbose)
        return rebuild(*arguments)()
