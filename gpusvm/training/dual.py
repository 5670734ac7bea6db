"""Solves all the binary problems of one SVM on a kernel matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.model import class_pairs
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.outcome import Outcome
from gpusvm.runtime.threads import OutOfTime, current_team
from gpusvm.solver.certificate import certify
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.options import Options
from gpusvm.solver.out_of_time import estimate_gradient
from gpusvm.solver.problems import Problems
from gpusvm.solver.solve import solve
from gpusvm.solver.warm_start import start_from
from gpusvm.training.centring import along_origin, balance
from gpusvm.training.duplicates import Duplicates, representatives
from gpusvm.training.early_stop import Ending, make_the_best_of
from gpusvm.training.hard_margin import solve_hard_margin
from gpusvm.training.layout import (
    Part,
    class_weights,
    count_problems,
    parts_of,
    problems_of,
    signs_present,
    table_shape,
)
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.solution import LEAST_MARGIN, Dual, Merged, Start, margins_of

Watch = Callable[[Callable[[], Array]], None]


class Task(NamedTuple):
    """One SVM to solve: a fit, a fold, or a value of C."""

    examples: Examples
    settings: Settings
    start: Start | None = None
    given_up: Array | None = None  # marks the problems that end as stopped by rounding, whatever the solver thinks


def solve_dual(
    gram: Gram, task: Task, monitor: Monitor, members: Array | None = None, watch: Watch | None = None,
    merges: bool = True,
) -> Dual:  # fmt: skip
    """Solve one SVM. `members` may name rows of zero weight too: their β stays 0, and the solution has their Kβ.

    `watch` is handed a function that returns the table of β as it stands.
    """
    examples, settings, start, given_up = task
    if settings.is_hard:

        def solve_finite(finite: Settings, last: Dual | None) -> Dual:
            finite_task = Task(examples, finite, start if last is None else last.start, given_up)
            return solve_dual(gram, finite_task, monitor, members, watch, merges)

        return solve_hard_margin(gram, examples, settings, solve_finite)
    members = examples.members if members is None else members
    return (_solve_merged if merges else _solve_in_parts)(gram, [task], monitor, members, watch)[0]


def solve_duals(gram: Gram, tasks: Sequence[Task], monitor: Monitor, members: Array) -> list[Dual]:
    """Solve tasks that have the same labels. Those whose options for the solver agree share their rounds."""
    duals = {}
    groups = dict[Options, list[int]]()
    for k, (examples, settings, *_) in enumerate(tasks):
        if settings.is_hard:
            duals[k] = solve_dual(gram, tasks[k], monitor, members)
        else:
            groups.setdefault(settings.for_weights(examples.weights).options, []).append(k)
    for group in groups.values():
        duals |= zip(group, _solve_merged(gram, [tasks[k] for k in group], monitor, members), strict=True)
    return [duals[k] for k in range(len(tasks))]


def _solve_merged(
    gram: Gram, tasks: list[Task], monitor: Monitor, members: Array, watch: Watch | None = None
) -> list[Dual]:
    first = representatives(gram.data, tasks[0].examples.y)
    if first is None:
        return _solve_in_parts(gram, tasks, monitor, members, watch)
    merges = [Duplicates(first, task.examples) for task in tasks]
    merged = [
        Task(merge.merged, settings, start and start._replace(beta=merge.gathered(start.beta)), given_up)
        for merge, (_, settings, start, given_up) in zip(merges, tasks, strict=True)
    ]
    duals = _solve_in_parts(gram, merged, monitor, np.flatnonzero(np.bincount(first[members])), watch)
    return [
        replace(
            dual,
            examples=task.examples,
            beta=merge.shared_out(dual.beta, task.settings.unit_bounds),
            products=dual.products.take(first, axis=1),
            errors=dual.errors.take(first, axis=1),
            merged=Merged(dual.beta, first),
        )
        for dual, task, merge in zip(duals, tasks, merges, strict=True)
    ]


def _solve_in_parts(gram: Gram, tasks: list[Task], monitor: Monitor, members: Array, watch: Watch | None) -> list[Dual]:
    """Solve the same few problems of all tasks together, and then the next few."""
    settings = tasks[0].settings.for_weights(tasks[0].examples.weights)
    along = None if gram.data.origin is None else along_origin(gram.data, settings.options.memory_share)
    duals = [_blank(task, members, along) for task in tasks]
    monitor.expect(sum(count_problems(task.examples) for task in tasks))
    # A snapshot holds β as the solver left it, and what was known of the problems still to come.
    snapshot = duals[0].beta if watch is None else duals[0].beta + (tasks[0].start.beta if tasks[0].start else 0)
    for parts in zip(*(parts_of(settings.form, task.examples, members, len(tasks)) for task in tasks), strict=True):
        live = [k for k, part in enumerate(parts) if len(part.numbers)]
        if not live:
            continue
        joined = Problems.joined([_started_problems(tasks[k], parts[k], duals[k]) for k in live])
        if watch is not None:
            watch(partial(_with_beta, snapshot, parts[0], joined.variables.beta))
        offsets, stand_ins = solve_in_time(gram, joined, settings, monitor, len(tasks) == 1)
        if watch is not None:  # an early stop may go on to rescale β
            watch(_with_beta(snapshot, parts[0], joined.variables.beta).view)
        ranges = pairwise(accumulate((len(parts[k].numbers) for k in live), initial=0))
        for k, (first, stop) in zip(live, ranges, strict=True):
            problems = joined.only(first, stop)
            span = slice(joined.starts[first], joined.starts[stop])
            if along is not None:
                balance(gram, problems, along, duals[k].total, settings.tol)
            if (given_up := tasks[k].given_up) is not None:
                problems.outcomes[given_up[parts[k].numbers]] = Outcome.ROUNDING
            if settings.formulation.divides_by_margin:
                vanished = (margins_of(offsets[first:stop]) <= LEAST_MARGIN) & (problems.outcomes == Outcome.CONVERGED)
                duals[k].is_marginless[parts[k].numbers] = vanished
                problems.outcomes[vanished] = Outcome.ROUNDING
            task_stand_ins = None if stand_ins is None else stand_ins[span] - span.start
            ending = make_the_best_of(gram, problems, settings, offsets[first:stop], task_stand_ins)
            _record(duals[k], parts[k], problems, ending)
    return duals


def solve_in_time(
    gram: Gram, problems: Problems, settings: Settings, monitor: Monitor, reports_objective: bool
) -> tuple[Array, Array | None]:
    """Returns the offsets. If time ran out before v was complete, it also returns each variable's stand-in."""
    try:
        with monitor.deadline():
            current_team().check()
            offsets = solve(gram, problems, replace(settings.options, reports_objective=reports_objective), monitor)
            if settings.formulation.divides_by_margin:
                offsets = _resolve_margins(gram, problems, settings, monitor, offsets)
            return offsets, None
    except OutOfTime:
        pass  # go on outside the handler, whose traceback holds on to the solver's memory
    stand_ins = estimate_gradient(gram, problems)
    return certify(problems.starts, problems.variables, problems.groups).offsets, stand_ins


def _started_problems(task: Task, part: Part, dual: Dual) -> Problems:
    problems = problems_of(part, task.settings)
    x = problems.variables
    # A held-out row's Kβ is read as t − v. With its label in t, the rounding of that would favour the label.
    weightless = x.lower == x.upper
    x.t[weightless] = x.v[weightless] = 0
    if dual.pull is not None:
        x.t[:] = x.v[:] = -dual.pull[x.rows]
    if task.start is not None:
        known = None if task.start.products is None else task.start.products.take(part.cells)
        start_from(problems, task.start.beta.take(part.cells), known)
    return problems


def _blank(task: Task, members: Array, along: Array | None) -> Dual:
    examples, settings, *_ = task
    offsets = np.zeros(len(examples.y) if examples.targets else 1)
    if examples.targets and settings.formulation.classifies:
        offsets = np.subtract(*signs_present(examples), dtype=float)
    if examples.labels is not None:  # a class with no weight loses each of its pairs
        present = class_weights(examples) > 0
        first, second = class_pairs(len(examples.labels))
        offsets = present[first].astype(float) - present[second]
    tables = np.zeros((3, *table_shape(settings.form, examples)))
    scales, divisors = np.ones((2, len(offsets)))
    margins = np.zeros(len(offsets))
    outcomes, steps = np.zeros((2, len(offsets)), np.int64)
    beta, products, errors = tables
    errors[:] = np.inf  # nothing is known of rows that are no members
    dual = Dual(
        settings.formulation, examples, beta, products, errors, offsets, scales, divisors, margins, outcomes, steps,
        np.zeros(len(offsets), bool),
    )  # fmt: skip
    dual.total = settings.total(examples.weights)
    if dual.total and along is not None:
        dual.pull = dual.total * along
    return dual


def _with_beta(table: Array, part: Part, beta: Array) -> Array:
    table.reshape(-1)[part.cells] = beta
    return table


def _resolve_margins(gram: Gram, problems: Problems, settings: Settings, monitor: Monitor, offsets: Array) -> Array:
    """A margin below the tolerance has no certain sign, so spend a bounded effort on a finer solution."""
    tol = settings.tol
    outcomes = problems.outcomes.copy()
    while tol > LEAST_MARGIN and (margins_of(offsets) <= tol).any() and not problems.outcomes.any():
        tol /= 100
        options = settings.options
        effort = options.steps_left(0, 4 * int(problems.steps.max()) + 100_000)
        monitor.reopen(len(problems))
        offsets = solve(gram, problems, replace(options, tol=tol, max_iter=effort), monitor)
    if problems.outcomes.any() and not outcomes.any():  # the effort ran out in mid-stride
        monitor.reopen(len(problems))
        offsets = solve(gram, problems, settings.options, monitor)
    return offsets


def _record(dual: Dual, part: Part, problems: Problems, ending: Ending) -> None:
    x = problems.variables
    _with_beta(dual.beta, part, x.beta)
    dual.products.reshape(-1)[part.cells] = x.t - x.v
    dual.errors.reshape(-1)[part.cells] = problems.errors
    dual.offsets[part.numbers] = ending.offsets.sum(axis=1) / problems.groups
    dual.scales[part.numbers] = ending.scales
    dual.divisors[part.numbers] = ending.divisors
    dual.recovered |= {int(part.numbers[p]): weights for p, weights in ending.weights.items()}
    dual.outcomes[part.numbers] = problems.outcomes
    dual.steps[part.numbers] = problems.steps
    if problems.groups == 2:
        dual.margins[part.numbers] = margins_of(ending.offsets) * (-1 if dual.formulation.finds_epsilon else 1)
