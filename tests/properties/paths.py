"""Lowers the thresholds so that small data takes every path, and notes which paths were taken.

This is the only file of the property tests that knows the package's insides.
"""

import itertools
from contextlib import contextmanager
from dataclasses import replace

import pytest

from gpusvm import thresholds
from gpusvm.runtime.arrays import FLOAT32
from gpusvm.runtime.outcome import Outcome
from gpusvm.solver import monitor, rounding, rounds, stall, working_set
from gpusvm.solver.host_round import HostRound
from gpusvm.solver.methods import coordinates, interior_point, low_rank, newton, pairs, sample
from gpusvm.training import dual, duplicates, train

THRESHOLDS = ("merging", "rounds", "sampling", "float32", "interior point", "newton")
PATHS = (
    *("merged rows", "sample", "whole block", "rounds", "neighbours", "float32", "probes", "interior point", "newton"),
    *("coordinates", "warm", "checkpoint", "folds", "out of time", "resumed after the check", "overlap"),
    "old support vectors",
)


def _lower(patch, lowered):
    patch.setattr(stall, "_LEAST_WINDOW", 5_000)  # so that a hopeless fit ends in milliseconds
    patch.setattr(stall, "_WINDOW_PER_VARIABLE", 1)
    if "merging" in lowered:
        patch.setattr(thresholds, "MERGING_FROM_ROWS", 0)
    if "float32" in lowered:
        patch.setattr(thresholds, "FLOAT32_FROM_VARIABLES", 0)
    if "sampling" in lowered:
        patch.setattr(thresholds, "SAMPLING_FROM_ROWS", 30)
        patch.setattr(sample, "_RARE", 12)
    if "interior point" in lowered:
        patch.setattr(rounds, "_FIRST_LOOK", 1)
        patch.setattr(low_rank, "_FIRST_SAMPLE", 8)
        patch.setattr(thresholds, "PAIR_STEPS_LEFT", 30)
        patch.setattr(thresholds, "RANK_SAMPLING_SHARE", 1)
    if "newton" in lowered:
        patch.setattr(rounds, "_FIRST_LOOK", 1)
        patch.setattr(thresholds, "NEWTON_CAUTION", 0.1)
    if "merging" in lowered:  # any half of the seeds will do
        for name in "CPU", "GPU":
            patch.setattr(
                thresholds, name, replace(getattr(thresholds, name), overlaps_from=0.0, overlaps_from_update=0)
            )
    if "rounds" in lowered:
        small = {"single_block": 0, "lone_block": 0, "least_working_set": 16, "working_set": 32, "shrinking_cost": 0}
        for name in "CPU", "GPU":
            patch.setattr(thresholds, name, replace(getattr(thresholds, name), largest_working_set=32, **small))
        patch.setattr(working_set, "_LEAST_MEMBERS", 16)
        patch.setattr(thresholds, "COORDINATES_ABOVE", 0)


def _watch(patch, reached):
    def note(home, name, path, when=lambda *_: True):
        real = getattr(home, name)

        def noting(*arguments, **keywords):
            if when(*arguments):
                reached.add(path)
            return real(*arguments, **keywords)

        patch.setattr(home, name, noting)

    note(duplicates.Duplicates, "shared_out", "merged rows")
    note(sample, "_put_on_bounds", "sample")
    note(pairs, "step_whole_blocks", "whole block", lambda state, which, dtype: len(which))
    note(pairs, "step_whole_blocks", "float32", lambda state, which, dtype: len(which) and dtype == FLOAT32)
    note(HostRound, "step", "rounds")
    note(HostRound, "step", "neighbours", lambda host, request, *_: (request.plans["seed"] >= 0).any())
    note(HostRound, "step", "overlap", lambda host, request, *_: len(request.busy))
    note(rounding, "measured_error", "probes")
    note(rounding, "refresh", "old support vectors", lambda *arguments: not arguments[4].all())
    note(interior_point.InteriorPoint, "run", "interior point")
    note(newton.NewtonSteps, "advance", "newton")
    note(coordinates.CoordinateDescent, "advance", "coordinates")
    note(dual, "estimate_gradient", "out of time")
    note(train, "_resumed", "resumed after the check")


@contextmanager
def taking_paths(lowered, reached):
    with pytest.MonkeyPatch.context() as patch:
        _lower(patch, lowered)
        _watch(patch, reached)
        yield


@contextmanager
def clock_that_runs_out_after(looks):
    """Counted, so that the case repeats."""
    count = itertools.count()

    def is_overdue(self):
        if self._max_time is not None and next(count) >= looks:
            self.stop = Outcome.MAX_TIME
        return self.stop == Outcome.MAX_TIME

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(monitor.Monitor, "_is_overdue", is_overdue)
        yield
