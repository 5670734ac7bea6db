"""Problems small enough to be one block each, fetched and stepped in batches."""

from __future__ import annotations

import numpy as np

from gpusvm.backends.interface import Blocks, Gram
from gpusvm.runtime.arrays import Array, Width, round_up, runs_within
from gpusvm.runtime.threads import current_team
from gpusvm.solver.certificate import certify
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.options import Options
from gpusvm.solver.pair_steps import Goal, step_blocks
from gpusvm.solver.problems import Problems

_STEPS_PER_VARIABLE = 50  # a problem that needs more goes on in the round loop, which watches its progress
_PASSES, _PASS_REDUCTION = 4, 1e-5  # float32 selection cannot follow v further than this in one pass
_ENTRIES_PER_CALL = 1 << 20
_LANES = 64


def step_single_blocks(
    gram: Gram, problems: Problems, which: Array, width: Width, options: Options, monitor: Monitor
) -> Array:
    """Take a bounded number of steps on each problem, leave β and v current, and return the violations."""
    sizes, tuning = problems.sizes[which], gram.tuning(width)
    entries = sizes * round_up(sizes, _LANES)
    violations = np.empty(len(which))

    def step_run(blocks: Blocks, first: int, stop: int) -> None:
        run = which[first:stop]
        members, starts = problems.members(run)
        x = problems.variables.at(members)
        most = options.steps_left(int(problems.steps[run].max()), _STEPS_PER_VARIABLE * int(sizes[first:stop].max()))
        problems.steps[run] += step_blocks(
            blocks, starts, x, problems.groups, Goal(options.aim, _PASS_REDUCTION, most, _PASSES)
        )
        whole = problems.variables
        whole.beta[members], whole.basis[members], whole.v[members] = x.beta, x.beta, x.v
        violations[first:stop] = reached = certify(starts, x, problems.groups).violation
        done = int(np.count_nonzero(reached <= options.aim))
        monitor.report(
            reached[-1],
            options.tol,
            x.beta[starts[-2] :],
            problems.steps[run[-1]],
            done,
        )

    def step_batch(batch: tuple[int, int]) -> None:
        first, stop = batch
        members, starts = problems.members(which[first:stop])
        values, at, strides = gram.blocks(problems.variables.rows[members], starts, width)
        current_team().for_each(
            lambda run: step_run(
                Blocks(values, at[run[0] : run[1]], strides[run[0] : run[1]]), first + run[0], first + run[1]
            ),
            runs_within(entries[first:stop], _ENTRIES_PER_CALL),
        )

    current_team().for_each(step_batch, runs_within(entries, tuning.batch_entries), None if tuning.side_by_side else 1)
    return violations
