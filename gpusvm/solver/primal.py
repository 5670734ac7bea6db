"""The best model that can be made of a β which is not optimal.

With f = Kβ and q = βᵀKβ, the model s·f + b has the primal objective

    P(s, b) = ½s²q + Σ over groups of b·Σβ + Σ max(loᵢeᵢ, hiᵢeᵢ),      e = t − s·f − b.

Far from the optimum the free variables say nothing of b, and f may be far too steep: each pair step is exact for
its two rows, and swings w along the widest column for all others. The best b is a weighted quantile of t − s·f.
P is convex in s, and s = 0 is the best constant.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled, subroutine
from gpusvm.solver.problems import Variables

_LEAST_SCALE, _HALVINGS = 1e-18, 16  # of log s, which finds s to 0.1%


class Primal(NamedTuple):
    value: float
    offsets: tuple[float, float]
    slope: float  # in s


class PrimalPath:
    """P along s, for one problem. `x.v` is t − f."""

    def __init__(self, x: Variables, square_norm: float) -> None:
        self._x, self._square_norm = x, square_norm
        self._order = np.argsort(x.group, kind="stable")
        self._cut = len(x.v) - int(np.count_nonzero(x.group))

    def at(self, scale: float) -> Primal:
        value, slope, offsets = scale**2 * self._square_norm / 2, scale * self._square_norm, [0.0, 0.0]
        for group, members in enumerate((self._order[: self._cut], self._order[self._cut :])):
            if len(members):
                offsets[group], loss, falls = _best_offset(self._x, scale, members)
                value, slope = value + loss, slope - falls
        return Primal(value, (offsets[0], offsets[1]), slope)

    def best_scale(self) -> float:
        """At most 1, which keeps s·β within the box."""
        if self._square_norm <= 0 or self.at(1.0).slope <= 0:
            return 1.0
        low, high = _LEAST_SCALE, 1.0
        for _ in range(_HALVINGS):
            middle = (low * high) ** 0.5
            low, high = (low, middle) if self.at(middle).slope > 0 else (middle, high)
        return min(0.0, low, high, key=lambda scale: self.at(scale).value)


@subroutine
def _residual(x: Variables, scale: float, k: int) -> float:
    return x.t[k] - scale * (x.t[k] - x.v[k])


@subroutine
def _quantile(x: Variables, scale: float, members: Array, mass: float) -> float:
    """The residual above which the boxes' widths sum to `mass`, by selection. Reorders the members."""
    first, stop = 0, len(members)
    while True:
        pivot = _residual(x, scale, members[first + (stop - first) * 40503 // 65536])
        above, at, below, greater, equal = first, first, stop, 0.0, 0.0
        while at < below:
            k = members[at]
            residual = _residual(x, scale, k)
            if residual > pivot:
                members[at], members[above] = members[above], k
                above, at, greater = above + 1, at + 1, greater + x.upper[k] - x.lower[k]
            elif residual < pivot:
                below -= 1
                members[at], members[below] = members[below], k
            else:
                at, equal = at + 1, equal + x.upper[k] - x.lower[k]
        if greater >= mass and greater > 0:
            stop = above
        elif (greater + equal < mass or equal == 0) and below < stop:
            first, mass = below, mass - greater - equal
        else:
            return pivot


@compiled
def _best_offset(x: Variables, scale: float, members: Array) -> tuple[float, float, float]:
    """A group's best b, its part of P there, and how fast that part falls as s grows."""
    mass = 0.0
    for k in members:
        mass += x.beta[k] - x.lower[k]
    offset = _quantile(x, scale, members, mass)
    value = falls = left = tied = 0.0
    for k in members:
        residual, f = _residual(x, scale, k) - offset, x.t[k] - x.v[k]
        multiplier = x.upper[k] if residual > 0 else x.lower[k]
        value += multiplier * residual + offset * x.beta[k]
        falls, left = falls + multiplier * f, left + x.beta[k] - multiplier
        tied = f if residual == 0 else tied
    return offset, value, falls + left * tied
