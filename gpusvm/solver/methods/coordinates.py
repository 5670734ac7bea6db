"""Dual coordinate descent on w = Σβᵢxᵢ, which starts the linear kernel on sparse data (Hsieh et al., 2008).

A single variable cannot move while its group's sum is constant, so the method of multipliers frees it. With S the
sum's excess, a step takes βᵢ to the minimum along it of the objective plus bS + ρS²/2:

    βᵢ += (tᵢ − xᵢ·w − b − ρS) / (‖xᵢ‖² + ρ),   within its box;        after each pass, b += ρS.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpusvm import thresholds
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item, store
from gpusvm.solver import verifier, work
from gpusvm.solver.certificate import certify_one
from gpusvm.solver.factor import Factor, movable_variables
from gpusvm.solver.methods import Method
from gpusvm.solver.problems import Variables
from gpusvm.solver.state import Budget, State

_MOST_PASSES = 1000  # as in LIBLINEAR
_VISITS_PER_CALL = 100  # that the interpreter's part of a pass costs
_PENALTY = 0.1  # ρ, of the mean ‖x‖²: as an intercept's feature it must not drown the others
_FINER = 0.2  # of the tolerance, which bounds a difference of two slopes, and these are a pass old


class _Descent(NamedTuple):
    values: Array
    columns: Array
    starts: Array
    square_norms: Array
    w: Array
    offsets: Array
    excess: Array
    penalty: float


class CoordinateDescent(Method):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        suits = state.gram.kernel.kind.has_features and state.gram.data.is_sparse and state.allows_float64_methods
        self._is_due = suits & (state.sizes > thresholds.COORDINATES_ABOVE)

    def cost(self, which: Array) -> Array:
        return np.where(self._is_due[which] & (self.state.steps_left(which) > 0), 0, np.inf)

    def advance(self, which: Array, budget: Budget) -> None:
        self._is_due[which] = False
        self.state.for_each(lambda p: self._advance(p, budget), which)
        verifier.raise_precision(self.state, which)

    def _advance(self, p: int, budget: Budget) -> None:
        state = self.state
        data = state.gram.data
        movable, rows, x = movable_variables(state.problems.one(p))
        # Where the interior-point method applies, the passes may cost as much as pair steps may before it runs.
        pass_cost = work.coordinate_pass(data, len(movable))
        rival_cost = work.interior_point(len(movable), len(rows), data.n_columns, data.mean_row_length)
        passes = int(min(_MOST_PASSES, rival_cost / thresholds.PAIR_STEPS_LEFT / pass_cost)) + 1
        factor = Factor.of_data(data, rows, state.memory)
        reached = _descend(factor, x, state.problems.groups, state.aim[p], passes, partial(state.count_steps, p))
        guess = state.problems.one(p).beta.copy()
        guess[movable] = x.beta
        state.adopt(p, guess)
        state.work[p] = 0 if reached else passes * pass_cost


def _descend(
    factor: Factor, x: Variables, groups: int, tol: float, most_passes: int, count: Callable[[int, float], int]
) -> bool:
    """Improve `x.beta`, whose rows are those of a sparse factor, and return whether it reached the tolerance."""
    rows = factor.take(slice(None))
    sums = np.bincount(x.group, x.beta, 2)
    w = factor.transposed_dot(np.bincount(x.rows, x.beta, factor.n_rows))
    first = certify_one(x._replace(v=x.t - factor.dot(w)[x.rows]), groups)
    if first.violation[0] <= tol:
        return True
    norms = np.asarray(rows.power(2).sum(axis=1)).reshape(-1)
    penalty = float(_PENALTY * norms.mean()) or 1.0
    descent = _Descent(rows.data, rows.indices, rows.indptr, norms, w, first.offsets[0], np.zeros(2), penalty)
    random = np.random.default_rng(0)
    active = np.arange(len(x.t))
    threshold = math.inf
    reached = False
    visits_left = most_passes * len(active)
    while visits_left > 0 and not reached:
        random.shuffle(active)
        kept, worst = _sweep(descent, x, active, threshold)
        descent.offsets[:] += penalty * descent.excess
        is_near = max(worst, penalty * np.abs(descent.excess).max()) <= _FINER * tol
        reached = is_near and len(active) == len(x.t)
        visits_left -= len(active) + _VISITS_PER_CALL
        active = np.arange(len(x.t)) if is_near else active[:kept]
        threshold = math.inf if is_near else worst
        if not count(1, 2 * worst):
            break
    _spread_excess(x, sums)
    return reached


def _spread_excess(x: Variables, sums: Array) -> None:
    """Take the excess of each sum off all free variables in proportion, so that no vᵢ feels it."""
    room = np.minimum(x.beta - x.lower, x.upper - x.beta)
    excess = np.bincount(x.group, x.beta, 2) - sums
    total = np.bincount(x.group, room, 2)
    x.beta[:] -= room * np.clip(excess / np.where(total > 0, total, 1), -1, 1)[x.group]


@compiled
def _sweep(descent: _Descent, x: Variables, active: Array, threshold: float) -> tuple[int, float]:
    """One pass, which drops from `active` the variables that are held on a bound by more than `threshold`."""
    kept = 0
    worst = 0.0
    for k in active:
        row = x.rows[k]
        group = x.group[k]
        beta = x.beta[k]
        slope = x.t[k] - descent.offsets[group] - descent.penalty * descent.excess[group]
        for entry in range(descent.starts[row], descent.starts[row + 1]):
            slope -= item(descent.values, entry) * item(descent.w, item(descent.columns, entry))
        held = beta == (x.upper[k] if slope > 0 else x.lower[k])
        if held and abs(slope) > threshold:
            continue
        active[kept] = k
        kept += 1
        if not held:
            worst = max(worst, abs(slope))
            x.beta[k] = min(max(beta + slope / (descent.square_norms[row] + descent.penalty), x.lower[k]), x.upper[k])
            change = x.beta[k] - beta
            descent.excess[group] += change
            for entry in range(descent.starts[row], descent.starts[row + 1]):
                column = item(descent.columns, entry)
                store(descent.w, column, item(descent.w, column) + change * item(descent.values, entry))
    return kept, worst
