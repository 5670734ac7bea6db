"""How much of the gradient is rounding error: a bound, a measurement, and a fresh gradient.

mᵢ is the size of the kernel entries of row i, so that |Kᵢⱼ| ≤ √(mᵢmⱼ).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.backends.precision import entry_roundings
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array, DType, sizes_of
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.lookup import distinct
from gpusvm.runtime.simd import item
from gpusvm.solver.factor import Factor
from gpusvm.solver.problems import Problems, Variables
from gpusvm.solver.products import fresh_gradient

EPSILON = 2.0**-53
_EPSILON_32 = 2.0**-24
_PROBES = 64  # variables of a problem whose gradient is recomputed
_UNPROBED = 2  # times the worst of those: 64 normal errors reach 2.4σ, and a million 4.8σ
_STRATA = (_PROBES - 4) // 2
_ROUNDINGS_OF_A_TILE = 9  # of a coefficient, and of a sum of up to 64 terms before it goes into float64


class _Sizes(NamedTuple):
    """One entry for each problem."""

    largest_magnitude: Array
    largest_risk: Array
    largest_t: Array
    length: Array  # ‖β∘m‖₂


def _sizes_in(gram: Gram, problems: Problems, which: Array) -> _Sizes:
    sizes = _Sizes(*np.zeros((4, len(which))))
    magnitudes = gram.data.magnitudes(gram.kernel)
    _measure(problems.starts, which, problems.variables, magnitudes, gram.data.rounding_risk(gram.kernel), sizes)
    return sizes


def likely_error(length: Any, dtype: DType) -> Any:
    """A violation below which steps would chase noise, after changes Δβ with ‖Δβ∘m‖₂ of this length.

    It is no bound. Float32's multiple is low, because the verifier has the last word.
    """
    return length * (4 * _EPSILON_32 if dtype == FLOAT32 else 32 * EPSILON)


def error_bound(gram: Gram, problems: Problems, which: Array, travel: Array, in_float64: Array) -> Array:
    """Bound the error that kernel rows add to v, if the sizes of their coefficients sum to `travel`.

    Each kernel entry is taken to be off by as much as the norms of the problem's own rows allow, and in the worst
    direction. The final β says little of the error, since it may have been far larger on the way.
    """
    sizes = _sizes_in(gram, problems, which)
    extra = 0 if in_float64.all() else gram.tuning(FLOAT32).extra_roundings
    of_entries = np.where(
        in_float64,
        EPSILON * (entry_roundings(gram.kernel, gram.data) + _ROUNDINGS_OF_A_TILE),
        _EPSILON_32 * (entry_roundings(gram.kernel, gram.data, sizes.largest_risk, extra) + _ROUNDINGS_OF_A_TILE),
    )
    terms = sizes.largest_magnitude * travel
    of_sums = EPSILON * (2 + np.sqrt(problems.sizes[which] + problems.steps[which]))
    return of_entries * terms + of_sums * (terms + sizes.largest_t) + gram.data.asymmetry * travel


def measured_error(gram: Gram, problems: Problems, which: Array, is_old: Array) -> Array:
    """Estimate each problem's largest error of v from a few variables in float64, with a margin for the others.

    The variables that the last refresh left old are not probed, since their errors would hide what came after it.
    """
    x = problems.variables
    probes = np.empty((len(which), _PROBES), np.int64)
    _choose_probes(problems.starts, which, x, gram.data.rounding_risk(gram.kernel), is_old, probes)
    exact = fresh_gradient(gram, problems, probes.reshape(-1), FLOAT64).reshape(probes.shape)
    errors = np.abs(exact - x.v[probes]).max(axis=1)
    sizes = _sizes_in(gram, problems, which)
    roundings = entry_roundings(gram.kernel, gram.data) + np.sqrt(problems.sizes[which])
    of_probes = (likely_error(sizes.length, FLOAT64) + 4 * EPSILON * sizes.largest_t) * roundings
    return np.where(np.isnan(errors), np.inf, _UNPROBED * errors + of_probes)


def fresh_products(
    gram: Gram, rows: Array, starts: Array, coef: Array, memory: float, is_wanted: Array | None = None
) -> tuple[Array, Array]:
    """K·coef within each run of these rows, computed in float64 as a prediction would, and a bound on its error.

    If `is_wanted` is given, the results at the rows that it does not mark mean nothing.
    """
    places, inverse = distinct(rows, starts)
    rows = rows[places]
    is_rounded = np.bincount(inverse, coef != 0) > 1  # a row's two variables are added up first
    coef = np.bincount(inverse, coef)
    starts = places.searchsorted(starts)
    roots = np.sqrt(gram.data.magnitudes(gram.kernel)[rows])
    roundings = entry_roundings(gram.kernel, gram.data)
    if gram.kernel.kind.has_features:  # w is exact, so nothing is lost to the cancellation in it
        firsts, factor_rows = distinct(rows)
        sums, norms = Factor.of_data(gram.data, rows[firsts], memory).exact_products(factor_rows, starts, coef)
        sizes = roundings * norms
    else:  # the terms are summed with alternating signs, and their errors add as a random walk does
        support = np.flatnonzero(coef)
        support_starts = support.searchsorted(starts)
        sums = np.zeros(len(rows))
        targets = np.flatnonzero(np.bincount(inverse, is_wanted))
        if len(support) and len(targets):
            sums[targets] = gram.products(
                rows[targets], targets.searchsorted(starts), rows[support], support_starts, coef[support, None], FLOAT64
            )[0]
        terms = coef * roots
        walk = np.sqrt(sizes_of(support_starts))
        lengths = np.sqrt(np.add.reduceat(np.square(terms), starts[:-1]))
        sizes = (roundings + walk) * lengths + walk * np.abs(np.add.reduceat(terms, starts[:-1]))
    sizes += np.add.reduceat(is_rounded * np.abs(coef) * roots, starts[:-1])
    return sums[inverse], (EPSILON * sizes.repeat(sizes_of(starts)) * roots)[inverse]


def refresh(gram: Gram, problems: Problems, members: Array, starts: Array, is_wanted: Array, memory: float) -> Array:
    """Compute v and its errors anew in float64, and return the least violation that each problem can then resolve.

    `members` lists some variables of each problem, with all its support vectors among them. Only those that
    `is_wanted` marks get a new v.
    """
    x = problems.variables.at(members)
    sums, errors = fresh_products(gram, x.rows, starts, x.beta, memory, is_wanted)
    errors += 4 * EPSILON * np.abs(x.t)
    problems.variables.v[members[is_wanted]] = (x.t - sums)[is_wanted]
    problems.variables.basis[members] = x.beta
    problems.errors[members[is_wanted]] = errors[is_wanted]

    def largest(values: Array, among: Array) -> Array:
        return np.maximum.reduceat(np.where(among, values, 0), starts[:-1])

    # Nor can v be steered more finely than the last digit of a free variable moves it.
    roots = np.sqrt(gram.data.magnitudes(gram.kernel)[x.rows])
    grain = EPSILON * largest(np.abs(x.beta) * roots, x.free()) * largest(roots, x.beta != 0)
    return 2 * largest(errors, x.beta != 0) + 4 * grain


@compiled
def _measure(starts: Array, which: Array, x: Variables, magnitudes: Array, risks: Array, out: _Sizes) -> None:
    for number in range(len(which)):
        largest_magnitude = largest_risk = largest_t = squares = 0.0
        for k in range(starts[which[number]], starts[which[number] + 1]):
            magnitude = item(magnitudes, item(x.rows, k))
            largest_magnitude = max(largest_magnitude, magnitude)
            largest_risk = max(largest_risk, item(risks, item(x.rows, k)))
            largest_t = max(largest_t, abs(item(x.t, k)))
            squares += (item(x.beta, k) * magnitude) ** 2
        out.largest_magnitude[number] = largest_magnitude
        out.largest_risk[number] = largest_risk
        out.largest_t[number] = largest_t
        out.length[number] = math.sqrt(squares)


@compiled
def _choose_probes(starts: Array, which: Array, x: Variables, risk: Array, is_old: Array, probes: Array) -> None:
    """Take each group's most violating pair, and from each stratum its riskiest variable and its largest |β|.

    A large β meets the largest kernel entry in its own row, so that is where its rounding shows most.
    """
    for number in range(len(which)):
        first = starts[which[number]]
        stop = starts[which[number] + 1]
        for side in range(4):
            sign = 1 - 2 * (side & 1)
            best = -math.inf
            chosen = first
            for k in range(first, stop):
                bound = item(x.lower, k) if side & 1 else item(x.upper, k)
                if (sign * item(x.v, k) > best) & (item(x.group, k) == side >> 1) & (item(x.beta, k) != bound):
                    best = sign * item(x.v, k)
                    chosen = k
            probes[number, side] = chosen
        for stratum in range(_STRATA):
            heaviest = riskiest = -1
            begin = first + stratum * (stop - first) // _STRATA
            for k in range(begin, first + (stratum + 1) * (stop - first) // _STRATA):
                if item(is_old, k):
                    continue
                if heaviest < 0 or abs(item(x.beta, k)) > abs(item(x.beta, heaviest)):
                    heaviest = k
                if riskiest < 0 or item(risk, item(x.rows, k)) > item(risk, item(x.rows, riskiest)):
                    riskiest = k
            if heaviest < 0:
                heaviest = riskiest = probes[number, 0]
            probes[number, 4 + 2 * stratum] = heaviest
            probes[number, 5 + 2 * stratum] = riskiest
