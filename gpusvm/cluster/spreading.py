"""Independent work goes to the workers whole: class pairs, and the parts of a search."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from distributed import get_worker

from gpusvm.backends import select
from gpusvm.cluster.shard import Placement
from gpusvm.cluster.sharded_matrix import ShardedMatrix, live_workers
from gpusvm.data.inputs import float_rows
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix, moved_to
from gpusvm.runtime.arrays import Array, Rows, runs_within
from gpusvm.runtime.sparse import stacked
from gpusvm.runtime.threads import team_of
from gpusvm.selection.search import by_kernel_function
from gpusvm.solver.certificate import certify
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.options import Options
from gpusvm.solver.problems import Outcome, Problems
from gpusvm.solver.solve import solve

_TASKS_PER_WORKER = 4
_MOST_TASK_BYTES = 1 << 30


def _rows_at(block: Rows, rows: Array) -> Rows:
    return float_rows(block[rows])


def _solve_here(
    parts: list[Rows],
    kernel: KernelFunction,
    problems: Problems,
    options: Options,
    placement: Placement,
    max_time: float | None,
) -> Problems:
    own = Problems(problems.starts.copy(), problems.variables.at(np.arange(problems.starts[-1])), problems.groups)
    own.steps[:] = problems.steps
    backend = select(placement.device, placement.max_device_memory)
    budget = placement.cache_bytes() // placement.threads()  # the worker runs one such task on each thread
    with (
        team_of(1),
        closing(backend.open(HostMatrix(moved_to(placement.origin, stacked(parts))), budget)) as workspace,
        closing(workspace.gram(kernel)) as gram,
    ):
        solve(gram, own, replace(options, memory=budget), Monitor(max_time))
    return own


def solve_whole_problems(
    data: ShardedMatrix, kernel: KernelFunction, problems: Problems, options: Options, monitor: Monitor
) -> bool:
    """If there are enough problems to keep the workers busy, and each is small enough for one of them."""
    workers, costs = len(data.blocks), problems.sizes * (12 * data.mean_row_length + 64)
    if len(problems) < max(2, 3 * workers // 2) or costs.max() > _MOST_TASK_BYTES:
        return False
    todo = [
        np.arange(*run)
        for run in runs_within(costs, min(_MOST_TASK_BYTES, costs.sum() / (_TASKS_PER_WORKER * workers)))
    ]
    x = problems.variables

    def submit(which: Array) -> Any:
        members, starts = problems.members(which)
        distinct, places = np.unique(x.rows[members], return_inverse=True)
        own = Problems(starts, x.at(members)._replace(rows=places), problems.groups)
        own.steps[:] = problems.steps[which]
        parts = [
            data.client.submit(_rows_at, block, rows, pure=False)
            for block, (_, rows) in zip(data.blocks, data.split(distinct), strict=True)
        ]
        limits = (options, data.placement, monitor.seconds_left())
        return data.client.submit(_solve_here, parts, kernel, own, *limits, pure=False)

    def drain() -> None:
        futures: list[Any] = []
        try:
            while todo:
                futures += [submit(which) for which in todo[len(futures) : _TASKS_PER_WORKER * workers]]
                (solved,), which = data.results(futures[:1]), todo[0]
                members, done = problems.members(which)[0], solved.variables
                x.beta[members], x.basis[members], x.v[members] = done.beta, done.beta, done.v
                problems.errors[members] = solved.errors
                stopped = solved.outcomes == Outcome.MAX_TIME
                problems.steps[which], problems.outcomes[which] = (
                    solved.steps,
                    np.where(stopped, monitor.stop or Outcome.MAX_TIME, solved.outcomes),
                )
                violation = certify(solved.starts, done, problems.groups).violation.max()
                del todo[0], futures[0]
                monitor.report(violation, options.tol, solved.one(len(which) - 1).beta, solved.steps[-1], len(which))
        finally:
            data.client.cancel(futures)

    data.retrying(drain)
    return True


class Divisible(Protocol):
    def run(self, candidates: Sequence[int], folds: Sequence[int]) -> Any: ...


def _run_part(work: Divisible, candidates: Sequence[int], folds: Sequence[int]) -> Any:
    with team_of(max(1, get_worker().state.nthreads // max(1, get_worker().state.executing_count))):
        return work.run(candidates, folds)


def spread_search(client: Any, work: Divisible, kernels: Sequence[object], n_folds: int) -> Iterator[Any]:
    """The results of its parts."""
    groups = by_kernel_function(kernels)
    pieces = min(n_folds, -(-len(live_workers(client)) // len(groups)))
    todo = [
        (candidates, folds.tolist()) for candidates in groups for folds in np.array_split(np.arange(n_folds), pieces)
    ]
    while todo:
        live_workers(client)
        (shared,) = client.scatter([work], hash=False)
        futures = [client.submit(_run_part, shared, *part, pure=False) for part in todo]
        try:
            while futures:
                try:
                    result = futures[0].result(timeout=0.25)
                except TimeoutError:
                    live_workers(client)
                    continue
                del todo[0], futures[0]
                yield result
        except CancelledError:
            if shared.status == "finished":  # someone cancelled the work; otherwise its data died with a worker
                raise
        finally:
            client.cancel([shared, *futures])
