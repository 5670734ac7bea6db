"""How much of the gradient is rounding error: an estimate that costs nothing, and a measurement."""

from __future__ import annotations

import math

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array, Width, sizes_of, starts_of
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item
from gpusvm.solver.problems import Problems, Variables

PROBED = 64  # variables of a problem whose gradient is recomputed
_STRATA = (PROBED - 4) // 2


def estimated_error(starts: Array, variables: Variables, magnitudes: Array, width: Width) -> Array:
    """For each problem, a violation below which steps would chase noise: a multiple of ε·‖β∘K‖₂.

    Float32's multiple is low, as the measurement has the last word there. Float64's is high, as nothing
    finer stands behind it.
    """
    errors = np.empty(len(starts) - 1)
    _estimate(starts, variables, magnitudes, 4 * 2.0**-24 if width == FLOAT32 else 32 * 2.0**-53, errors)
    return errors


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
    exact = exact_gradient(gram, problems, which, flat, np.arange(len(which) + 1) * PROBED)
    errors = np.abs(exact - x.v[flat]).reshape(probed.shape).max(axis=1)
    return np.where(np.isnan(errors), np.inf, errors)


def exact_gradient(gram: Gram, problems: Problems, which: Array, wanted: Array, wanted_starts: Array) -> Array:
    """t − Kβ in float64, from the caller's data, for runs of variables of these problems."""
    x = problems.variables
    support = np.flatnonzero(x.beta)
    counts = sizes_of(support.searchsorted(problems.starts))
    chosen = np.zeros(len(problems), bool)
    chosen[which] = True
    support = support[chosen.repeat(counts)]
    sources = x.rows[support], starts_of(counts[which]), x.beta[support, None]
    return x.t[wanted] - gram.products(x.rows[wanted], wanted_starts, *sources, FLOAT64)[0]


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
