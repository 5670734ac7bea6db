"""What a problem that did not converge hands over: the best model that its β allows."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from gpusvm.backends.interface import Gram
from gpusvm.backends.precision import entry_roundings
from gpusvm.data.matrix import dense
from gpusvm.runtime.arrays import FLOAT32, Array, sizes_of
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.outcome import Outcome
from gpusvm.solver.factor import Factor
from gpusvm.solver.primal import LEAST_SCALE, Primals, best_primals
from gpusvm.solver.problems import Problems, Variables
from gpusvm.solver.rounding import EPSILON
from gpusvm.training.settings import Settings
from gpusvm.training.solution import LEAST_MARGIN, Weights, margins_of

_WORTHWHILE = 0.9  # of the gap: scaling frees every bounded variable, so it must gain something
_FLAT = 1e-12  # decision values that vary by less are a constant
_CLEARLY_FREE = 1e-9  # of the largest β: steps that chase rounding errors stay closer than this to a bound


class Ending(NamedTuple):
    """How each problem's β becomes a model: Kβ plus the mean of the offsets, over the divisor."""

    offsets: Array
    scales: Array  # by which β itself was multiplied
    divisors: Array
    weights: dict[int, Weights]  # w, for the problems whose β is too coarse to hold it


def make_the_best_of(
    gram: Gram, problems: Problems, settings: Settings, offsets: Array, stand_ins: Array | None
) -> Ending:
    """Choose the scale and the offsets of each problem that did not converge. β, v and its errors may shrink in place.

    Where v is known for only a sample, `stand_ins` names the sampled variable that speaks for each.
    """
    unscaled, divisors = np.ones((2, len(problems)))
    form = settings.formulation
    if form.divides_by_margin:  # dividing by its margin r puts the margin at 1, as in C-SVC
        divisors = np.where(margins_of(offsets) > LEAST_MARGIN, margins_of(offsets), 1.0)
    stopped = problems.outcomes != Outcome.CONVERGED
    if not stopped.any() or (form.is_unsupervised and gram.data.origin is not None):
        return Ending(offsets, unscaled, divisors, {})  # a centred one-class w is mostly the origin, and beats 0
    x = problems.variables
    starts = problems.starts
    if stand_ins is None:
        errors = problems.errors + _rounding_of_sums(gram, x, starts, settings.precision)
    else:
        x = x._replace(t=x.t[stand_ins])
        errors = np.zeros(len(x.t))
    margins = _usable_margins(x, starts, offsets) if form.divides_by_margin else None
    judged = x if margins is None else _as_c_svc(x, starts, margins)
    # Where Σ|β| is fixed, the model is scaled down and β is not, and that only to beat the constant.
    worthwhile = _WORTHWHILE if form.has_c else 0.0
    square_norms = np.add.reduceat(x.beta * (x.t - x.v), starts[:-1]).clip(min=0)  # K may be indefinite
    best = best_primals(starts, stopped, judged, errors, worthwhile, square_norms)
    recovered = {}
    if gram.kernel.kind.has_features:
        recovered = _recover_weights(gram, problems, judged, settings.options.memory_share, best)
    if worthwhile:
        _scale_down(starts, problems.variables, best.scales, errors, problems.errors)
        return Ending(np.where(stopped[:, None], best.offsets, offsets), best.scales, divisors, recovered)
    # The certificate is about β's direction, which must survive. So a constant is a β that is scaled until f is flat.
    heights = np.maximum.reduceat(np.abs(x.t - x.v) + errors, starts[:-1]) / (1 if margins is None else margins)
    flat = np.minimum(LEAST_SCALE, _FLAT / np.where(np.isfinite(heights), np.maximum(heights, 1), 1))
    scales = np.where(best.scales > 0, best.scales, flat)
    chosen = best.offsets if margins is None else best.offsets[:, :1] + margins[:, None] * (-1, 1)
    divisors[stopped] = ((1 if margins is None else margins) / scales)[stopped]
    return Ending(np.where(stopped[:, None], chosen / scales[:, None], offsets), unscaled, divisors, recovered)


def _rounding_of_sums(gram: Gram, x: Variables, starts: Array, precision: str) -> Array:
    """Rounding a scaled β, or a prediction's sum, moves f by as much as the last digits of the terms of Kβ."""
    roots = np.sqrt(gram.data.magnitudes(gram.kernel))
    callers = np.sqrt((gram.data.uncentred or gram.data).magnitudes(gram.kernel))
    unit, extra = (2.0**-24, gram.tuning(FLOAT32).extra_roundings) if precision == "float32" else (EPSILON, 0)
    rounding = unit * entry_roundings(gram.kernel, gram.data, extra=extra)
    masses = np.add.reduceat(np.abs(x.beta) * (roots + callers)[x.rows], starts[:-1])
    return roots[x.rows] * (rounding * masses).repeat(sizes_of(starts))


@compiled
def _scale_down(starts: Array, x: Variables, scales: Array, errors: Array, kept_errors: Array) -> None:
    for p in range(len(scales)):
        for k in range(starts[p], starts[p + 1] if scales[p] < 1 else 0):
            x.beta[k] *= scales[p]
            x.v[k] = x.t[k] - scales[p] * (x.t[k] - x.v[k])
            if kept_errors[k] < math.inf:
                kept_errors[k] = scales[p] * errors[k] + 4 * EPSILON * abs(x.t[k])


def _usable_margins(x: Variables, starts: Array, offsets: Array) -> Array:
    """Return ν-SVC's r. Where β has none yet, the spread of f stands in for it."""
    spreads = np.maximum.reduceat(x.v, starts[:-1]) - np.minimum.reduceat(x.v, starts[:-1])
    return np.where(margins_of(offsets) > LEAST_MARGIN, margins_of(offsets), np.maximum(spreads, 2 * LEAST_MARGIN))


def _as_c_svc(x: Variables, starts: Array, margins: Array) -> Variables:
    """With r fixed, ν-SVC is C-SVC with t = r·y, whose primal can be set beside a constant's."""
    t = margins.repeat(sizes_of(starts)) * (1.0 - 2 * x.group)
    return x._replace(t=t, v=x.v + t, group=np.zeros_like(x.group))


def _recover_weights(
    gram: Gram, problems: Problems, judged: Variables, memory: float, best: Primals
) -> dict[int, Weights]:
    """Recover w for the problems that ran to their end. Where that gives a better model than `best`, amend `best`."""
    recovered = {}
    for p in np.flatnonzero(np.isin(problems.outcomes, (Outcome.ROUNDING, Outcome.STALLED))).tolist():
        problem = problems.only(p)
        x = judged.at(slice(problems.starts[p], problems.starts[p + 1]))
        if not np.isfinite(x.v).all():
            continue
        (columns, w), f = _recovered_weights(gram, x, memory)
        x = x._replace(v=x.t - f)
        primal = best_primals(problem.starts, np.ones(1, bool), x, np.zeros(len(f)), 0.0, np.array([w @ w]))
        if primal.scales[0] == 1 and primal.values[0] < best.values[p]:
            recovered[p] = columns, w
            best.scales[p] = 1
            best.offsets[p] = primal.offsets[0]
            problem.variables.v[:] = problem.variables.t - f
            problem.errors[:] = np.nan  # this v belongs to w, and says nothing certain of β
    return recovered


def _recovered_weights(gram: Gram, x: Variables, memory: float) -> tuple[Weights, Array]:
    """Beside a very wide column, the last digit of β moves f by more than the margin, although β is right.

    At the optimum the free variables of a group have equal v, and the least change of w that makes them so puts
    the lost digits back. Returns that w, and its f.
    """
    factor = Factor.of_data(gram.data, x.rows, memory)
    w = factor.exact_transposed_dot(x.beta)
    room = np.minimum(x.beta - x.lower, x.upper - x.beta)
    free = np.flatnonzero(room > _CLEARLY_FREE * np.abs(x.beta).max())
    if 0 < 24 * len(free) * factor.rank <= memory and factor.rank <= len(x.v):
        rows = dense(factor.take(free))
        groups = x.group[free]
        first = np.where(groups == groups[0], 0, (groups != groups[0]).argmax())
        for _ in range(2):
            v = x.t[free] - rows @ w
            w = w + scipy.linalg.lstsq(rows - rows[first], v - v[first], cond=1e-15, lapack_driver="gelsy")[0]
    return (factor.columns, w), factor.dot(w)
