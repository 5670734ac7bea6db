"""Solve a batch of problems: in float32 first, and in float64 where the measured error calls for it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.backends.precision import TRUSTED_ERROR, float32_is_plausible
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array, Width
from gpusvm.runtime.blas import serial_blas
from gpusvm.runtime.threads import current_team
from gpusvm.solver.certificate import Certificates, certify, certify_one
from gpusvm.solver.methods.switch import Switch
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.options import Options
from gpusvm.solver.polish import polish
from gpusvm.solver.problems import Outcome, Problems
from gpusvm.solver.rounding import PROBED, UNPROBED, error_bound, estimated_error, measured_error, refresh
from gpusvm.solver.rounds import RoundLoop
from gpusvm.solver.single_blocks import step_single_blocks

_CHEAPER_IN_FLOAT64 = 4 * PROBED  # up to this size, measuring the error costs more than avoiding it
_NEGLIGIBLE = 0.01  # times tol: an error that is bounded by this is not worth computing v again
_LEAST_SHARE = 0.5  # of tol: stepping on to less costs more than mending the error
_MOST_REFINEMENTS = 4  # each leaves a small fraction of the last one's error, or none will


class Delegating(ABC):
    """A `Gram` that may have whole problems solved elsewhere, by this same function."""

    @abstractmethod
    def delegate(self, problems: Problems, options: Options, monitor: Monitor) -> bool: ...


def solve(gram: Gram, problems: Problems, options: Options, monitor: Monitor) -> Certificates:
    """Optimise β in place. The certificates allow for the error that is left in the gradient."""
    if not (isinstance(gram, Delegating) and gram.delegate(problems, options, monitor)):
        _Solve(gram, problems, options, monitor).run()
    return conclude(problems, options)


def conclude(problems: Problems, options: Options) -> Certificates:
    """Whether a problem that ran to its end has converged is for its certificate to say."""
    found = certify(problems.starts, problems.variables, problems.groups, problems.errors)
    ended = problems.outcomes <= Outcome.ROUNDING
    problems.outcomes[ended] = np.where(found.violation <= 2 * options.tol, Outcome.CONVERGED, Outcome.ROUNDING)[ended]
    return found


class _Solve:
    def __init__(self, gram: Gram, problems: Problems, options: Options, monitor: Monitor) -> None:
        self._gram, self._problems, self._options, self._monitor = gram, problems, options, monitor
        self._switches: dict[int, Switch] = {}
        self._in_float64 = np.zeros(len(problems), bool)

    def run(self) -> None:
        everything, width = np.arange(len(self._problems)), self._first_width()
        self._optimise(everything, width, self._options)
        if width == FLOAT32:
            self._check_float32(np.flatnonzero(~self._in_float64))
        self._check_float64(np.flatnonzero(self._in_float64))

    def _first_width(self) -> Width:
        if self._options.precision != "auto":
            return np.dtype(self._options.precision)
        large = self._problems.sizes.max() > _CHEAPER_IN_FLOAT64
        return FLOAT32 if large and float32_is_plausible(self._gram.kernel, self._gram.data) else FLOAT64

    def _check_float32(self, which: Array) -> None:
        """Measure the error. Step on where the violation leaves no room for it, and mend or drop what is too large."""
        gram, problems, options = self._gram, self._problems, self._options
        if not len(which):
            return
        errors, trusted = self._measure(which)
        found = certify(problems.starts, problems.variables, problems.groups, problems.errors)
        over = trusted & (problems.outcomes[which] == Outcome.CONVERGED) & (found.violation[which] > options.tol)
        shares = 1 - 2.2 * UNPROBED * errors / options.tol  # of tol, that would leave room for the error at both ends
        if options.precision == "auto":
            trusted &= ~over | (shares >= _LEAST_SHARE)
        if (over := over & trusted).any():
            members = problems.members(which[over])[0]
            problems.exact_at[members] = problems.variables.beta[members]
            self._go_on(which[over], FLOAT32, replace(options, share=shares[over].min()))
            errors[over], trusted[over] = self._measure(which[over])
        trusted |= self._in_float64[which]
        doubtful = which[~trusted]
        if len(doubtful) and options.precision == "auto":
            doubtful = polish(
                gram,
                problems,
                doubtful,
                errors[~trusted],
                options.tol,
                lambda some: self._go_on(some, FLOAT32, options),
            )
        self._refine(doubtful)

    def _measure(self, which: Array) -> tuple[Array, Array]:
        """The errors of v, and whether it can be trusted to the tolerance or to the violation that it stopped at."""
        problems = self._problems
        errors = measured_error(self._gram, problems, which)
        problems.set_errors(which, UNPROBED * errors)
        return errors, (errors <= TRUSTED_ERROR * self._reached(which)) & (problems.outcomes[which] != Outcome.ROUNDING)

    def _reached(self, which: Array) -> Array:
        problems, reached = self._problems, np.full(len(which), self._options.tol)
        if problems.outcomes[which].any():
            reached = np.fmax(reached, certify(problems.starts, problems.variables, problems.groups).violation[which])
        return reached

    def _check_float64(self, which: Array) -> None:
        """Unless its error is negligible for certain, a gradient stands only if it is fresh."""
        problems, x = self._problems, self._problems.variables
        if not len(which):
            return
        bounds = error_bound(self._gram, problems)[which]
        certain = bounds <= _NEGLIGIBLE * self._options.tol
        problems.set_errors(which[certain], bounds[certain])
        which = which[~certain]
        for left in range(_MOST_REFINEMENTS, -1, -1):
            stale = np.logical_or.reduceat(x.beta != problems.exact_at, problems.starts[:-1])
            which = which[stale[which] | (problems.noise[which] == 0)]
            if not len(which):
                return
            self._refine(which, go_on=left > 0)

    def _refine(self, which: Array, go_on: bool = True) -> None:
        """Start again from a fresh gradient, to which the steps that are left add next to no error."""
        problems, options = self._problems, self._options
        self._for_each(lambda p: refresh(self._gram, problems.only(p), options.memory_share), which, FLOAT64)
        unfinished = which[problems.outcomes[which] <= Outcome.ROUNDING]
        if go_on and options.precision != "float32" and len(unfinished):
            self._go_on(unfinished, FLOAT64, options)

    def _go_on(self, which: Array, width: Width, options: Options) -> None:
        self._monitor.reopen(len(which))
        self._optimise(which, width, options)

    def _optimise(self, which: Array, width: Width, options: Options) -> None:
        gram, problems, tuning = self._gram, self._problems, self._gram.tuning(width)
        self._in_float64[which] |= width == FLOAT64
        finished = problems.sizes[which] <= (tuning.single_block if len(which) > 2 else tuning.lone_block)
        finished &= problems.noise[which] <= options.aim
        if finished.any():
            small = which[finished]
            violations = step_single_blocks(gram, problems, small, width, options, self._monitor)
            noise = estimated_error(problems.starts, problems.since_exact(), gram.data.magnitudes(gram.kernel), width)
            problems.outcomes[small] = np.where(noise[small] <= options.tol, Outcome.CONVERGED, Outcome.ROUNDING)
            finished[finished] = violations <= options.aim
        self._for_each(lambda p: self._run_rounds(p, width, options), which[~finished], width)

    def _run_rounds(self, p: int, width: Width, options: Options) -> None:
        """Rounds of pair steps, and between them whatever other method the switch calls for."""
        problem = self._problems.only(p)
        if p not in self._switches:
            self._switches[p] = Switch(self._gram, problem, self._options, self._monitor)
        switch, outcome = self._switches[p], None
        while True:
            if method := switch.method_after(outcome, width):
                with serial_blas():
                    method()
                width, self._in_float64[p] = FLOAT64, True
            elif outcome is not None:
                break
            outcome = RoundLoop(self._gram, problem, width, options, self._monitor, switch.is_due).run()
        problem.outcomes[0] = outcome
        violation = certify_one(problem.variables, problem.groups).violation[0]
        self._monitor.report(violation, options.tol, problem.variables.beta, problem.steps[0], 1)

    def _for_each(self, work: Callable[[int], None], which: Array, width: Width) -> None:
        """Neighbours are pairs that share a class and would wait for its cache, so keep them apart in time."""
        order = which[np.argsort(np.arange(len(which)) * 0.381966 % 1, kind="stable")].tolist()
        if order:
            current_team().for_each(work, order, None if self._gram.tuning(width).side_by_side else 1)
