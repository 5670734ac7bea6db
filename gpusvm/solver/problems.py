"""The quadratic program that all five SVMs are, in the one sign convention of this package:

    min ½βᵀKβ − tᵀβ,   loᵢ ≤ βᵢ ≤ hiᵢ,   Σβ constant within each group,      v = t − Kβ
    violation = max over groups of  max{vᵢ : βᵢ < hiᵢ} − min{vⱼ : βⱼ > loⱼ}

In LIBSVM's terms β = yα, t = −yp and v = −yG.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import CAN_FALL, CAN_RISE
from gpusvm.runtime.arrays import Array, concatenated_ranges, sizes_of, starts_of
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.lookup import last_places


class Outcome(IntEnum):
    CONVERGED = 0
    ROUNDING = 1  # the tolerance lies below the rounding error
    STALLED = 2
    MAX_ITER = 3
    MAX_TIME = 4
    CALLBACK = 5
    CRAWLING = 6  # of rounds alone: another method should have its turn


class Variables(NamedTuple):
    """One entry for each variable. v is the gradient at `basis`, which catches up with β in batches."""

    rows: Array
    t: Array
    lower: Array
    upper: Array
    group: Array
    beta: Array
    v: Array
    basis: Array

    def at(self, index: Array | slice) -> Variables:
        return Variables(*(array[index] for array in self))


@dataclass
class Problems:
    """Independent problems on one data set, end to end: problem p owns variables starts[p] to starts[p + 1].

    β must be feasible. The solver improves it in place, and fills in the other fields.
    """

    starts: Array
    variables: Variables
    groups: int = 1
    shared_rows: bool = False  # whether two variables of a problem can stand on the same row
    steps: Array = field(init=False)
    outcomes: Array = field(init=False)
    errors: Array = field(init=False)  # a bound on the error of each vᵢ
    exact_at: Array = field(init=False)  # the β at which v was last computed afresh or checked
    noise: Array = field(init=False)  # the least violation that each problem's v could then resolve

    def __post_init__(self) -> None:
        self.steps = np.zeros(len(self), np.int64)
        self.outcomes = np.zeros(len(self), np.int64)
        self.errors, self.exact_at = np.zeros((2, len(self.variables.v)))
        self.noise = np.zeros(len(self))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def sizes(self) -> Array:
        return sizes_of(self.starts)

    def one(self, problem: int) -> Variables:
        """A view: writes go through."""
        return self.variables.at(self._span(problem))

    def only(self, problem: int) -> Problems:
        """A view of one problem: writes go through."""
        own, span, entry = copy(self), self._span(problem), slice(problem, problem + 1)
        own.starts, own.variables = np.array([0, span.stop - span.start]), self.one(problem)
        own.steps, own.outcomes, own.noise = self.steps[entry], self.outcomes[entry], self.noise[entry]
        own.errors, own.exact_at = self.errors[span], self.exact_at[span]
        return own

    def _span(self, problem: int) -> slice:
        return slice(self.starts[problem], self.starts[problem + 1])

    def since_exact(self) -> Variables:
        """The variables with only that part of β which has added rounding error to v."""
        return self.variables._replace(beta=self.variables.beta - self.exact_at)

    def set_errors(self, which: Array, errors: Array) -> None:
        self.errors[self.members(which)[0] if len(which) < len(self) else ...] = errors.repeat(self.sizes[which])

    def members(self, which: Array) -> tuple[Array, Array]:
        """The variables of these problems, and where each problem starts among them."""
        sizes = self.starts[which + 1] - self.starts[which]
        return concatenated_ranges(self.starts[which], sizes), starts_of(sizes)


def variables_of(
    rows: Array, t: Array, lower: Array, upper: Array, beta: Array | None = None, group: Array | None = None
) -> Variables:
    size = len(rows)
    group = np.zeros(size, np.uint8) if group is None else group.astype(np.uint8)
    return Variables(rows, t, lower, upper, group, np.zeros(size) if beta is None else beta, t.copy(), np.zeros(size))


def flags_of(beta: Array, lower: Array, upper: Array, group: Array) -> Array:
    return ((beta < upper) * np.uint8(CAN_RISE) | (beta > lower) * np.uint8(CAN_FALL)) << (group + group)


def nonzero_by_row(rows: Array, coef: Array, shared_rows: bool) -> tuple[Array, Array]:
    """The distinct rows with a coefficient, so that each kernel row is computed once and only if needed."""
    rows, coef = rows.copy(), np.array(coef, np.float64, order="C")
    count = _sum_by_row(rows, coef, last_places(rows, rows) if shared_rows else rows[:0])
    return rows[:count], coef[:count]


@compiled
def _sum_by_row(rows: Array, coef: Array, last: Array) -> int:
    """Add each line to the last one of its row, if rows repeat, and move the lines that are not zero to the front."""
    count = 0
    for k in range(len(rows)):
        passed_on, used = len(last) > 0 and last[k] != k, False
        to = last[k] if passed_on else count
        for column in range(coef.shape[1]):
            coef[to, column] = coef[k, column] + (coef[to, column] if passed_on else 0.0)
            used |= coef[to, column] != 0
        rows[count] = rows[k]
        count += used and not passed_on
    return count
