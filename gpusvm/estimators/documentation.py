"""The numpydoc entries of parameters and attributes, each written once for all the classes that have it."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from gpusvm.data.kernel_function import COMPUTED_KERNELS, KERNELS

Class = TypeVar("Class", bound=type)
Function = TypeVar("Function", bound=Callable[..., Any])

# Signatures follow this order. "Class.name" replaces the entry of "name" in the classes whose names begin so.
_PARAMETERS = """
estimator : estimator : The estimator or pipeline to tune.
param_grid : dict or list of dicts : For each parameter's name, the values to try.
param_distributions : dict or list of dicts : For each parameter's name, a list of values or a SciPy distribution.
n_iter : int : The number of candidates to draw.
penalty : {"l2", "l1"} : The norm of the weights. "l1" sets many of them to 0, and needs the squared loss.
quantile : float or list of floats : The share of the targets that should lie below the fit, between 0 and 1.
C : float : The cost of an error. A larger C follows the training rows more closely, and takes longer.
SVR.C NuSVR.C Quantile.C LinearSVR.C LowRankSVR.C : float : The cost of each unit of error. A larger C follows the training rows more closely, and takes longer.
nu : float : In (0, 1]: at most this share of the rows are margin errors, and at least this share support vectors.
NuSVR.nu : float : In (0, 1]: at most this share of the rows lie outside the tube, and at least this share are support vectors.
OneClass.nu : float : In (0, 1]: at most this share of the training rows lie outside the region, and at least this share are support vectors.
alpha : float : The strength of the penalty on the weights.
kernel : {ALL_KERNELS} or callable : The kernel function. With "precomputed", X holds kernel entries; a callable takes two sets of rows and returns theirs.
LowRank.kernel Online.kernel : {COMPUTED_KERNELS} : The kernel function.
gamma : float, "scale" or "auto" : The factor on distances or products in the kernel function: a larger gamma gives a more winding fit. "scale" is 1 / (features × variance of X), or for "laplacian" and "chi2" 1 / the mean distance between rows; "auto" is 1 / features. It is used by KERNELS_WITH_GAMMA.
epsilon : float : An error of at most this size costs nothing.
n_components : int : The number of landmarks. With more, the model comes closer to the exact SVM.
Online.n_components : int : The number of landmarks, for any kernel function but "linear".
loss : {"hinge", "squared_hinge"} : Whether a row costs its distance from its margin, or the square of that.
LinearSVR.loss LowRankSVR.loss : {"epsilon_insensitive", "squared_epsilon_insensitive"} : Whether a row costs its error beyond `epsilon`, or the square of that.
degree : int : The degree of the kernel function, for KERNELS_WITH_DEGREE.
coef0 : float : The constant term of the kernel function, for KERNELS_WITH_COEF0.
class_weight : dict or "balanced" : A factor on the cost of each class's rows. "balanced" gives all classes the same total.
Online.class_weight : dict or "balanced" : A factor on the cost of each class's rows. "balanced" gives all classes the same total, and is refused by `partial_fit`.
probability : bool : Also fit a model of probabilities, for `predict_proba`. It takes a cross-validation of five folds.
SVR.probability NuSVR.probability Quantile.probability : bool : Also estimate the spread of the errors, as `laplace_scale_`. It takes a cross-validation of five folds.
OneClass.probability : bool : Also rank the training rows' decision values, for `predict_proba`. It takes no further fit.
multi_class : {"ovr", "crammer_singer"} : One problem for each class against the rest, or one for all classes. The second ignores `penalty`, `loss` and `dual`.
dual : bool or "auto" : Whether to solve the dual problem. "auto" does so if there are fewer rows than features.
fit_intercept : bool : Whether to fit an intercept. It is the weight of a constant feature, and is penalised too.
intercept_scaling : float : The value of that constant feature. A larger one lessens the intercept's penalty.
shuffle : bool : Whether each pass takes the rows in a new order.
tol : float : The largest violation of the KKT conditions that the answer may have.
Linear.tol LowRank.tol : float : The relative size of the gradient, the violations or the duality gap at which to stop.
max_iter : int : The most solver steps for each binary problem; -1 sets no limit.
Linear.max_iter LowRank.max_iter : int : The most Newton steps or passes over the rows.
LinearSVC.max_iter : int : The most Newton steps or passes over the rows; "crammer_singer" gets 100 times as many.
Online.max_iter : int : The number of passes that `fit` makes.
shrinking : bool : Whether to set aside variables that seem settled. The answer is checked on all of them.
decision_function_shape : {"ovr", "ovo"} : Whether `decision_function` gives a value for each class or for each pair of classes.
break_ties : bool : Whether a tied vote goes by the decision values instead of to the first class.
scoring : str, callable, list or dict : The metric or metrics, as in scikit-learn. None uses the estimator's `score`.
refit : bool, str or callable : Whether to fit the best candidate on all rows; with several metrics, the one that decides.
cv : int, splitter or iterable : The folds. None makes five, stratified for a classifier.
device : {"auto", "cpu", "cuda", "cuda:N"} or int : Where to compute. "auto" takes a GPU if there is one.
n_jobs : int : The number of threads on the host. None and -1 use all cores.
Grid.n_jobs Randomized.n_jobs : int : The number of processes among which the values of gamma are divided. None is one process, whose fits use all cores.
client : Dask client, cluster or address : A cluster to divide the candidates among.
precision : {"auto", "float32", "float64"} : The type of the kernel entries. "auto" uses float32 while its rounding stays below `tol`.
cache_size : float : The most memory for kernel entries and factors, in MB. None takes a share of the host's or GPU's.
max_device_memory : float : The most GPU memory to use, in MB. None takes most of what is free.
max_time : float : Stop after this many seconds, with a warning and the best model so far.
callback : callable : Called with a `gpusvm.Progress` as the fit advances. If it returns True, the fit stops.
checkpoint : path : A file to which the fit is saved as it runs, and from which it resumes.
warm_start : bool : Whether to start from the last fit's solution.
random_state : int or RandomState : The seed of the folds behind `probability`.
OneClass.random_state : int or RandomState : It has no effect on this estimator.
Linear.random_state : int or RandomState : The seed of the rows' order.
LowRank.random_state Online.random_state : int or RandomState : The seed of the rows' order and of any landmarks.
Randomized.random_state : int or RandomState : The seed of the candidates.
verbose : bool or int : Whether to show progress.
pre_dispatch : int or str : How many tasks joblib prepares ahead.
error_score : float or "raise" : The score of a fit that fails.
return_train_score : bool : Whether `cv_results_` holds scores on the training rows too.
"""  # noqa: E501

# For the functions that cross-validate. These add to the entries above, or replace them.
_OF_FUNCTIONS = """
estimator : estimator : The estimator or pipeline to score.
X : array, sparse matrix or data frame : The rows.
y : array : Their labels or targets.
groups : array : Each row's group, for the splitter. A permutation shuffles labels only within groups.
params : dict : What the estimator's `fit` takes besides, such as `sample_weight`.
n_jobs : int : The number of processes, for an estimator that is handed to scikit-learn.
n_permutations : int : How often to shuffle the labels.
random_state : int or RandomState : The seed of the permutations.
method : str : The estimator's method that makes the predictions.
return_train_score : bool : Whether to score the training rows too.
return_estimator : bool : Whether to return each fold's fitted estimator.
return_indices : bool : Whether to return each fold's rows.
"""

_ATTRIBUTES = """
classes_ : array of shape (classes,) : The labels, sorted.
class_weight_ : array of shape (classes,) : Each class's factor on the cost.
support_ : array of shape (vectors,) : The indices of the training rows that are support vectors.
support_vectors_ : array or sparse matrix of shape (vectors, features) : Those rows.
n_support_ : array of shape (classes,) : The number of support vectors in each class.
SVR.n_support_ NuSVR.n_support_ Quantile.n_support_ OneClass.n_support_ : array of shape (1,) : The number of support vectors.
dual_coef_ : array of shape (problems, vectors) : The coefficient of each support vector in the decision values.
SVC.dual_coef_ NuSVC.dual_coef_ : array of shape (classes − 1, vectors) : The coefficient of each support vector against each other class, laid out as in scikit-learn.
LowRank.dual_coef_ : array of shape (problems, landmarks) : The coefficient of each landmark in the decision values.
coef_ : array of shape (problems, features) : With the linear kernel, the weights of the features.
Online.coef_ : array : With the linear kernel, the weights of the features. It may be assigned or edited, as may `intercept_`.
Linear.coef_ : array : The weights of the features. It may be assigned or edited, as may `intercept_`.
intercept_ : array of shape (problems,) : The constant of each decision value.
offset_ : array of shape (1,) : `score_samples` minus `decision_function`.
laplace_scale_ : float : With `probability`, the scale of the Laplace distribution of the errors.
Quantile.laplace_scale_ : float : With `probability`, the scale of the Laplace distribution of the first quantile's errors.
components_ : array of shape (landmarks, features) : The landmarks.
component_indices_ : array of shape (landmarks,) : Their rows in the training data.
converged_ : array of shape (problems,) : Whether each binary problem met `tol`. In an `if` it is true when all did.
status_ : array of shape (problems,) : Why each problem ended: "converged", "rounding", "stalled", "max_iter", "max_time" or "callback".
objective_ : array of shape (problems,) : The dual objective that each problem reached.
Linear.objective_ LowRank.objective_ : array of shape (problems,) : The primal objective that each problem reached.
kkt_violation_ : array of shape (problems,) : What was left of the measure that `tol` bounds.
duality_gap_ : array of shape (problems,) : A bound on the objective's distance from the optimum. NaN if the problem is not known to be convex.
n_iter_ : int : The number of solver steps.
SVC.n_iter_ NuSVC.n_iter_ : array of shape (problems,) : The solver steps that each pair of classes took.
Quantile.n_iter_ : int or array : The number of solver steps.
Linear.n_iter_ LowRank.n_iter_ : int : The most steps or passes that any problem took.
Online.n_iter_ : int : The number of passes so far.
t_ : int : The number of steps so far.
n_features_in_ : int : The number of features.
feature_names_in_ : array : Their names, if X was a data frame.
best_estimator_ : estimator : With `refit`, the best candidate, fitted on all rows. The search predicts with it.
best_params_ : dict : Its parameters.
best_score_ : float : Its mean score over the folds.
best_index_ : int : Its place in `cv_results_`.
cv_results_ : dict of arrays : Parameters, scores and times of all candidates, ready for `pandas.DataFrame`.
scorer_ : callable or dict : The scorer or scorers.
n_splits_ : int : The number of folds.
refit_time_ : float : The seconds that the last fit took.
"""  # noqa: E501

_KERNEL_LISTS = {
    "ALL_KERNELS": list(KERNELS),
    "COMPUTED_KERNELS": list(COMPUTED_KERNELS),
    "KERNELS_WITH_GAMMA": [name for name, kind in KERNELS.items() if "gamma" in kind.parameters],
    "KERNELS_WITH_DEGREE": [name for name, kind in KERNELS.items() if "degree" in kind.parameters],
    "KERNELS_WITH_COEF0": [name for name, kind in KERNELS.items() if "coef0" in kind.parameters],
}
_SUPPORT = "support_ support_vectors_ n_support_ dual_coef_"
_CERTIFICATE = "converged_ status_ objective_ kkt_violation_ duality_gap_"
_INPUT = "n_features_in_ feature_names_in_"
_GROUPS = {"EXACT": f"{_SUPPORT} coef_ intercept_ {_CERTIFICATE} n_iter_", "CERTIFICATE": _CERTIFICATE}


def documented(kind: Class) -> Class:
    """Replace a docstring's line "Attributes: …" by both numpydoc sections, and put the signature in their order.

    A class may describe further parameters in `_parameter_entries`, in the format of the table above.
    """
    signature = inspect.signature(kind.__init__)  # type: ignore[misc]
    entries = _entries(_PARAMETERS + getattr(kind, "_parameter_entries", "").strip(), kind)
    order = ["self", *entries]
    parameters = sorted(signature.parameters.values(), key=lambda each: (each.kind, order.index(each.name)))
    plain = [each.replace(annotation=each.empty) for each in parameters]
    kind.__init__.__signature__ = inspect.Signature(plain)  # type: ignore[misc]
    if kind.__doc__ is None:  # under python -OO
        return kind
    before, listed, after = re.split(r"^Attributes: (.*)$", inspect.cleandoc(kind.__doc__), flags=re.MULTILINE)
    names = " ".join(_GROUPS.get(name, name) for name in (*listed.split(), _INPUT)).split()
    sections = (
        "Parameters\n----------\n",
        *(_entry(each.name, *entries[each.name], each.default) for each in parameters[1:]),
        "\nAttributes\n----------\n",
        *(_entry(name, *entry) for name, entry in _entries(_ATTRIBUTES, kind).items() if name in names),
    )
    kind.__doc__ = before + "".join(sections).rstrip() + after
    return kind


def with_parameters(function: Function) -> Function:
    """Put numpydoc's section of parameters before a function's examples."""
    entries = _entries(_PARAMETERS + _OF_FUNCTIONS.strip(), type(function))
    listed = (
        _entry(name, *entries[name], each.default) for name, each in inspect.signature(function).parameters.items()
    )
    section = "Parameters\n----------\n" + "".join(listed)
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("Examples\n", f"{section}\nExamples\n")
    return function


def _entries(table: str, kind: type) -> dict[str, tuple[str, str]]:
    for placeholder, kernels in _KERNEL_LISTS.items():
        table = table.replace(placeholder, ", ".join(f'"{name}"' for name in kernels))
    entries = {}
    for line in table.strip().splitlines():
        names, values, text = line.split(" : ")
        for owner, _, name in (each.rpartition(".") for each in names.split()):
            if kind.__name__.startswith(owner):
                entries[name] = values, text
    return entries


def _entry(name: str, values: str, text: str, default: Any = inspect.Parameter.empty) -> str:
    suffix = "" if default is inspect.Parameter.empty else f", default={default!r}".replace("'", '"')
    return f"{name} : {values}{suffix}\n{textwrap.fill(text, 100, initial_indent='    ', subsequent_indent='    ')}\n"
