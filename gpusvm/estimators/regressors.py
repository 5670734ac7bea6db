"""SVR and NuSVR."""

from __future__ import annotations

from dataclasses import dataclass

from gpusvm.estimators.base import Regressor
from gpusvm.estimators.documentation import documented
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
@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SVR(_ExactRegressor):
    """ε-support vector regression: the exact kernel SVM for numbers, in place of `sklearn.svm.SVR`.

    Scale the features first. `C` and `epsilon` are in the units of the target.

    Attributes: laplace_scale_ EXACT

    Examples
    --------
    >>> import gpusvm, numpy as np
    >>> X = np.linspace(0, 6, 200)[:, None]
    >>> gpusvm.SVR(C=10, epsilon=0.01).fit(X, np.sin(X[:, 0])).predict([[np.pi / 2]]).round(1)
    array([1.])
    """

    epsilon: float = 0.1

    _form = "epsilon_svr"


@public
@documented
@dataclass(kw_only=True, repr=False, eq=False)
class NuSVR(_ExactRegressor):
    """ν-support vector regression: `SVR` with a share of support vectors in place of epsilon.

    Attributes: laplace_scale_ EXACT

    Examples
    --------
    >>> import gpusvm, numpy as np
    >>> X = np.linspace(0, 6, 200)[:, None]
    >>> gpusvm.NuSVR(C=10).fit(X, np.sin(X[:, 0])).predict([[np.pi / 2]]).round(1)
    array([1.])
    """

    nu: float = 0.5

    _form = "nu_svr"
