"""The terms and the profiles of data/kernel_function.py, for a vector of entries: the twin of kernels/formula.cuh."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from gpusvm.data.kernel_function import Profile, Term
from gpusvm.runtime.jit import inlined
from gpusvm.runtime.simd import absolute, exp2, filled, fma, if_greater, square_root

PRODUCT, MINIMUM, SIGNED_MINIMUM, HARMONIC = map(int, Term)
IDENTITY, _POLYNOMIAL, DECAY, _SIGMOID, _TANIMOTO, _COSINE, _MATERN32, _MATERN52 = map(int, Profile)
LOG2_E = 1 / math.log(2)
_FURTHEST = 700  # exp(−r) is 0 or at its floor from here, and its factor must not grow on


class Formula(NamedTuple):
    profile: int
    gamma: float
    coef0: float
    degree: int
    of_distance: bool
    differences: bool  # the tiles sum the gaps instead of the terms
    n_columns: int
    tiny: float  # the least normal number of the dtype


@inlined
def _larger(a: Any, b: Any) -> Any:
    return if_greater(a, b, a, b)


@inlined
def _smaller(a: Any, b: Any) -> Any:
    return if_greater(b, a, a, b)


@inlined
def plus_term(term: int, total: Any, x: Any, z: float, tiny: float) -> Any:
    if term == MINIMUM:
        return total + _smaller(x, z)
    if term == SIGNED_MINIMUM:
        return total + absolute(_larger(_smaller(x, max(z, 0)), min(z, 0)))
    if term == HARMONIC:
        return fma(x / _larger(x + z, tiny), z + z, total)
    return fma(x, z, total)


@inlined
def plus_gap(term: int, total: Any, x: Any, z: float, tiny: float) -> Any:
    difference = x - z
    if term == PRODUCT:
        return fma(difference, difference, total)
    if term == HARMONIC:
        return fma(difference / _larger(x + z, tiny), difference, total)
    return total + absolute(difference)


@inlined
def kernel_function(formula: Formula, argument: Any, x_norms: Any, z_norm: float) -> Any:
    """K from the sum over features, or from the distance, which rounding may have left slightly negative."""
    profile = formula.profile
    one = filled(argument, 1)
    if profile == IDENTITY:
        return argument
    if profile == _TANIMOTO:
        union = (x_norms + z_norm) - argument
        return if_greater(union, 0, argument / union, one)
    if profile == _COSINE:  # a norm that has lost its digits gives no finite entry, so that float64 takes over
        lengths = square_root(if_greater(x_norms, formula.tiny, x_norms, 0)) * square_root(filled(one, z_norm))
        return if_greater(absolute(argument), 0, argument / fma(lengths, 0, lengths), 0)
    x = fma(argument, formula.gamma, formula.coef0)
    if profile == _POLYNOMIAL:
        value = one
        power = formula.degree
        while power > 0:
            if power & 1:
                value *= x
            x *= x
            power >>= 1
        return value
    exponent = argument * (-formula.gamma * LOG2_E)
    factor = one
    if profile == _SIGMOID:
        exponent = absolute(x) * (-2 * LOG2_E)
    elif profile != DECAY:  # (1 + r)·exp(−r) with r² = 6γD, or (1 + r + r²/3)·exp(−r) with r² = 10γD
        square = argument * (formula.gamma * (6 if profile == _MATERN32 else 10))
        r = _smaller(square_root(absolute(square)), _FURTHEST)  # a distance that overflowed to NaN is the furthest
        exponent = r * -LOG2_E
        factor = fma(r, fma(r, 0.0 if profile == _MATERN32 else 1 / 3, 1), 1)
    e = exp2(exponent)
    if profile == _SIGMOID:  # tanh|x| = (1 − e)/(1 + e) with e = exp(−2|x|)
        return if_greater(0, x, e - one, one - e) / (one + e)
    return factor * e
