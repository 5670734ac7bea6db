"""The round loop, for a problem too large or too hard to be solved as one block.

A round takes the backend's violating pairs into the working set, fetches its block of K, takes pair
steps on the host, and has the backend update the gradient with the rows that changed.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gpusvm.backends.interface import GradientLost, Gram, Violators
from gpusvm.runtime.arrays import Array, Width
from gpusvm.solver import work
from gpusvm.solver.certificate import certify_one
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.options import Options
from gpusvm.solver.pair_steps import overshoot_after, round_goal, step_blocks
from gpusvm.solver.problems import Outcome, Problems, Variables, nonzero_by_row
from gpusvm.solver.rounding import estimated_error
from gpusvm.solver.shrinking import ActiveSet, product_by_row
from gpusvm.solver.stall import StallGuard
from gpusvm.solver.working_set import Room, WorkingSet, room_for

_ROUNDS_BETWEEN_REVIEWS, _MEMBERS_BETWEEN_REVIEWS = 4, 4096  # whichever comes first
_FIRST_UNSHRINK = 10  # times the tolerance


class RoundLoop:
    """For a single problem. `makes_way` is told of each round's work, on steps and on the rest."""

    def __init__(
        self, gram: Gram, problem: Problems, width: Width, options: Options, monitor: Monitor,
        makes_way: Callable[[float, float, Callable[[], Variables]], bool],
    ) -> None:  # fmt: skip
        self._gram, self._problems, self._makes_way = gram, problem, makes_way
        self._width, self._options, self._monitor = width, options, monitor
        self._x = problem.variables
        self._magnitudes = gram.data.magnitudes(gram.kernel)
        self._guard = StallGuard(len(self._x.v))
        self._stop: Outcome | None = None
        self._tolerance, self._overshoot = options.aim, 1.0
        self._kept = np.zeros(0, np.int64)  # the variables that the last block began with
        self._unshrunk = not gram.tuning(width).unshrinks_early

    def run(self) -> Outcome:
        """Leaves β and v current for all variables, whatever the outcome."""
        while True:
            self._gradient = self._gram.gradient(self._width)
            try:
                return self._solve()
            except GradientLost:
                self._x.v[:], self._x.basis[:], self._problems.exact_at[:] = self._x.t, 0, 0
            finally:
                self._gradient.close()

    def _solve(self) -> Outcome:
        x, shared_rows = self._x, self._problems.shared_rows
        behind = nonzero_by_row(x.rows, (x.beta - x.basis)[:, None], shared_rows)
        x.v[:] -= product_by_row(self._gram, x.rows, *behind, shared_rows, self._width)
        x.basis[:] = x.beta
        while True:
            whole = certify_one(x, self._problems.groups)
            violation = whole.violation[0]
            self._raise_tolerance_to_rounding()
            if violation <= self._tolerance or not math.isfinite(whole.objective[0]):
                certain = self._tolerance <= self._options.tol and math.isfinite(whole.objective[0])
                return Outcome.CONVERGED if certain else Outcome.ROUNDING
            if self._stop is not None:
                return self._stop
            self._unshrunk |= violation <= _FIRST_UNSHRINK * self._tolerance
            active = ActiveSet(self._gram, self._gradient, x, shared_rows, self._width)
            active.start((whole.highest[0], whole.lowest[0]) if self._may_shrink() else None)
            self._run_rounds(active)
            active.unshrink()

    def _room(self) -> tuple[Room, Array]:
        x = self._x
        free = (x.lower < x.beta) & (x.beta < x.upper)
        return room_for(self._gram.tuning(self._width), len(free), int(np.count_nonzero(free))), free

    def _working_set(self, active: ActiveSet, room: Room, free: Array) -> WorkingSet:
        kept = active.indices.searchsorted(self._kept[free[self._kept]])  # a free variable is never shrunk
        return WorkingSet(room, free[active.indices], self._problems.groups, kept)

    def _may_shrink(self) -> bool:
        return self._options.shrinking and self._gradient.shrinking_pays_from <= 1

    def _raise_tolerance_to_rounding(self) -> None:
        x = self._problems.since_exact()
        noise = estimated_error(np.array([0, len(x.v)]), x, self._magnitudes, self._width)[0]
        noise += self._problems.noise[0]
        self._tolerance = max(self._options.aim, noise) if math.isfinite(noise) else math.inf

    def _run_rounds(self, active: ActiveSet) -> None:
        """Until the active variables are optimal, or near enough for the one early look at the others."""
        groups = self._problems.groups
        working = self._working_set(active, *self._room())
        rounds = reviewed = 0
        while self._stop is None:
            between = max(1, min(_ROUNDS_BETWEEN_REVIEWS, _MEMBERS_BETWEEN_REVIEWS // working.capacity), reviewed // 8)
            if reviewing := rounds >= reviewed + between or working.is_crowded:
                reviewed, self._kept, (room, free) = rounds, active.indices[working.kept], self._room()
                working = working if working.fits(room) else self._working_set(active, room, free)
            found = self._gradient.violators(working.slices, groups, working.members)
            highest, lowest = found.values[0::2].max(axis=1), found.values[1::2].min(axis=1)
            violation = max((highest - lowest).tolist())
            early_look = active.is_shrunk and not self._unshrunk
            if not violation > self._tolerance * (_FIRST_UNSHRINK if early_look else 1):
                self._unshrunk = True
                if rounds:
                    break
            if reviewing:
                self._raise_tolerance_to_rounding()
                if self._may_shrink() and not working.is_whole and active.shrink(highest, lowest):
                    working = self._working_set(active, room, free)
                    continue
            self._step(active, working, found, violation)
            rounds += 1
        self._kept = active.indices[working.kept]

    def _step(self, active: ActiveSet, working: WorkingSet, found: Violators, violation: float) -> None:
        problems, options = self._problems, self._options
        v: Array = working.renew(found)
        members = working.members
        moved = active.gather(members, v)
        block = self._gradient.block(members, min(working.capacity, len(active.indices)))
        goal = round_goal(self._tolerance, len(members), options, int(problems.steps[0]), self._overshoot)
        steps = step_blocks(block, np.array([0, len(members)]), moved, problems.groups, goal)
        problems.steps[0] += steps[0]
        taken = int(problems.steps[0])
        changed = active.commit(members, moved)
        working.keep(moved)
        n_moved = int(np.count_nonzero(moved.beta != moved.basis))
        self._overshoot = overshoot_after(int(steps[0]), n_moved)
        self._monitor.report(violation, options.tol, self._x.beta, taken)

        # The objective fell by between half of Δβ·v and all of it.
        effort, gain = max(steps[0], len(members)), float((moved.beta - moved.basis).dot(v)) / 2
        if options.steps_left(taken, 1) <= 0:
            self._stop = Outcome.MAX_ITER
        elif not changed:
            self._stop = Outcome.ROUNDING
        elif self._guard.is_stalled(
            effort, violation, gain, lambda: certify_one(active.read_active(), problems.groups).gap[0]
        ):
            self._stop = Outcome.STALLED
        elif self._monitor.stop is not None:
            self._stop = self._monitor.stop
        elif self._makes_way(
            work.pair_steps(int(steps[0]), len(members), self._width.itemsize),
            work.gradient_update(self._gram, n_moved, len(active.indices)) + work.block(self._gram, len(members)),
            active.read_active,
        ):
            self._stop = Outcome.CRAWLING
