"""Problems small enough to be one block each, fetched and stepped in batches."""

from __future__ import annotations

import numpy as np

from gpusvm.backends.interface import Blocks, Gram
from gpusvm.runtime.arrays import Array, Width, runs_within
from gpusvm.runtime.threads import current_team
from gpusvm.solver.certificate import certify
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.options import Options
from gpusvm.solver.pair_steps import Goal, step_blocks
from gpusvm.solver.problems import Problems

_STEPS_PER_VARIABLE = 50  # a problem that needs more goes on in the round loop, which watches its progress
_PASSES, _PASS_REDUCTION = 4, 1e-5  # float32 selection cannot follow v further than this in one pass
_PADDING = 32  # that a block's lines and columns have, about


def step_single_blocks(
    gram: Gram, problems: Problems, which: Array, width: Width, options: Options, monitor: Monitor
) -> Array:
    """Take a bounded number of steps on each problem, leave β and v current, and return the violations.

    Problems on the same rows, as folds and values of C are, share their block.
    """
    whole, tuning, violations = problems.variables, gram.tuning(width), np.empty(len(which))
    order = problems.row_sets[which].argsort(kind="stable")
    opens = np.diff(problems.row_sets[which[order]], prepend=-1) != 0
    block_of, edges = opens.cumsum() - 1, np.append(np.flatnonzero(opens), len(which))
    heads, head_starts = problems.members(which[order[opens]])
    rows = whole.rows[heads]

    def step_batch(batch: tuple[int, int]) -> None:
        (first, stop), low = batch, head_starts[batch[0]]
        values, at, strides = gram.blocks(rows[low : head_starts[stop]], head_starts[first : stop + 1] - low, width)
        places, own = order[edges[first] : edges[stop]], block_of[edges[first] : edges[stop]] - first
        members, starts = problems.members(run := which[places])
        x, ones = whole.at(members), np.ones(len(run))
        most = options.steps_left(problems.steps[run], _STEPS_PER_VARIABLE * np.diff(starts))
        goal = Goal(options.aim * ones, most, ones, _PASS_REDUCTION, _PASSES)
        problems.steps[run] += step_blocks(Blocks(values, at[own], strides[own]), starts, x, problems.groups, goal)
        whole.beta[members], whole.basis[members], whole.v[members] = x.beta, x.beta, x.v
        violations[places] = reached = certify(starts, x, problems.groups).violation
        done = int(np.count_nonzero(reached <= options.aim))
        monitor.report(reached[-1], options.tol, x.beta[starts[-2] :], problems.steps[run[-1]], done)

    gram.expect_blocks(rows, head_starts, width)
    batches = runs_within(np.square(np.diff(head_starts) + _PADDING), tuning.batch_entries)
    current_team().for_each(step_batch, batches, None if tuning.side_by_side else 1)
    return violations
