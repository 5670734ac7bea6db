"""Solve a batch of problems: in float32 first, and in float64 where the measured error calls for it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.backends.precision import TRUSTED_ERROR, float32_is_plausible
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array, Width
from gpusvm.runtime.lookup import distinct
from gpusvm.runtime.threads import current_team
from gpusvm.solver.certificate import Certificates, certify, certify_one
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.options import Options
from gpusvm.solver.polish import polish
from gpusvm.solver.problems import Outcome, Problems
from gpusvm.solver.rounding import PROBED, estimated_error, exact_gradient, measured_error
from gpusvm.solver.rounds import RoundLoop
from gpusvm.solver.single_blocks import step_single_blocks

_CHEAPER_IN_FLOAT64 = 4 * PROBED  # up to this size, measuring the error costs more than avoiding it
_FLOAT64_HEADROOM = 1e3  # with an estimate this far below tol, float64 needs no measurement


class Delegating(ABC):
    """A `Gram` that may have whole problems solved elsewhere, by this same function."""

    @abstractmethod
    def delegate(self, problems: Problems, options: Options, monitor: Monitor) -> Certificates | None: ...


def solve(gram: Gram, problems: Problems, options: Options, monitor: Monitor) -> Certificates:
    """Optimise β in place. The certificates rest on a gradient that was checked against float64."""
    if isinstance(gram, Delegating) and (found := gram.delegate(problems, options, monitor)) is not None:
        return found

    def go_on(width: Width, which: Array) -> None:
        monitor.reopen(len(which))
        _optimise(gram, problems, which, width, options, monitor)

    everything = np.arange(len(problems))
    width = _first_width(gram, problems, options)
    _optimise(gram, problems, everything, width, options, monitor)
    doubtful, errors = _doubtful(gram, problems, width, options.tol)
    if len(doubtful) and width == FLOAT32 and options.precision == "auto":
        doubtful = polish(gram, problems, doubtful, errors, options.tol, partial(go_on, FLOAT32))
    if len(doubtful):
        members, starts = problems.members(doubtful)
        problems.variables.v[members] = _exact_gradient_by_row(gram, problems, doubtful, members, starts)
        unfinished = doubtful[problems.outcomes[doubtful] <= Outcome.STALLED]
        if options.precision != "float32":
            go_on(FLOAT64, unfinished)
    certificates = certify(problems.starts, problems.variables, problems.groups)
    if options.precision == "float32" and len(doubtful):
        problems.outcomes[unfinished] = np.where(
            certificates.violation[unfinished] <= 2 * options.tol, Outcome.CONVERGED, Outcome.ROUNDING
        )
    return certificates


def _first_width(gram: Gram, problems: Problems, options: Options) -> Width:
    if options.precision != "auto":
        return np.dtype(options.precision)
    large = problems.sizes.max() > _CHEAPER_IN_FLOAT64
    return FLOAT32 if large and float32_is_plausible(gram.kernel, gram.data) else FLOAT64


def _optimise(gram: Gram, problems: Problems, which: Array, width: Width, options: Options, monitor: Monitor) -> None:
    tuning = gram.tuning(width)
    finished = problems.sizes[which] <= (tuning.single_block if len(which) > 2 else tuning.lone_block)
    if finished.any():
        small = which[finished]
        violations = step_single_blocks(gram, problems, small, width, options, monitor)
        noise = estimated_error(problems.starts, problems.since_exact(), gram.data.magnitudes(gram.kernel), width)
        problems.outcomes[small] = np.where(noise[small] <= options.tol, Outcome.CONVERGED, Outcome.ROUNDING)
        finished[finished] = violations <= options.tol

    def run_rounds(problem: int) -> None:
        problems.outcomes[problem] = RoundLoop(gram, problems, problem, width, options, monitor).run()
        mine = problems.one(problem)
        violation = certify_one(mine, problems.groups).violation[0]
        monitor.report(violation, options.tol, mine.beta, problems.steps[problem], 1)

    current_team().for_each(run_rounds, _interleaved(which[~finished]), None if tuning.side_by_side else 1)


def _interleaved(which: Array) -> list[int]:
    """Neighbours are pairs that share a class and would wait for its cache, so keep them apart in time."""
    return which[np.argsort(np.arange(len(which)) * 0.381966 % 1, kind="stable")].tolist()


def _doubtful(gram: Gram, problems: Problems, width: Width, tol: float) -> tuple[Array, Array]:
    """The problems whose v cannot be trusted to the tolerance, or to the violation they stopped at, and its errors."""
    suspects = np.arange(len(problems))
    if width == FLOAT64:
        noise = estimated_error(problems.starts, problems.variables, gram.data.magnitudes(gram.kernel), width)
        suspects = suspects[noise * _FLOAT64_HEADROOM > tol]
        if not len(suspects):
            return suspects, np.zeros(0)
    outcomes, reached = problems.outcomes[suspects], np.full(len(suspects), tol)
    if outcomes.any():
        violations = certify(problems.starts, problems.variables, problems.groups).violation[suspects]
        reached = np.fmax(tol, violations)
    errors = measured_error(gram, problems, suspects)
    doubtful = (errors > TRUSTED_ERROR * reached) | (outcomes == Outcome.ROUNDING)
    return suspects[doubtful], errors[doubtful]


def _exact_gradient_by_row(gram: Gram, problems: Problems, which: Array, members: Array, starts: Array) -> Array:
    x = problems.variables
    if not problems.shared_rows or len(which) > 1:
        return exact_gradient(gram, problems, which, members, starts)
    firsts, inverse = distinct(x.rows[members])
    sums = x.t[members[firsts]] - exact_gradient(gram, problems, which, members[firsts], np.array([0, len(firsts)]))
    return x.t[members] - sums[inverse]
