"""`gpusvm.solve`: the solver without an SVM around it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from gpusvm.backends import inputs
from gpusvm.data.inputs import require_finite
from gpusvm.estimators.regressors import SVR
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.caller import warn_caller
from gpusvm.runtime.outcome import status_names
from gpusvm.runtime.threads import team_of
from gpusvm.training.program import Program, solve_program

_OPTIONS = (
    *("gamma", "degree", "coef0", "tol", "max_iter", "max_time", "shrinking", "precision", "cache_size"),
    *("device", "max_device_memory", "n_jobs", "callback", "verbose"),
)


class Solution(NamedTuple):
    """The last six fields mean what the estimators' attributes of these names do."""

    beta: Array
    offset: float
    converged: bool
    status: str
    kkt_violation: float
    duality_gap: float
    objective: float
    n_iter: int


def solve(
    X: Any, t: Any, lower: Any, upper: Any, total: float = 0.0, *, kernel: Any = "rbf", **options: Any
) -> Solution:
    """Minimise ½βᵀKβ − tᵀβ subject to lower ≤ β ≤ upper and Σβ = total. Every SVM is such a program.

    Parameters
    ----------
    X : array, sparse matrix or data frame of shape (rows, features)
        On the host or on a GPU. With `kernel="precomputed"` it is K itself.
    t, lower, upper : float or array of shape (rows,)
        They must be finite. A row with lower = upper is held at that value.
    total : float, default=0
        The sum of β.
    kernel : str or callable, default="rbf"
        As for `SVC`.
    options : keyword arguments
        Any of `SVC`'s gamma, degree, coef0, tol, max_iter, max_time, shrinking, precision, cache_size, device,
        max_device_memory, n_jobs, callback and verbose.

    Returns
    -------
    solution : named tuple
        `beta`; `offset`, the b for which Kβ + b = t wherever β is strictly inside its box; and the certificate:
        `converged`, `status`, `kkt_violation`, `duality_gap`, `objective` and `n_iter`. The certificate comes from
        all rows in float64. A solution that has not converged also gets a warning.

    Examples
    --------
    >>> import gpusvm
    >>> solution = gpusvm.solve([[0.0], [2.0]], t=[-1, 1], lower=[-9, 0], upper=[0, 9], kernel="linear")  # a C-SVC
    >>> solution.beta.tolist(), solution.offset, solution.converged
    ([-0.5, 0.5], -1.0, True)
    """
    if unknown := sorted(options.keys() - _OPTIONS):
        raise TypeError(f"solve() has no option {unknown[0]!r}: it has {', '.join(_OPTIONS)}")
    reader = SVR(kernel=kernel, **options)
    settings = reader._exact_settings()
    with team_of(settings.n_jobs):
        data = reader._training_matrix(X)
        n_rows = data.shape[0]
        t, lower, upper = (_for_each_row(*named, n_rows) for named in (("t", t), ("lower", lower), ("upper", upper)))
        if np.ndim(total) or not np.isfinite(total):
            raise ValueError(f"total must be one finite number, not {total!r}")
        beta, offset, found, warning = solve_program(data, Program(t, lower, upper, float(total)), settings)
    if warning is not None:
        warn_caller(warning, ConvergenceWarning)
    figures = found.converged, status_names(found.status), found.kkt_violation, found.duality_gap, found.objective
    return Solution(beta, offset, *(values.tolist()[0] for values in (*figures, found.n_iter)))


def _for_each_row(name: str, given: Any, n_rows: int) -> Array:
    values = np.array(inputs.on_host(given), np.float64)
    if values.shape not in ((), (n_rows,)):
        raise ValueError(
            f"{name} must be a number or have one for each of X's {n_rows} rows, but its shape is {values.shape}"
        )
    values = np.full(n_rows, values)
    require_finite(values, name)
    return values
