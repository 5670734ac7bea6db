"""SVR and NuSVR."""

from __future__ import annotations

from dataclasses import dataclass

from gpusvm.estimators.base import Regressor
from gpusvm.estimators.exact import ExactEstimator
from gpusvm.runtime.naming import public


@dataclass(kw_only=True, repr=False, eq=False)
class _ExactRegressor(Regressor, ExactEstimator):
    C: float = 1.0

    @property
    def laplace_scale_(self) -> float:
        """σ in the model target = prediction + z, where z has the density exp(−|z|/σ)/2σ."""
        scale = self._fitted_model().prob_a
        if scale is None:
            raise AttributeError("laplace_scale_ is only available when fitted with probability=True")
        return float(scale[0])


@public
@dataclass(kw_only=True, repr=False, eq=False)
class SVR(_ExactRegressor):
    """ε-support vector regression: `sklearn.svm.SVR`, with `probability` and the additions that `SVC` lists."""

    epsilon: float = 0.1

    _form = "epsilon_svr"


@public
@dataclass(kw_only=True, repr=False, eq=False)
class NuSVR(_ExactRegressor):
    """ν-support vector regression: `sklearn.svm.NuSVR`, with `probability` and the additions that `SVC` lists."""

    nu: float = 0.5

    _form = "nu_svr"
