"""Rounds of Newton steps, for smooth kernels at large C.

A round takes the free variables and those nearest to violating, solves their block exactly, and updates v.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.runtime.arrays import FLOAT64, Array
from gpusvm.solver.certificate import certify_one
from gpusvm.solver.methods.tableau import GOING, Tableau
from gpusvm.solver.options import Options
from gpusvm.solver.problems import Problems, Variables
from gpusvm.solver.products import kernel_times
from gpusvm.solver.warm_start import start_from

_BLOCK_PER_FREE, _LEAST_CANDIDATES = 1.5, 256
_LEAST_BLOCK_PER_FREE = 1.1  # with less room for newcomers, a round would mostly repeat the last
_STEPS_PER_MEMBER = 10  # then rounding has worn the tableau, and v outside the block is long out of date
FEWEST_ROUNDS, _PATIENCE = 2, 5
_DAMPING = 0.1  # the share of tol by which δ may keep a variable from its optimum
_LEAST_DELTA = 1e-14  # times K's diagonal, or the sweeps would divide by rounding errors

Count = Callable[[int, float], int]  # takes steps and a violation, and returns how many more steps are allowed


def block_size(n_variables: int, n_free: int, memory: float) -> int:
    """0 if no useful block fits."""
    size = min(n_variables, int(_BLOCK_PER_FREE * n_free) + _LEAST_CANDIDATES, math.isqrt(int(memory / 10)))
    return size if size >= min(n_variables, _LEAST_BLOCK_PER_FREE * n_free + 16) else 0


def expected_rounds(x: Variables, groups: int, tol: float, memory: float) -> tuple[float, int]:
    """And the block's size. Violators that find no room in a block undo its work, and then their successors'."""
    slack, size = _candidates(x, groups, memory)
    waiting, room = int(((-np.inf < slack) & (slack < -tol)).sum()), size - int((slack == -np.inf).sum())
    return FEWEST_ROUNDS + 0.45 * (waiting / max(room, 1)) ** 2, size


def _candidates(x: Variables, groups: int, memory: float) -> tuple[Array, int]:
    """How far each variable is from violating, −∞ if it is free, and how many to take."""
    excess = x.v - certify_one(x, groups).offsets[0, x.group]
    rises, falls = x.beta < x.upper, x.beta > x.lower
    slack = np.where(rises, np.where(falls, -np.inf, -excess), np.where(falls, excess, np.inf))
    return slack, block_size(int((rises | falls).sum()), int((rises & falls).sum()), memory)


def run_rounds(gram: Gram, problem: Problems, options: Options, count: Count) -> None:
    """Until the violation is within the tolerance, a round gains nothing, or there were far more than expected."""
    x = problem.variables
    for _ in range(int(_PATIENCE * expected_rounds(x, problem.groups, options.tol, options.memory_share)[0])):
        violation, tol = certify_one(x, problem.groups).violation[0], max(options.aim, problem.noise[0])
        slack, size = _candidates(x, problem.groups, options.memory_share)
        if not violation > tol or not size or not count(0, violation):
            return
        members = np.sort(np.argsort(slack, kind="stable")[:size])
        beta = _solve_block(gram, x.at(members), problem.groups, tol, lambda steps, at=violation: count(steps, at))  # type: ignore[misc]
        if not _move(gram, problem, members, beta):
            return


def _solve_block(gram: Gram, x: Variables, groups: int, tol: float, count: Callable[[int], int]) -> Array:
    block = gram.entries(x.rows, x.rows)
    delta = max(_DAMPING * tol / (x.upper - x.lower).max(), _LEAST_DELTA * np.abs(block.diagonal()).max())
    tableau, status, left = Tableau(block, x, groups, delta), GOING, min(count(0), _STEPS_PER_MEMBER * len(block))
    while status == GOING and left > 0:
        status, steps = tableau.advance(tol / 4, left)
        left = min(left - steps, count(steps))
    return x.beta


def _move(gram: Gram, problem: Problems, members: Array, beta: Array) -> bool:
    """Go there if that lowers the objective, which it does by ½Δβ·(v before + v after)."""
    x, trial = (
        problem.variables,
        Problems(problem.starts, problem.variables._replace(beta=problem.variables.beta.copy())),
    )
    guess = x.beta.copy()
    guess[members] = beta
    if not np.isfinite(beta).all():
        return False
    start_from(trial, guess)
    change = trial.variables.beta - x.beta
    everything = np.arange(len(change))
    v = x.v - kernel_times(gram, problem, everything, everything, change, FLOAT64)
    if not change @ (x.v + v) > 0:
        return False
    x.beta[:], x.basis[:], x.v[:] = trial.variables.beta, trial.variables.beta, v
    return True
