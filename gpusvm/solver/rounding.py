"""How much of the gradient is rounding error: estimates that cost nothing, a measurement, and a fresh gradient.

mᵢ is the size of the kernel entries of row i, so that |Kᵢⱼ| ≤ √(mᵢmⱼ).
"""

from __future__ import annotations

import math

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.backends.precision import entry_roundings
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array, Width, one_run
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.lookup import distinct
from gpusvm.runtime.simd import item
from gpusvm.solver.methods.factor import Factor
from gpusvm.solver.problems import Problems, Variables
from gpusvm.solver.products import fresh_gradient, kernel_times

PROBED = 64  # variables of a problem whose gradient is recomputed
UNPROBED = 2  # times the worst of those: 64 normal errors reach 2.4σ, and a million 4.8σ
_STRATA = (PROBED - 4) // 2
_OBJECTIVE_ERROR = 0.01  # times tol, as a share of the objective: five good digits at the default
_EPSILON = 2.0**-53


def estimated_error(starts: Array, variables: Variables, magnitudes: Array, width: Width) -> Array:
    """For each problem, a violation below which steps would chase noise: a multiple of ε·‖β∘m‖₂.

    Float32's multiple is low, as the measurement has the last word there.
    """
    errors = np.empty(len(starts) - 1)
    _estimate(starts, variables, magnitudes, 4 * 2.0**-24 if width == FLOAT32 else 32 * _EPSILON, errors)
    return errors


def float64_error(gram: Gram, problems: Problems) -> Array:
    """For each problem, the error of the values that float32's is measured against."""
    usual = estimated_error(problems.starts, problems.variables, gram.data.magnitudes(gram.kernel), FLOAT64)
    return usual * (entry_roundings(gram.kernel, gram.data) + np.sqrt(problems.sizes))


def error_bound(gram: Gram, problems: Problems) -> Array:
    """For each problem, a bound on the error of a v that was kept in float64, wherever in the box β has been.

    The final β says nothing of that error: it may have been far larger on the way, and a sum whose terms of one
    sign come first is far larger in the middle than at its end.
    """
    x, firsts = problems.variables, problems.starts[:-1]
    roots = np.sqrt(gram.data.magnitudes(gram.kernel))[x.rows]
    roundings = entry_roundings(gram.kernel, gram.data) + np.sqrt(problems.sizes + problems.steps)
    with np.errstate(over="ignore"):
        sums = np.maximum.reduceat(roots, firsts) * np.add.reduceat((x.upper - x.lower) * roots, firsts)
        return _EPSILON * roundings * (sums + np.maximum.reduceat(np.abs(x.t), firsts))


def refresh(gram: Gram, problem: Problems, memory: float) -> None:
    """Compute v anew in float64 for a single problem, and note what error is left in it."""
    x = problem.variables
    places, inverse = distinct(x.rows)
    rows, beta = x.rows[places], np.bincount(inverse, x.beta)
    roots = np.sqrt(gram.data.magnitudes(gram.kernel))[rows]
    terms, roundings = beta * roots, entry_roundings(gram.kernel, gram.data)
    with np.errstate(over="ignore", invalid="ignore"):
        if gram.kernel.name == "linear":  # w is exact, so nothing is lost to the cancellation in it
            factor = Factor.of_data(gram.data, rows, memory)
            w = factor.exact_transposed_dot(beta)
            sums, size = factor.dot(w), roundings * math.sqrt(np.square(w).sum())
        else:  # the terms are summed with alternating signs, and their errors add as a random walk does
            sums, walk = kernel_times(gram, problem, places, places, beta, FLOAT64), math.sqrt(np.count_nonzero(beta))
            size = (roundings + walk) * math.sqrt(np.square(terms).sum()) + walk * abs(terms.sum())
        x.v[:], x.basis[:], problem.exact_at[:] = x.t - sums[inverse], x.beta, x.beta
        problem.errors[:] = _EPSILON * (size * roots[inverse] + 4 * np.abs(x.t))
        # Nor can v be steered more finely than the last digit of a free variable moves it.
        free = x.free()
        grain = _EPSILON * np.abs(terms[inverse][free]).max(initial=0) * roots[beta != 0].max(initial=0)
        problem.noise[:] = 2 * problem.errors[x.beta != 0].max(initial=0) + 4 * grain


def measured_error(gram: Gram, problems: Problems, which: Array, among: Array | None = None) -> Array:
    """For each of these problems, the largest error of v among the probed variables, against float64.

    `among` lists, in order, the only variables that count; each problem must have some.
    """
    x = problems.variables
    probed = np.empty((len(which), PROBED), np.int64)
    _choose_probes(problems.starts, which, x, gram.data.rounding_risk(gram.kernel), probed)
    if among is not None:
        last = among.searchsorted(problems.starts[which + 1]) - 1
        probed = among[np.minimum(among.searchsorted(probed), last[:, None])]
    flat = probed.reshape(-1)
    exact = fresh_gradient(gram, problems, flat, FLOAT64)
    errors = np.abs(exact - x.v[flat]).reshape(probed.shape).max(axis=1)
    return np.where(np.isnan(errors), np.inf, errors)


def sharpen_objectives(gram: Gram, problems: Problems, which: Array, tol: float) -> None:
    """The objective's error is ½βᵀe for the errors e of v. Where β is so large that it would show, the support
    vectors get their v in float64.
    """
    x, firsts = problems.variables, problems.starts[:-1]
    errors = np.sqrt(np.add.reduceat(np.square(x.beta * problems.errors), firsts))
    blurred = np.zeros(len(problems), bool)
    blurred[which] = (errors > _OBJECTIVE_ERROR * tol * np.abs(np.add.reduceat(x.beta * (x.t + x.v), firsts)))[which]
    if blurred.any():
        support = np.flatnonzero(blurred.repeat(problems.sizes) & (x.beta != 0))
        x.v[support] = fresh_gradient(gram, problems, support, FLOAT64)


def entry_error(gram: Gram, rows: Array) -> float:
    """The largest error of a float32 entry among these rows and the riskiest of all, as a share of its size."""
    rows = np.append(rows, gram.data.rounding_risk(gram.kernel).argmax())
    values, _, (stride,) = gram.blocks(rows, one_run(len(rows)), FLOAT32)
    rounded = values[: len(rows) * stride].reshape(-1, stride)[:, : len(rows)].astype(np.float64)
    roots = np.sqrt(gram.data.magnitudes(gram.kernel)[rows]) + 1e-300
    return float((np.abs(rounded - gram.entries(rows, rows)) / roots / roots[:, None]).max())


def mass(gram: Gram, problems: Problems) -> Array:
    """For each problem, a bound on Σⱼ|Kᵢⱼβⱼ|."""
    x, firsts = problems.variables, problems.starts[:-1]
    roots = np.sqrt(gram.data.magnitudes(gram.kernel))[x.rows]
    return np.maximum.reduceat(roots, firsts) * np.add.reduceat(np.abs(x.beta) * roots, firsts)


@compiled
def _estimate(starts: Array, x: Variables, magnitudes: Array, multiple: float, errors: Array) -> None:
    for p in range(len(errors)):
        squares = target = 0.0
        for k in range(starts[p], starts[p + 1]):
            squares += (item(x.beta, k) * item(magnitudes, item(x.rows, k))) ** 2
            target = max(target, abs(item(x.t, k)))
        errors[p] = multiple * math.sqrt(squares) + 4 * 2.0**-53 * target


@compiled
def _choose_probes(starts: Array, which: Array, x: Variables, risk: Array, probed: Array) -> None:
    """Each group's most violating pair, and from each stratum its first and its riskiest variable."""
    for line in range(len(which)):
        first, stop = starts[which[line]], starts[which[line] + 1]
        for side in range(4):
            sign, best, chosen = 1 - 2 * (side & 1), -math.inf, first
            for k in range(first, stop):
                bound = item(x.lower, k) if side & 1 else item(x.upper, k)
                if (sign * item(x.v, k) > best) & (item(x.group, k) == side >> 1) & (item(x.beta, k) != bound):
                    best, chosen = sign * item(x.v, k), k
            probed[line, side] = chosen
        for stratum in range(_STRATA):
            low = riskiest = first + stratum * (stop - first) // _STRATA
            for k in range(low, first + (stratum + 1) * (stop - first) // _STRATA):
                if item(risk, item(x.rows, k)) > item(risk, item(x.rows, riskiest)):
                    riskiest = k
            probed[line, 4 + 2 * stratum], probed[line, 5 + 2 * stratum] = low, riskiest
