"""The active set: which variables the backend keeps up to date, and how the others catch up.

G_bar = K·parked. A variable's coefficient is parked when it reaches a bound and taken out when it leaves
one; whatever β was at the last full gradient starts out parked. G_bar rides along with every update of v,
for active variables only. A cohort that leaves the active set keeps its G_bar and a copy of `parked`, and

    v = t − G_bar − K·(β − parked as it was then)

rebuilds its gradient from the free variables and from those that have since entered or left a bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import Gradient, Gram
from gpusvm.runtime.arrays import Array, Width
from gpusvm.solver.problems import Variables, flags_of, nonzero_by_row


class _Cohort(NamedTuple):
    members: Array
    g_bar: Array
    survivors: Array
    parked: Array  # of the survivors; the others lie on a bound, where it equals β


class ActiveSet:
    """Starts from all variables, whose v must be current. `indices` maps positions to variables."""

    def __init__(self, gram: Gram, gradient: Gradient, x: Variables, shared_rows: bool, width: Width) -> None:
        self._gram, self._gradient, self._x, self._shared_rows, self._width = (
            gram,
            gradient,
            x,
            shared_rows,
            width,
        )
        self.indices = np.arange(len(x.v))
        self._parked = x.beta.copy()
        self._cohorts: list[_Cohort] = []

    @property
    def is_shrunk(self) -> bool:
        return bool(self._cohorts)

    def start(self, extremes: tuple[Array, Array] | None) -> None:
        """Hand the gradient to the backend, less what these extremes of v allow to shrink."""
        x = self._x
        if extremes is None or self._drop_idle(x.v, x.t - x.v, *extremes) is None:
            self._gradient.reset(x.rows, x.v, x.t - x.v, flags_of(x.beta, x.lower, x.upper, x.group))

    def shrink(self, highest: Array, lowest: Array) -> Array | None:
        """If enough would go, shrink and return which positions stayed."""
        return self._drop_idle(*self._gradient.read(), highest, lowest)

    def _drop_idle(self, v: Array, g_bar: Array, highest: Array, lowest: Array) -> Array | None:
        """A variable on a bound is idle when no variable of its group forms a violating pair with it."""
        x, indices = self._x, self.indices
        beta, lower, upper, group = x.beta[indices], x.lower[indices], x.upper[indices], x.group[indices]
        rises, falls = beta < upper, beta > lower
        stays = rises & (falls | (v >= lowest.take(group))) | falls & (v <= highest.take(group))
        if np.count_nonzero(stays) > (1 - self._gradient.shrinking_pays_from) * len(stays):
            return None
        self.indices = indices[stays]
        self._cohorts.append(_Cohort(indices[~stays], g_bar[~stays], self.indices, self._parked[self.indices]))
        flags = flags_of(beta, lower, upper, group)[stays]
        self._gradient.reset(x.rows[self.indices], v[stays], g_bar[stays], flags)
        return stays

    def commit(self, positions: Array, moved: Variables) -> bool:
        """Take over the new β of a working set, and update the gradient. Says whether anything changed."""
        changed = np.flatnonzero(moved.beta != moved.basis)
        if not len(changed):
            return False
        positions = positions[changed]
        indices, beta = self.indices[positions], moved.beta[changed]
        lower, upper = moved.lower[changed], moved.upper[changed]
        parked = beta * ((beta == lower) | (beta == upper))
        coef = np.empty((len(changed), 2))
        coef[:, 0], coef[:, 1] = beta - moved.basis[changed], parked - self._parked[indices]
        self._x.beta[indices], self._parked[indices] = beta, parked
        flags = flags_of(beta, lower, upper, moved.group[changed])
        self._gradient.update(positions, flags, *nonzero_by_row(moved.rows[changed], coef, self._shared_rows))
        return True

    def read_active(self) -> Variables:
        self._x.v[self.indices] = self._gradient.read()[0]
        return self._x.at(self.indices)

    def unshrink(self) -> None:
        """Bring v up to date for all variables. That ends this active set."""
        x = self._x
        x.v[self.indices] = self._gradient.read()[0]
        self._gradient.close()
        for cohort in self._cohorts:
            unsettled = (x.beta[cohort.survivors] - cohort.parked)[:, None]
            sources = nonzero_by_row(x.rows[cohort.survivors], unsettled, self._shared_rows)
            owed = product_by_row(self._gram, x.rows[cohort.members], *sources, self._shared_rows, self._width)
            x.v[cohort.members] = x.t[cohort.members] - cohort.g_bar - owed
        x.basis[:] = x.beta


def product_by_row(gram: Gram, targets: Array, sources: Array, coef: Array, shared_rows: bool, width: Width) -> Array:
    if not len(sources):
        return np.zeros(len(targets))
    if not shared_rows:
        return gram.product(targets, sources, coef, width)[0]
    distinct, inverse = np.unique(targets, return_inverse=True)
    return gram.product(distinct, sources, coef, width)[0][inverse]
