"""Solves all the binary problems of one SVM on a kernel matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.model import Certificate, class_pairs, pair_of_line
from gpusvm.runtime.arrays import Array
from gpusvm.solver.certificate import Certificates
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.options import Options
from gpusvm.solver.problems import Outcome, Problems
from gpusvm.solver.solve import conclude, solve
from gpusvm.solver.warm_start import start_from
from gpusvm.training.centring import along_origin, balance
from gpusvm.training.duplicates import Duplicates, representatives
from gpusvm.training.early_stop import make_the_best_of
from gpusvm.training.formulations import FORMULATIONS
from gpusvm.training.hard_margin import solve_hard_margin
from gpusvm.training.layout import Batch, batches, class_weights, count_problems, table_shape
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.solution import LEAST_MARGIN, Dual, Start

Watch = Callable[[Callable[[], Array]], None]


class Task(NamedTuple):
    """One SVM to solve: a fit, a fold, or a value of C."""

    examples: Examples
    settings: Settings
    start: Start | None = None


def solve_dual(
    gram: Gram, examples: Examples, settings: Settings, monitor: Monitor, start: Start | None = None,
    members: Array | None = None, watch: Watch | None = None,
) -> Dual:  # fmt: skip
    """`members` may name rows of zero weight too: their β stays 0, and their Kβ comes with the solution.

    `watch` is handed a function that returns the table of β as it stands.
    """
    if settings.is_hard:

        def solve_finite(finite: Settings, last: Dual | None) -> Dual:
            return solve_dual(gram, examples, finite, monitor, start if last is None else last.start, members, watch)

        return solve_hard_margin(gram, examples, settings, solve_finite)
    members = np.flatnonzero(examples.weights) if members is None else members
    return _solve_together(gram, [Task(examples, settings, start)], monitor, members, watch)[0]


def solve_duals(gram: Gram, tasks: Sequence[Task], monitor: Monitor, members: Array) -> list[Dual]:
    """Tasks on the same labels. Those whose solver's options agree share their rounds."""
    duals, groups = {}, dict[Options, list[int]]()
    for k, (examples, settings, start) in enumerate(tasks):
        if settings.is_hard:
            duals[k] = solve_dual(gram, examples, settings, monitor, start, members)
        else:
            groups.setdefault(settings.for_weights(examples.weights).options, []).append(k)
    for group in groups.values():
        duals |= zip(group, _solve_together(gram, [tasks[k] for k in group], monitor, members), strict=True)
    return [duals[k] for k in range(len(tasks))]


def _solve_together(
    gram: Gram, tasks: list[Task], monitor: Monitor, members: Array, watch: Watch | None = None
) -> list[Dual]:
    first = representatives(gram.data, tasks[0].examples.y)
    if first is None:
        duals = _solve_batches(gram, tasks, monitor, members, watch)
    else:
        merges = [Duplicates(first, task.examples) for task in tasks]
        merged = [
            Task(own.merged, settings, start and start._replace(beta=own.gathered(start.beta)))
            for own, (_, settings, start) in zip(merges, tasks, strict=True)
        ]
        duals = _solve_batches(gram, merged, monitor, np.flatnonzero(np.bincount(first[members])), watch)
    for k, (examples, settings, _) in enumerate(tasks):
        dual, unit = duals[k], 1.0 if settings.form in ("nu_svc", "one_class") else settings.C
        if first is not None:
            dual = duals[k] = replace(dual, examples=examples, beta=dual.beta.copy(), products=dual.products[:, first])
            merges[k].share_out(dual.beta, unit)
        lines, rows = np.nonzero(np.abs(dual.beta) == np.where(examples.weights > 0, unit * examples.weights, -1))
        owners = lines * 0 if examples.labels is None else pair_of_line(examples.y[rows], lines, len(examples.labels))
        dual.certificate.n_bounded[:] = np.bincount(owners, minlength=len(dual.offsets))
        dual.certificate.objective[:] /= dual.divisors**2
    return duals


def _solve_batches(gram: Gram, tasks: list[Task], monitor: Monitor, members: Array, watch: Watch | None) -> list[Dual]:
    settings = tasks[0].settings.for_weights(tasks[0].examples.weights)
    along = None if gram.data.origin is None else along_origin(gram.data, settings.options.memory_share)
    duals = [_blank(task, members, along) for task in tasks]
    monitor.expect(sum(count_problems(task.examples) for task in tasks))
    # A snapshot holds β as the solver left it, and what was known of the problems still to come.
    snapshot = duals[0].beta if watch is None else duals[0].beta + (tasks[0].start.beta if tasks[0].start else 0)
    for parts in zip(*(batches(settings.form, task.examples, members, len(tasks)) for task in tasks), strict=True):
        live = [k for k, batch in enumerate(parts) if len(batch.numbers)]
        if not live:
            continue
        problems = Problems.joined([_problems_of(tasks[k], parts[k], duals[k]) for k in live])
        if watch is not None:
            watch(partial(_with_beta, snapshot, parts[0], problems.variables.beta))
        found = solve(gram, problems, replace(settings.options, reports_objective=len(tasks) == 1), monitor)
        if settings.form == "nu_svc":
            found = _resolve_margins(gram, problems, settings, monitor, found)
        if watch is not None:  # an early stop may go on to rescale β
            watch(_with_beta(snapshot, parts[0], problems.variables.beta).view)
        for k, (first, stop) in zip(
            live, pairwise(accumulate((len(parts[k].numbers) for k in live), initial=0)), strict=True
        ):
            own, figures = problems.only(first, stop), Certificates(*(part[first:stop] for part in found))
            if along is not None:
                balance(gram, own, along, duals[k].total, settings.tol)
                figures = conclude(own, settings.options)
            recovered = make_the_best_of(gram, own, settings, figures)
            duals[k].recovered |= {int(parts[k].numbers[p]): weights for p, weights in recovered.items()}
            _record(duals[k], parts[k], own, figures)
    for dual in duals if gram.data.origin is not None else ():
        dual.certificate.objective[:] += dual.total**2 * np.square(gram.data.origin[1]).sum() / 2  # type: ignore[index]
    return duals


def _problems_of(task: Task, batch: Batch, dual: Dual) -> Problems:
    problems = FORMULATIONS[dual.form](batch.members, task.settings)
    x, problems.row_sets = problems.variables, batch.numbers
    if dual.pull is not None:
        x.t[:] = x.v[:] = -dual.pull[x.rows]
    if task.start is not None:
        known = None if task.start.products is None else task.start.products.take(batch.cells)
        start_from(problems, task.start.beta.take(batch.cells), known)
    return problems


def _blank(task: Task, members: Array, along: Array | None) -> Dual:
    (examples, settings, _), offsets = task, np.zeros(1)
    if examples.labels is not None:  # a class with no weight loses each of its pairs
        present, (first, second) = class_weights(examples) > 0, class_pairs(len(examples.labels))
        offsets = present[first].astype(float) - present[second]
    beta, products = np.zeros((2, *table_shape(settings.form, examples)))
    dual = Dual(
        settings.form,
        examples,
        beta,
        products,
        offsets,
        np.zeros(len(offsets), np.int64),
        Certificate.blank(len(offsets)),
    )
    if settings.form == "one_class":
        dual.total = settings.nu * float(examples.weights[members].sum())
        dual.pull = None if along is None else dual.total * along
    return dual


def _with_beta(table: Array, batch: Batch, beta: Array) -> Array:
    table.reshape(-1)[batch.cells] = beta
    return table


def _margins(certificates: Certificates) -> Array:
    return (certificates.offsets[:, 1] - certificates.offsets[:, 0]) / 2


def _resolve_margins(
    gram: Gram, problems: Problems, settings: Settings, monitor: Monitor, found: Certificates
) -> Certificates:
    """A margin below the tolerance has no certain sign, so spend a bounded effort on a finer solution."""
    tol, outcomes = settings.tol, problems.outcomes.copy()
    while tol > LEAST_MARGIN and (_margins(found) <= tol).any() and not problems.outcomes.any():
        tol /= 100
        options = settings.options
        effort = options.steps_left(0, 4 * int(problems.steps.max()) + 100_000)
        monitor.reopen(len(problems))
        found = solve(gram, problems, replace(options, tol=tol, max_iter=effort), monitor)
    if problems.outcomes.any() and not outcomes.any():  # the effort ran out in mid-stride
        monitor.reopen(len(problems))
        found = solve(gram, problems, settings.options, monitor)
    return found


def _record(dual: Dual, batch: Batch, problems: Problems, found: Certificates) -> None:
    x, numbers, certificate = problems.variables, batch.numbers, dual.certificate
    _with_beta(dual.beta, batch, problems.variables.beta)
    dual.products.reshape(-1)[batch.cells] = x.t - x.v
    dual.offsets[numbers] = found.offsets.sum(axis=1) / problems.groups
    dual.outcomes[numbers] = problems.outcomes
    certificate.converged[numbers] = problems.outcomes == Outcome.CONVERGED
    certificate.objective[numbers] = found.objective
    certificate.kkt_violation[numbers] = found.violation
    certificate.duality_gap[numbers] = found.gap
    certificate.n_iter[numbers] = problems.steps
    if problems.groups == 2:
        certificate.margin[numbers] = _margins(found) * (1 if dual.form == "nu_svc" else -1)
