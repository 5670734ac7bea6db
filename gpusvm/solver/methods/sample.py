"""A start from a sample, for large problems whose support vectors mostly lie on a bound.

From a cold start, early rounds move variables that later move back, against all rows. A sample with its boxes
scaled up has nearly the same decision function, so it tells which bound most variables end on. Those are put there,
the rounds work on the band near the margin, and one pass gives the others their gradient. What was misjudged then
shows as a violation, which the ordinary rounds remove: the optimum is the same.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpusvm import thresholds
from gpusvm.runtime.arrays import Array, DType, run_numbers, sizes_of
from gpusvm.runtime.outcome import Outcome
from gpusvm.runtime.threads import OutOfTime
from gpusvm.solver.certificate import certify
from gpusvm.solver.methods import Method
from gpusvm.solver.problems import Problems, variables_of
from gpusvm.solver.products import kernel_times
from gpusvm.solver.rounds import run_rounds
from gpusvm.solver.state import Budget, State
from gpusvm.solver.warm_start import start_from

_THINNING = 8  # the sample's margins cost this share of a pass; a thinner sample needs a wider band
_RARE = 400  # variables of a sign that the sample has at least, so that a rare class is not lost
_ROUGHNESS = 30  # times tol: sampling moves the solution much further than that
_HOPELESS_FREE_SHARE = 0.85
# The band must hold all variables that will be free, and all whose bound is in doubt.
_BAND_PER_SUPPORT = 0.7
_BAND_PER_FREE = 1.5
_MOST_REPORTS = 64  # in a pass, each part of which packs the sources anew
_ENTRIES_PER_REPORT = 4e9  # a second or two of a CPU's pass


class _Sample(NamedTuple):
    problems: Problems
    drawn: Array  # each of its variables' number among the whole problems' variables
    chances: Array  # that each had of being drawn


class SampleStart(Method):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        kernel = state.gram.kernel
        is_large = state.sizes >= thresholds.SAMPLING_FROM_ROWS * (1 + state.problems.shared_rows)
        suits = state.options.shrinking and not (kernel.kind.has_features or kernel.may_be_indefinite)
        self._is_due = is_large & ~state.problems.warm & suits
        for dtype, some in state.by_dtype(np.flatnonzero(self._is_due)):
            self._is_due[some] = not state.gram.tuning(dtype).keeps_all_rows  # then the early rounds are cheap

    def cost(self, which: Array) -> Array:
        return np.where(self._is_due[which], 0, np.inf)

    def advance(self, which: Array, budget: Budget) -> None:
        self._is_due[which] = False
        for dtype, some in self.state.by_dtype(which):
            self._start(some, dtype, budget)

    def _start(self, which: Array, dtype: DType, budget: Budget) -> None:
        state = self.state
        problems = state.problems
        sample = _sample_of(problems, which)
        is_solved = self._solve(sample, which, dtype)
        x = sample.problems.variables
        firsts = sample.problems.starts[:-1]
        n_free = np.add.reduceat(x.free() / sample.chances, firsts)
        n_support = np.add.reduceat((x.beta != 0) / sample.chances, firsts)
        is_good = is_solved & (n_free <= thresholds.SAMPLING_UP_TO_FREE * n_support)
        if not is_good.any():
            return
        good = which[is_good]
        members, starts = problems.members(good)
        state.monitor.foresee(float(state.sizes[good] @ n_support[is_good]) * (1.1 + 1 / _THINNING))
        try:
            margins = self._long_product(members, sample.drawn, x.beta, dtype)
        except OutOfTime:
            _make_do(problems, sample, np.ones(len(which), bool))
            raise
        offsets = certify(sample.problems.starts, x, problems.groups).offsets[is_good]
        band_sizes = (_BAND_PER_SUPPORT * n_support + _BAND_PER_FREE * n_free)[is_good].astype(np.int64)
        band = np.zeros(problems.starts[-1], bool)
        for k, p in enumerate(good.tolist()):
            span = slice(starts[k], starts[k + 1])
            band[members[span]] = _put_on_bounds(problems.only(p), margins[span], offsets[k], band_sizes[k])
        state.drift[good] = np.inf
        self._compute_gradient(np.flatnonzero(band), dtype)
        run_rounds(state, good, dtype, lambda some: problems.steps[some] > 100 * state.sizes[some], band)
        self._compute_gradient(members[~band[members]], dtype)
        state.work[good] = 0

    def _solve(self, sample: _Sample, which: Array, dtype: DType) -> Array:
        """Solve the sample roughly, itself from a sample. Returns for each problem whether that came to an end."""
        state = self.state
        rough = State(
            state.gram, sample.problems, replace(state.options, tol=_ROUGHNESS * state.options.tol), state.monitor
        )
        rough.in_float64[:] = state.in_float64[which]
        everything = np.arange(len(which))
        steps_before = state.problems.steps[which]
        sample.problems.steps[:] = steps_before

        def is_hopeless(some: Array) -> Array:
            """A sample whose support vectors are mostly free would be of no use, so it is not worth finishing."""
            visits = (sample.problems.steps[some] - steps_before[some]) / rough.sizes[some]
            free_share = rough.n_free[some] / np.maximum(rough.n_support[some], 1)
            return (
                (visits > 1 / 4) & (free_share > _HOPELESS_FREE_SHARE)
                | (visits > 4) & (free_share > 1 / 2)
                | (visits > 30)
            )

        try:
            start = SampleStart(rough)
            start.advance(everything[start.cost(everything) == 0], is_hopeless)
            run_rounds(rough, everything, dtype, is_hopeless)
        finally:
            state.problems.steps[which] = sample.problems.steps
            is_stopped = (state.steps_left(which) <= 0) | (state.monitor.stop is not None)
            _make_do(state.problems, sample, is_stopped)
        return (sample.problems.outcomes == Outcome.CONVERGED) & ~(
            is_stopped | rough.is_stale | is_hopeless(everything)
        )

    def _compute_gradient(self, targets: Array, dtype: DType) -> None:
        x = self.state.problems.variables
        support = np.flatnonzero(x.beta)
        x.v[targets] = x.t[targets] - self._long_product(targets, support, x.beta[support], dtype)
        x.basis[targets] = x.beta[targets]

    def _long_product(self, targets: Array, sources: Array, coef: Array, dtype: DType) -> Array:
        """K[targets, sources]·coef in parts, between which the monitor hears how far it is."""
        state = self.state
        problems = state.problems
        sources = sources[coef != 0]
        coef = coef[coef != 0]
        n_targets = sizes_of(targets.searchsorted(problems.starts))
        entries = float(n_targets @ sizes_of(sources.searchsorted(problems.starts)))
        count = min(_MOST_REPORTS, 1 + int(entries / (_ENTRIES_PER_REPORT * state.gram.tuning(dtype).entry_speed)))
        part_of = problems.variables.rows[targets] % count  # so a part has whole rows, from all shards of a cluster
        result = np.empty(len(targets))
        for part in range(count):
            began = time.monotonic()
            places = np.flatnonzero(part_of == part)
            result[places] = kernel_times(state.gram, problems, targets[places], sources, coef, dtype)
            state.monitor.computed(entries / count, time.monotonic() - began)
        return result


def _sample_of(problems: Problems, which: Array) -> _Sample:
    """A variable's chance follows the width of its box, and the box grows by one over that chance.

    The draw is a hash of the row, so it repeats, and it takes both variables of a row or neither.
    """
    members, starts = problems.members(which)
    x = problems.variables.at(members)
    widths = x.upper - x.lower
    strata = 2 * run_numbers(starts) + (x.upper > 0)
    wanted = np.maximum(np.bincount(strata, widths > 0) / _THINNING, _RARE)
    chances = np.minimum(1, wanted[strata] * widths / np.maximum(np.bincount(strata, widths), 1e-300)[strata])
    mixed = (x.rows.astype(np.uint64) + np.uint64(starts[-1] // len(which))) * np.uint64(0x9E3779B97F4A7C15)
    chosen = np.flatnonzero((mixed ^ mixed >> 29) * np.uint64(0xBF58476D1CE4E5B9) < chances * 2.0**64)
    drawn = x.at(chosen)
    scale = 1 / chances[chosen]
    variables = variables_of(drawn.rows, drawn.t, drawn.lower * scale, drawn.upper * scale, None, drawn.group)
    sample = Problems(chosen.searchsorted(starts), variables, problems.groups, problems.shared_rows)
    if x.beta.any():  # the groups must keep their sums, which are not zero in the ν forms
        sums = np.bincount(2 * run_numbers(starts) + x.group, x.beta)
        keys = 2 * run_numbers(sample.starts) + drawn.group
        variables.beta[:] = sums[keys] / np.bincount(keys)[keys]
        start_from(sample, drawn.beta * scale)
        sample.warm[:] = False
    return _Sample(sample, members[chosen], chances[chosen])


def _put_on_bounds(problem: Problems, margins: Array, offsets: Array, size: int) -> Array:
    """Put each variable on the bound of its side of the sample's margin. Returns the band: the `size` nearest to it."""
    x = problem.variables
    x.v[:] = x.t - margins
    excess = x.v - offsets[x.group]
    bounds = np.where(excess > 0, x.upper, x.lower)
    start_from(problem, bounds)  # this keeps the sums by moving the nearest
    distances = np.where(x.lower < x.upper, np.abs(excess), np.inf)
    size = min(size, len(margins) - 1)
    return (distances <= np.partition(distances, size)[size]) | (x.beta != bounds)


def _make_do(problems: Problems, sample: _Sample, is_stopped: Array) -> None:
    """For a problem that was stopped, the sample's solution, shrunk into the true boxes, is better than none."""
    x = problems.variables
    if is_stopped.any() and problems.groups == 1 and x.lower.any():  # the ν forms must keep sums that are not zero
        sizes = sample.problems.sizes
        scales = np.minimum.reduceat(sample.chances, sample.problems.starts[:-1]).repeat(sizes)
        shrunk = (sample.problems.variables.beta * scales).clip(x.lower[sample.drawn], x.upper[sample.drawn])
        x.beta[sample.drawn] = np.where(is_stopped.repeat(sizes), shrunk, x.beta[sample.drawn])
