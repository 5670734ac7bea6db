"""What the solver's loop, its methods and its verifier know about the problems of one solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array, DType
from gpusvm.runtime.blas import serial_blas
from gpusvm.runtime.forks import cached_property
from gpusvm.runtime.outcome import Outcome
from gpusvm.runtime.threads import current_team
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.options import Options
from gpusvm.solver.problems import Problems
from gpusvm.solver.warm_start import start_from

Budget: TypeAlias = Callable[[Array], Array]  # says for each of some problems whether its method should make way


class State:
    """β and v are in `problems`. Every array here but `is_old` has one entry for each problem.

    The error of vᵢ is at most `problems.errors[i]` plus its problem's `drift`, once the verifier has counted the
    `travel`. The outcome of a problem that may go on is CONVERGED.
    """

    def __init__(self, gram: Gram, problems: Problems, options: Options, monitor: Monitor) -> None:
        count = len(problems)
        self.gram = gram
        self.problems = problems
        self.options = options
        self.monitor = monitor
        self.sizes = problems.sizes
        self.magnitudes = gram.data.magnitudes(gram.kernel)
        self.finished = np.zeros(count, bool)
        # The bytes that a method may take for one problem, while others are solved beside it.
        beside = min(count, current_team().size) if count > 1 and gram.tuning(FLOAT64).side_by_side else 1
        self.memory = options.memory_share / beside
        self._announced = np.zeros(count, bool)
        problems.outcomes[:] = Outcome.CONVERGED

        # The methods write these.
        self.travel = np.zeros(count)  # Σ|coefficient| of the kernel rows that went into v since it was verified
        self.is_stale = np.zeros(count, bool)  # v does not belong to β
        self.work = np.zeros(count)  # of the pair steps, since another method had its turn
        self.effort = np.zeros(count)  # pair steps in all, where a round counts at least its members
        self.least_violation = np.full(count, np.inf)  # of any round
        self.n_free = np.zeros(count, np.int64)
        self.n_support = np.zeros(count, np.int64)
        self.n_violators = self.sizes.copy()  # among the variables on a bound, as last counted

        # The verifier writes these.
        self.in_float64 = np.zeros(count, bool)
        self.aim = np.full(count, options.aim)  # the violation that the steps should reach
        self.floor = np.zeros(count)  # the least violation that a fresh v can resolve
        self.drift = np.zeros(count)
        self.is_old = np.zeros(len(problems.errors), bool)  # the variables that the last refresh passed over
        self.violation = np.full(count, np.inf)
        self.widened = np.full(count, np.inf)  # the violation with `problems.errors` at their worst
        self.objective = np.zeros(count)
        self.offsets = np.zeros((count, 2))
        self.last_fresh_violation = np.full(count, np.inf)
        self.float64_attempts = np.zeros(count, np.int64)
        if problems.warm.any():  # a v that came with the start holds the errors of another solve
            self.drift[np.logical_or.reduceat(problems.variables.basis != 0, problems.starts[:-1])] = np.inf
            problems.errors[:] = 0

    def by_dtype(self, which: Array) -> list[tuple[DType, Array]]:
        groups = (FLOAT32, which[~self.in_float64[which]]), (FLOAT64, which[self.in_float64[which]])
        return [(dtype, some) for dtype, some in groups if len(some)]

    def steps_left(self, which: Array | int, most: Array | int = 1 << 62) -> Array:
        return self.options.steps_left(self.problems.steps[which], most)

    def report(self, p: int, violation: float, done: Array | None = None) -> None:
        """Tell the monitor how far problem p is. `done` lists problems that have reached their aim."""
        count = 0
        if done is not None:
            count = len(done) - int(self._announced[done].sum())
            self._announced[done] = True
        beta = self.problems.variables.beta[self.problems.starts[p] : self.problems.starts[p + 1]]
        self.monitor.report(violation, beta, self.problems.steps[p], count)

    def announce_finished(self) -> None:
        if len(done := np.flatnonzero(self.finished & ~self._announced)):
            self.report(done[-1], self.violation[done[-1]], done)

    def count_steps(self, p: int, steps: int, violation: float) -> int:
        """Report some steps on problem p, and return how many more may be taken."""
        self.problems.steps[p] += steps
        self.report(p, violation)
        return int(self.steps_left(p)) if self.monitor.stop is None else 0

    def adopt(self, p: int, guess: Array) -> None:
        """Move problem p to a feasible β near the guess, which a method found without keeping v."""
        start_from(self.problems.only(p), guess)
        self.is_stale[p] = True
        self.give_pair_steps_a_turn(p)

    def give_pair_steps_a_turn(self, p: int) -> None:
        self.problems.outcomes[p] = Outcome.CONVERGED
        self.work[p] = 0

    @cached_property
    def allows_float64_methods(self) -> bool:
        """The methods beside the pair steps need a definite kernel matrix, and work in float64."""
        return self.options.precision != "float32" and not self.gram.kernel.may_be_indefinite

    @cached_property
    def is_definite(self) -> bool:
        """A precomputed matrix must be sampled for this, so it is asked only once a method is otherwise due."""
        return self.gram.is_definite(self.rows)

    @cached_property
    def rows(self) -> Array:
        """The rows of the data that any problem uses."""
        return np.flatnonzero(np.bincount(self.problems.variables.rows))

    def for_each(self, advance: Callable[[int], None], which: Array) -> None:
        """Advance these problems one by one, side by side where the backend allows that."""
        with serial_blas():
            current_team().for_each(advance, which.tolist(), None if self.gram.tuning(FLOAT64).side_by_side else 1)
