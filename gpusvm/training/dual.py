"""Solves all the binary problems of one SVM on a kernel matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.model import Certificate, class_pairs, pair_of_line
from gpusvm.runtime.arrays import Array
from gpusvm.solver.certificate import Certificates
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.problems import Outcome, Problems
from gpusvm.solver.solve import solve
from gpusvm.solver.warm_start import start_from
from gpusvm.training.formulations import FORMULATIONS
from gpusvm.training.layout import Batch, batches, class_weights, count_problems, table_shape
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.twins import Twins

LEAST_MARGIN = 1e-9
Watch = Callable[[Callable[[], Array]], None]


class Start(NamedTuple):
    """A guess at the table of β, and the table of Kβ that goes with it if that is known."""

    beta: Array
    products: Array | None = None

    def scaled(self, factor: float) -> Start:
        return Start(self.beta * factor, None if self.products is None else self.products * factor)


@dataclass
class Dual:
    """β and Kβ as tables, as the solver left them, and each problem's figures."""

    form: str
    examples: Examples
    beta: Array
    products: Array
    offsets: Array
    outcomes: Array
    certificate: Certificate

    @property
    def start(self) -> Start:
        return Start(self.beta, self.products)

    @property
    def divisors(self) -> Array:
        """ν-SVC's solution is divided by its margin r, which puts the margin at 1 as in C-SVC."""
        margin = self.certificate.margin
        return np.where(margin > LEAST_MARGIN, margin, 1.0) if self.form == "nu_svc" else np.ones(len(margin))

    @property
    def intercepts(self) -> Array:
        return self.offsets / self.divisors

    def problems_of(self, rows: Array) -> Array:
        """[line, row]: the problem that each cell of a classifier's table belongs to."""
        return pair_of_line(self.examples.y[rows], np.arange(len(self.beta))[:, None], len(self.beta) + 1)

    def expansion(self) -> tuple[Array, Array, Array]:
        """The support vectors' rows, their number in each class, and their coefficients."""
        if self.examples.labels is None:
            summed = self.beta.sum(axis=0)
            rows = np.flatnonzero(summed)
            return rows, np.array([len(rows)]), summed[None, rows]
        rows = np.flatnonzero(self.beta.any(axis=0))
        rows = rows[self.examples.y[rows].argsort(kind="stable")]
        coef = self.beta[:, rows]
        if self.form == "nu_svc":
            coef /= self.divisors[self.problems_of(rows)]
        return (
            rows,
            np.bincount(self.examples.y[rows], minlength=len(self.beta) + 1),
            np.ascontiguousarray(coef),
        )

    def own_decisions(self, rows: Array) -> Array:
        """[line, row]: these member rows' decision values in their own problems. No kernel entry is computed."""
        if self.examples.labels is None:
            return self.products[:1, rows] + self.offsets
        problems = self.problems_of(rows)
        return (self.products[:, rows] + self.offsets[problems]) / self.divisors[problems]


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
    members = np.flatnonzero(examples.weights) if members is None else members
    twins, unit = Twins.of(gram.data, examples), 1.0 if settings.form in ("nu_svc", "one_class") else settings.C
    if twins is None:
        dual = _solve_batches(gram, examples, settings, monitor, start, members, watch)
    else:
        start = start and start._replace(beta=twins.gathered(start.beta))
        merged = _solve_batches(gram, twins.merged, settings, monitor, start, np.unique(twins.first[members]), watch)
        dual = replace(merged, examples=examples, beta=merged.beta.copy(), products=merged.products[:, twins.first])
        twins.share_out(dual.beta, unit)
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
    dual = _blank(settings.form, examples)
    monitor.expect(count_problems(examples))
    if start is not None and watch is not None:
        dual.beta[:] = start.beta  # so that a snapshot keeps what was known of the problems still to come
    for batch in batches(settings.form, examples, members):
        problems = FORMULATIONS[settings.form](batch.members, settings)
        if start is not None:
            known = None if start.products is None else start.products.take(batch.cells)
            start_from(problems, start.beta.take(batch.cells), known)
        if watch is not None:
            watch(lambda batch=batch, problems=problems: _with_beta(dual, batch, problems))  # type: ignore[misc]
        certificates = solve(gram, problems, settings.options, monitor)
        if settings.form == "nu_svc":
            certificates = _resolve_margins(gram, problems, settings, monitor, certificates)
        _record(dual, batch, problems, certificates)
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


def _with_beta(dual: Dual, batch: Batch, problems: Problems) -> Array:
    dual.beta.reshape(-1)[batch.cells] = problems.variables.beta
    return dual.beta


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
    _with_beta(dual, batch, problems)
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
