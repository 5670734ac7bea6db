"""Dual coordinate descent on w = Σβᵢxᵢ, which starts the linear kernel on sparse data (Hsieh et al., 2008).

A single variable cannot move while its group's sum is constant, so the method of multipliers frees it. With S the
sum's excess, a step takes βᵢ to the minimum along it of the objective plus bS + ρS²/2:

    βᵢ += (tᵢ − xᵢ·w − b − ρS) / (‖xᵢ‖² + ρ),   within its box;        after each pass, b += ρS.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item, store
from gpusvm.solver.certificate import certify_one
from gpusvm.solver.methods.factor import Factor
from gpusvm.solver.problems import Variables

_PENALTY = 0.1  # ρ, of the mean ‖x‖²: as an intercept's feature it must not drown the others
_FINER = 0.2  # of the tolerance, which bounds a difference of two slopes, and these are a pass old


class _State(NamedTuple):
    values: Array
    columns: Array
    starts: Array
    square_norms: Array
    w: Array
    offsets: Array
    excess: Array
    penalty: float


def descend(
    factor: Factor, x: Variables, groups: int, tol: float, most_passes: int, count: Callable[[int, float], int]
) -> bool:
    """Improve `x.beta`, whose rows are those of a sparse factor, and say whether it reached the tolerance."""
    rows, sums = factor.take(slice(None)), np.bincount(x.group, x.beta, 2)
    w = factor.transposed_dot(np.bincount(x.rows, x.beta, factor.n_rows))
    first = certify_one(x._replace(v=x.t - factor.dot(w)[x.rows]), groups)
    if first.violation[0] <= tol:
        return True
    norms = np.asarray(rows.power(2).sum(axis=1)).reshape(-1)
    penalty = float(_PENALTY * norms.mean()) or 1.0
    state = _State(rows.data, rows.indices, rows.indptr, norms, w, first.offsets[0], np.zeros(2), penalty)
    random, active, threshold, reached = np.random.default_rng(0), np.arange(len(x.t)), math.inf, False
    budget = most_passes * len(active)
    while budget > 0 and not reached:
        random.shuffle(active)
        kept, worst = _sweep(state, x, active, threshold)
        state.offsets[:] += penalty * state.excess
        near = max(worst, penalty * np.abs(state.excess).max()) <= _FINER * tol
        reached, budget = near and len(active) == len(x.t), budget - len(active) - 100
        active, threshold = (np.arange(len(x.t)), math.inf) if near else (active[:kept], worst)
        if not count(1, 2 * worst):
            break
    _spread_excess(x, sums)
    return reached


def _spread_excess(x: Variables, sums: Array) -> None:
    """Over all free variables, so that no vᵢ feels it."""
    room = np.minimum(x.beta - x.lower, x.upper - x.beta)
    excess, total = np.bincount(x.group, x.beta, 2) - sums, np.bincount(x.group, room, 2)
    x.beta[:] -= room * np.clip(excess / np.where(total > 0, total, 1), -1, 1)[x.group]


@compiled
def _sweep(state: _State, x: Variables, active: Array, threshold: float) -> tuple[int, float]:
    """One pass, which drops from `active` the variables that are held on a bound by more than `threshold`."""
    kept, worst = 0, 0.0
    for k in active:
        row, group, beta = x.rows[k], x.group[k], x.beta[k]
        slope = x.t[k] - state.offsets[group] - state.penalty * state.excess[group]
        for entry in range(state.starts[row], state.starts[row + 1]):
            slope -= item(state.values, entry) * item(state.w, item(state.columns, entry))
        held = beta == (x.upper[k] if slope > 0 else x.lower[k])
        if held and abs(slope) > threshold:
            continue
        active[kept] = k
        kept += 1
        if not held:
            worst = max(worst, abs(slope))
            x.beta[k] = min(max(beta + slope / (state.square_norms[row] + state.penalty), x.lower[k]), x.upper[k])
            change = x.beta[k] - beta
            state.excess[group] += change
            for entry in range(state.starts[row], state.starts[row + 1]):
                column = item(state.columns, entry)
                store(state.w, column, item(state.w, column) + change * item(state.values, entry))
    return kept, worst
