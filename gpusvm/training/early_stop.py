"""What a problem that did not converge hands over: the best model that its β allows, with a true certificate."""

from __future__ import annotations

import numpy as np
import scipy

from gpusvm.backends.interface import Gram
from gpusvm.data.matrix import dense
from gpusvm.runtime.arrays import Array
from gpusvm.solver.certificate import Certificates, certify
from gpusvm.solver.methods.factor import Factor
from gpusvm.solver.primal import Primal, PrimalPath
from gpusvm.solver.problems import Outcome, Problems, Variables
from gpusvm.training.settings import Settings
from gpusvm.training.solution import Weights

_WORTHWHILE = 0.9  # of the gap: scaling frees every bounded variable, so it must gain something
_CLEARLY_FREE = 1e-9  # of the largest β: steps that chase rounding errors stay closer than this to a bound


def make_the_best_of(gram: Gram, problems: Problems, settings: Settings, found: Certificates) -> dict[int, Weights]:
    """Changes β, v and the certificates in place. Returns w for the problems whose β is too coarse to hold it."""
    recovered = {}
    for p in np.flatnonzero((problems.outcomes != Outcome.CONVERGED) & np.isfinite(found.objective)).tolist():
        problem, objective = problems.only(p), found.objective[p]
        x = problem.variables
        path = PrimalPath(x, float(x.beta @ (x.t - x.v)))
        best = path.at(1.0)
        if gram.kernel.name == "linear" and problem.outcomes[0] <= Outcome.STALLED:
            weights, v, primal = _recovered_weights(gram, problem, settings)
            if primal.value < min(best.value, path.at(0.0).value):
                recovered[p], x.v[:], best = weights, v, primal
        # ν-SVC's model is divided by its margin, and a centred one-class problem does not hold all of its w.
        scales = settings.form != "nu_svc" and (settings.form != "one_class" or gram.data.origin is None)
        if scales and p not in recovered and (scale := path.best_scale()) < 1:
            best = _scaled_if_better(gram, problem, path, scale, settings.form, found, p) or best
        found.offsets[p] = best.offsets
        slack = float((x.upper - x.lower) @ problem.errors)
        gap = max(0.0, best.value + found.objective[p]) + slack
        found.gap[p] = min(found.gap[p], gap) if found.objective[p] == objective else gap
    return recovered


def _scaled_if_better(
    gram: Gram, problem: Problems, path: PrimalPath, scale: float, form: str, found: Certificates, p: int
) -> Primal | None:
    """Move β towards a point with Kβ = 0. A one-class problem has none that is feasible, so its objective stays."""
    x, whole, scaled = problem.variables, path.at(1.0), path.at(scale)
    null = _spread_evenly(x) if form == "nu_svr" else 0.0
    moved = x._replace(beta=null + scale * (x.beta - null), v=x.t - scale * (x.t - x.v))
    # Rounding the scaled β moves v by as much as the last digits of the terms of Kβ.
    roots = np.sqrt(gram.data.magnitudes(gram.kernel))[x.rows]
    callers = np.sqrt((gram.data.uncentred or gram.data).magnitudes(gram.kernel))[x.rows]
    errors = problem.errors + 2.0**-52 * roots * (np.abs(moved.beta) @ (roots + callers))
    new = certify(problem.starts, moved, problem.groups, errors)
    objective = found.objective[p] if form == "one_class" else new.objective[0]
    gains = form != "one_class" and scaled.value + objective < _WORTHWHILE * (whole.value + found.objective[p])
    if not gains and whole.value <= path.at(0.0).value:
        return None
    x.beta[:], x.v[:], problem.errors[:] = moved.beta, moved.v, errors
    found.objective[p] = objective
    found.violation[p] = max(new.violation[0], found.violation[p] * (form == "one_class"))
    return scaled


def _spread_evenly(x: Variables) -> Array:
    bounds = x.upper + x.lower
    return bounds * (np.bincount(x.group, x.beta) / np.bincount(x.group, bounds))[x.group]


def _recovered_weights(gram: Gram, problem: Problems, settings: Settings) -> tuple[Weights, Array, Primal]:
    """Beside a very wide column, the last digit of β moves f by more than the margin, although β is right.

    At the optimum the free variables of a group have equal v, and the least change of w that makes them so puts
    the lost digits back.
    """
    x = problem.variables
    factor = Factor.of_data(gram.data, x.rows, settings.options.memory_share)
    w, room = factor.exact_transposed_dot(x.beta), np.minimum(x.beta - x.lower, x.upper - x.beta)
    free = np.flatnonzero(room > _CLEARLY_FREE * np.abs(x.beta).max())
    if 0 < 24 * len(free) * factor.rank <= settings.options.memory_share and factor.rank <= len(x.v):
        rows, groups = dense(factor.take(free)), x.group[free]
        first = np.where(groups == groups[0], 0, (groups != groups[0]).argmax())
        for _ in range(2):
            v = x.t[free] - rows @ w
            w = w + scipy.linalg.lstsq(rows - rows[first], v - v[first], cond=1e-15, lapack_driver="gelsy")[0]
    v = x.t - factor.dot(w)
    return (factor.columns, w), v, PrimalPath(x._replace(v=v), float(w @ w)).at(1.0)
