"""Solves all the binary problems of one SVM on a kernel matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.model import Certificate, class_pairs, pair_of_line
from gpusvm.runtime.arrays import Array
from gpusvm.solver.certificate import Certificates
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.problems import Outcome, Problems
from gpusvm.solver.solve import conclude, solve
from gpusvm.solver.warm_start import start_from
from gpusvm.training.centring import along_origin, balance
from gpusvm.training.duplicates import Duplicates
from gpusvm.training.early_stop import make_the_best_of
from gpusvm.training.formulations import FORMULATIONS
from gpusvm.training.hard_margin import solve_hard_margin
from gpusvm.training.layout import Batch, batches, class_weights, count_problems, table_shape
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.solution import LEAST_MARGIN, Dual, Start

Watch = Callable[[Callable[[], Array]], None]


def solve_dual(
    gram: Gram,
    examples: Examples,
    settings: Settings,
    monitor: Monitor,
    start: Start | None = None,
    members: Array | None = None,
    watch: Watch | None = None,
) -> Dual:
    """`members` may name rows of zero weight too: their β stays 0, and their Kβ comes with the solution.

    `watch` is handed a function that returns the table of β as it stands.
    """
    if math.inf == settings.C and settings.form not in ("nu_svc", "one_class"):

        def solve_finite(finite: Settings, last: Dual | None) -> Dual:
            return solve_dual(gram, examples, finite, monitor, start if last is None else last.start, members, watch)

        return solve_hard_margin(gram, examples, settings, solve_finite)
    members = np.flatnonzero(examples.weights) if members is None else members
    duplicates, unit = (
        Duplicates.of(gram.data, examples),
        1.0 if settings.form in ("nu_svc", "one_class") else settings.C,
    )
    if duplicates is None:
        dual = _solve_batches(gram, examples, settings, monitor, start, members, watch)
    else:
        start = start and start._replace(beta=duplicates.gathered(start.beta))
        merged = _solve_batches(
            gram, duplicates.merged, settings, monitor, start, np.unique(duplicates.first[members]), watch
        )
        dual = replace(
            merged, examples=examples, beta=merged.beta.copy(), products=merged.products[:, duplicates.first]
        )
        duplicates.share_out(dual.beta, unit)
    lines, rows = np.nonzero((np.abs(dual.beta) == unit * examples.weights) & (dual.beta != 0))
    owners = lines * 0 if examples.labels is None else pair_of_line(examples.y[rows], lines, len(examples.labels))
    dual.certificate.n_bounded[:] = np.bincount(owners, minlength=len(dual.offsets))
    dual.certificate.objective[:] /= dual.divisors**2
    return dual


def _solve_batches(
    gram: Gram,
    examples: Examples,
    settings: Settings,
    monitor: Monitor,
    start: Start | None,
    members: Array,
    watch: Watch | None,
) -> Dual:
    dual, settings = _blank(settings.form, examples), settings.for_weights(examples.weights)
    along = None if gram.data.origin is None else along_origin(gram.data, settings.options.memory_share)
    if settings.form == "one_class":
        dual.total = settings.nu * float(examples.weights[members].sum())
        dual.pull = None if along is None else dual.total * along
    monitor.expect(count_problems(examples))
    # A snapshot holds β as the solver left it, and what was known of the problems still to come.
    snapshot = dual.beta if watch is None else dual.beta + (0 if start is None else start.beta)
    for batch in batches(settings.form, examples, members):
        problems = FORMULATIONS[settings.form](batch.members, settings)
        x = problems.variables
        if dual.pull is not None:
            x.t[:] = x.v[:] = -dual.pull[x.rows]
        if start is not None:
            known = None if start.products is None else start.products.take(batch.cells)
            start_from(problems, start.beta.take(batch.cells), known)
        if watch is not None:
            watch(partial(_with_beta, snapshot, batch, x.beta))
        found = solve(gram, problems, settings.options, monitor)
        if settings.form == "nu_svc":
            found = _resolve_margins(gram, problems, settings, monitor, found)
        if along is not None:
            balance(gram, problems, along, dual.total, settings.tol)
            found = conclude(problems, settings.options)
        if watch is not None:
            watch(partial(_with_beta, snapshot, batch, _with_beta(snapshot, batch, x.beta).take(batch.cells)))
        recovered = make_the_best_of(gram, problems, settings, found)
        dual.recovered |= {int(batch.numbers[p]): weights for p, weights in recovered.items()}
        _record(dual, batch, problems, found)
    if gram.data.origin is not None:
        dual.certificate.objective[:] += dual.total**2 * np.square(gram.data.origin[1]).sum() / 2
    return dual


def _blank(form: str, examples: Examples) -> Dual:
    offsets = np.zeros(1)
    if examples.labels is not None:  # a class with no weight loses each of its pairs
        present, (first, second) = class_weights(examples) > 0, class_pairs(len(examples.labels))
        offsets = present[first].astype(float) - present[second]
    beta, products = np.zeros((2, *table_shape(form, examples)))
    return Dual(
        form,
        examples,
        beta,
        products,
        offsets,
        np.zeros(len(offsets), np.int64),
        Certificate.blank(len(offsets)),
    )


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
