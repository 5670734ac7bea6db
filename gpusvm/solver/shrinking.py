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

from gpusvm.backends.interface import CAN_FALL, CAN_RISE, Gradient, Gram
from gpusvm.runtime.arrays import Array, Width
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.lookup import distinct
from gpusvm.runtime.simd import item, store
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
        if extremes is None or not self._drop_idle(x.v, x.t - x.v, *extremes):
            self._gradient.reset(x.rows, x.v, x.t - x.v, flags_of(x.beta, x.lower, x.upper, x.group))

    def shrink(self, highest: Array, lowest: Array) -> bool:
        """Shrink if enough would go, and say whether it did."""
        return self._drop_idle(*self._gradient.read(), highest, lowest)

    def _drop_idle(self, v: Array, g_bar: Array, highest: Array, lowest: Array) -> bool:
        x, indices = self._x, self.indices
        (staying, idle), flags = np.empty((2, len(v)), np.int64), np.empty(len(v), np.uint8)
        count = _sort_out_idle(x, indices, v, highest, lowest, staying, idle, flags)
        if count > (1 - self._gradient.shrinking_pays_from) * len(v):
            return False
        staying, idle = staying[:count], idle[: len(v) - count]
        self.indices = indices.take(staying)
        self._cohorts.append(_Cohort(indices.take(idle), g_bar.take(idle), self.indices, self._parked[self.indices]))
        self._gradient.reset(x.rows.take(self.indices), v.take(staying), g_bar.take(staying), flags[:count])
        return True

    def gather(self, positions: Array, v: Array) -> Variables:
        """A working set's own copy of its variables, whose gradient is v."""
        t, lower, upper, beta, basis = np.empty((5, len(v)))
        moved = Variables(np.empty(len(v), np.int64), t, lower, upper, np.empty(len(v), np.uint8), beta, v, basis)
        _gather(self._x, self.indices, positions, moved)
        return moved

    def commit(self, positions: Array, moved: Variables) -> bool:
        """Take over the new β of a working set, and update the gradient. Says whether anything changed."""
        size = len(positions)
        (changed, rows), flags, coef = np.empty((2, size), np.int64), np.empty(size, np.uint8), np.empty((size, 2))
        count = _commit(moved, positions, self.indices, self._x.beta, self._parked, changed, flags, rows, coef)
        if not count:
            return False
        sources = rows[:count], coef[:count]
        self._gradient.update(
            changed[:count], flags[:count], *(nonzero_by_row(*sources, True) if self._shared_rows else sources)
        )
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
    places, inverse = distinct(targets)
    return gram.product(targets[places], sources, coef, width)[0][inverse]


@compiled
def _sort_out_idle(
    x: Variables, indices: Array, v: Array, highest: Array, lowest: Array, staying: Array, idle: Array, flags: Array
) -> int:
    """A variable on a bound is idle when no variable of its group forms a violating pair with it."""
    count = 0
    for position in range(len(v)):
        at, own = item(indices, position), item(v, position)
        beta, group = item(x.beta, at), item(x.group, at)
        rises, falls = beta < item(x.upper, at), beta > item(x.lower, at)
        store(staying, count, position)
        store(idle, position - count, position)
        store(flags, count, (rises * CAN_RISE | falls * CAN_FALL) << 2 * group)
        count += rises & (falls | (own >= item(lowest, group))) | falls & (own <= item(highest, group))
    return count


@compiled
def _gather(x: Variables, indices: Array, positions: Array, moved: Variables) -> None:
    for k in range(len(positions)):
        at = indices[positions[k]]
        moved.rows[k], moved.t[k], moved.group[k] = x.rows[at], x.t[at], x.group[at]
        moved.lower[k], moved.upper[k] = x.lower[at], x.upper[at]
        moved.beta[k] = moved.basis[k] = x.beta[at]


@compiled
def _commit(
    moved: Variables, positions: Array, indices: Array, all_beta: Array, all_parked: Array,
    changed: Array, flags: Array, rows: Array, coef: Array,
) -> int:  # fmt: skip
    """List the variables that changed, with their flags and their coefficients for v and for G_bar."""
    count = 0
    for k in range(len(positions)):
        beta, at = moved.beta[k], indices[positions[k]]
        if beta == moved.basis[k]:
            continue
        rises, falls = beta < moved.upper[k], beta > moved.lower[k]
        parked = 0.0 if rises and falls else beta
        changed[count], rows[count] = positions[k], moved.rows[k]
        flags[count] = (rises * CAN_RISE | falls * CAN_FALL) << 2 * moved.group[k]
        coef[count, 0], coef[count, 1] = beta - moved.basis[k], parked - all_parked[at]
        all_beta[at], all_parked[at] = beta, parked
        count += 1
    return count
