"""Support vector machines on an NVIDIA GPU or any CPU, with a certificate of optimality.

Names are imported when first used, so that the command line starts without scikit-learn.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from gpusvm import old_names
from gpusvm.version import __version__ as __version__

if TYPE_CHECKING:
    from gpusvm.backends import BACKEND as BACKEND
    from gpusvm.estimators.certification import certify as certify
    from gpusvm.estimators.classifiers import SVC as SVC
    from gpusvm.estimators.classifiers import NuSVC as NuSVC
    from gpusvm.estimators.conversion import from_sklearn as from_sklearn
    from gpusvm.estimators.conversion import to_sklearn as to_sklearn
    from gpusvm.estimators.explanation import shapley_values as shapley_values
    from gpusvm.estimators.linear import LinearSVC as LinearSVC
    from gpusvm.estimators.linear import LinearSVR as LinearSVR
    from gpusvm.estimators.linear import LowRankSVC as LowRankSVC
    from gpusvm.estimators.linear import LowRankSVR as LowRankSVR
    from gpusvm.estimators.one_class import OneClassSVM as OneClassSVM
    from gpusvm.estimators.online import OnlineSVC as OnlineSVC
    from gpusvm.estimators.patch import patch_sklearn as patch_sklearn
    from gpusvm.estimators.patch import unpatch_sklearn as unpatch_sklearn
    from gpusvm.estimators.persistence import load as load
    from gpusvm.estimators.persistence import save as save
    from gpusvm.estimators.plotting import plot_decision as plot_decision
    from gpusvm.estimators.program import solve as solve
    from gpusvm.estimators.regressors import SVR as SVR
    from gpusvm.estimators.regressors import NuSVR as NuSVR
    from gpusvm.estimators.regressors import QuantileSVR as QuantileSVR
    from gpusvm.estimators.search.grid import GridSearchCV as GridSearchCV
    from gpusvm.estimators.search.grid import RandomizedSearchCV as RandomizedSearchCV
    from gpusvm.estimators.search.validation import cross_val_predict as cross_val_predict
    from gpusvm.estimators.search.validation import cross_val_score as cross_val_score
    from gpusvm.estimators.search.validation import cross_validate as cross_validate
    from gpusvm.estimators.search.validation import permutation_test_score as permutation_test_score
    from gpusvm.estimators.wrappers.multi_output import MultiOutputClassifier as MultiOutputClassifier
    from gpusvm.estimators.wrappers.multi_output import MultiOutputRegressor as MultiOutputRegressor
    from gpusvm.estimators.wrappers.one_vs_rest import OneVsRestClassifier as OneVsRestClassifier
    from gpusvm.solver.monitor import Progress as Progress

_HOMES = {
    "BACKEND": "backends",
    "SVC": "estimators.classifiers",
    "NuSVC": "estimators.classifiers",
    "SVR": "estimators.regressors",
    "NuSVR": "estimators.regressors",
    "QuantileSVR": "estimators.regressors",
    "OneClassSVM": "estimators.one_class",
    "LinearSVC": "estimators.linear",
    "LinearSVR": "estimators.linear",
    "LowRankSVC": "estimators.linear",
    "LowRankSVR": "estimators.linear",
    "OnlineSVC": "estimators.online",
    "OneVsRestClassifier": "estimators.wrappers.one_vs_rest",
    "MultiOutputClassifier": "estimators.wrappers.multi_output",
    "MultiOutputRegressor": "estimators.wrappers.multi_output",
    "solve": "estimators.program",
    "certify": "estimators.certification",
    "load": "estimators.persistence",
    "save": "estimators.persistence",
    "GridSearchCV": "estimators.search.grid",
    "RandomizedSearchCV": "estimators.search.grid",
    "cross_val_score": "estimators.search.validation",
    "cross_validate": "estimators.search.validation",
    "cross_val_predict": "estimators.search.validation",
    "permutation_test_score": "estimators.search.validation",
    "to_sklearn": "estimators.conversion",
    "from_sklearn": "estimators.conversion",
    "patch_sklearn": "estimators.patch",
    "unpatch_sklearn": "estimators.patch",
    "plot_decision": "estimators.plotting",
    "shapley_values": "estimators.explanation",
    "Progress": "solver.monitor",
}
__all__ = list(_HOMES)
# Pickles name these as members of the package, too.
_HOMES["StoredPreprocessing"] = "estimators.preprocessing"

old_names.install()


def __getattr__(name: str) -> Any:
    if name == "distributed":
        return importlib.import_module("gpusvm.distributed")
    if name not in _HOMES:
        raise AttributeError(f"module 'gpusvm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gpusvm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
