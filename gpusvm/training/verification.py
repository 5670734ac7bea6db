"""The last step of a fit: the check of the model that `predict` will use, against the caller's rows.

Nothing else makes an exact SVM's certificate. The problems are stated anew from the caller's labels and weights, β is
read from the model's coefficients, and the offsets from its intercepts. The solver's Kβ may serve as evidence, with
its error bound widened by however far the model's β lies from the solver's. Otherwise Kβ is computed in float64.

A model may differ from its multipliers β in two ways: a stopped one-class model is s·β, and a linear model may keep
a w of its own. With e the model's own residuals, P its primal objective and Sᵍ the sum that group g must have,

    P + objective = Σ [(hiᵢ − βᵢ)(eᵢ)₊ + (βᵢ − loᵢ)(−eᵢ)₊] + ½‖w − Σβφ(x)‖² + Σ over groups of bᵍ(Sᵍ − Σβ).
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusvm.backends.interface import Gram
from gpusvm.data.matrix import dense
from gpusvm.data.precomputed import PrecomputedMatrix
from gpusvm.model import Certificate, Model, pair_of_line
from gpusvm.runtime.arrays import FLOAT64, Array, Rows
from gpusvm.runtime.compensated import exact_product, exact_sums
from gpusvm.runtime.forks import cached_property
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.outcome import Outcome, outcomes_by
from gpusvm.runtime.simd import item, store
from gpusvm.runtime.threads import current_team
from gpusvm.solver.certificate import Certificates, allow_for, certify
from gpusvm.solver.problems import Problems, Variables
from gpusvm.solver.rounding import EPSILON, fresh_products
from gpusvm.training.centring import along_origin, at_origin, with_origin
from gpusvm.training.layout import Layout, Part, problems_of, table_shape
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.solution import Dual

_SUM_ROUNDING = 1e-9  # of Σ|β|: millions of pair steps move a sum by less
_BOUND_ROUNDING = 8 * EPSILON  # C, a class weight and a sample weight may be multiplied in any order
_SCALED_BOUND_ROUNDING = 1e-11  # where β is known only through a scale that its sum gives
_NEGLIGIBLE = 0.01  # of tol, or of a larger violation: the most by which old evidence is widened
_MOST_FACTORED_ROWS = 2048  # of a given matrix: proving a larger one definite takes far longer than the fit
_VARIABLES_AT_ONCE = 1 << 16  # their arrays stay in the cache, and in memory that was used before


class _Sums(NamedTuple):
    """Each field has an entry for each problem."""

    required: Array  # each group's Σβ, in two columns
    actual: Array
    sizes: Array  # Σ|β|
    outside: Array  # the number of variables outside their box
    bounded: Array  # and on its bound other than 0


def verify(
    gram: Gram, model: Model, examples: Examples, settings: Settings, evidence: Dual | None = None
) -> Certificate:
    """Without the solver's evidence, every row's gradient is computed in float64."""
    certificate = Certificate.blank(len(model.intercepts))
    settings = settings.for_weights(examples.weights)
    check = _Check(gram, model, examples, settings, evidence)
    layout = Layout(model.form, examples, examples.members)

    def judge(span: tuple[int, int]) -> None:
        if len((part := layout.part(*span)).numbers):
            check.judge(part, certificate)

    spans = layout.spans(_VARIABLES_AT_ONCE)
    current_team().for_each(judge, spans, None if len(spans) > 1 and gram.tuning(FLOAT64).side_by_side else 1)
    infeasible = check.problems_with_weightless_vectors()
    certificate.kkt_violation[infeasible] = certificate.duality_gap[infeasible] = np.inf
    if evidence is not None:
        certificate.n_iter[:] = evidence.steps
    outcomes = np.zeros_like(certificate.status) if evidence is None else evidence.outcomes
    passed = (certificate.kkt_violation <= 2 * settings.tol) & (certificate.status == Outcome.CONVERGED)
    certificate.status[:] = outcomes_by(passed if evidence is None else passed & ~evidence.is_marginless, outcomes)
    if settings.is_hard:  # the gap is that of a box which the optimum may lie outside
        certificate.duality_gap[~passed] = np.inf
    if not _has_a_gap(gram, math.inf if evidence is None else _MOST_FACTORED_ROWS):
        certificate.duality_gap[:] = np.nan
    return certificate


def verify_program(gram: Gram, problems: Problems, total: float, settings: Settings) -> tuple[float, Certificate]:
    """Return the offset and the certificate of one program's β, from a gradient in float64."""
    x = problems.variables
    products, errors = fresh_products(gram, x.rows, problems.starts, x.beta, settings.options.memory_share)
    np.subtract(x.t, products, out=x.v)
    found = certify(problems.starts, x, 1, errors + 4 * EPSILON * np.abs(x.t))
    excess = exact_sums(x.beta, problems.starts, -total)
    is_broken = ~(np.abs(excess) <= _SUM_ROUNDING * np.abs(x.beta).sum()) | np.isnan(found.objective)
    violation = np.where(is_broken, np.inf, found.violation)
    gap = np.where(is_broken, np.inf, found.gap + np.abs(found.offsets[:, 0] * excess))
    certificate = replace(
        Certificate.blank(1),
        status=outcomes_by(violation <= 2 * settings.tol, problems.outcomes),
        objective=found.objective,
        kkt_violation=violation,
        duality_gap=gap if _has_a_gap(gram, _MOST_FACTORED_ROWS) else np.full(1, np.nan),
        n_iter=problems.steps,
    )
    return float(found.offsets[0, 0]), certificate


def _has_a_gap(gram: Gram, most_rows: float) -> bool:
    """The gap is a bound only if K is definite on all rows. For a given matrix, no sample can show that."""
    if not gram.kernel.kind.is_given:
        return not gram.kernel.may_be_indefinite
    return isinstance(gram.data, PrecomputedMatrix) and gram.data.shape[0] <= most_rows and gram.data.is_definite


class _Check:
    def __init__(self, gram: Gram, model: Model, examples: Examples, settings: Settings, evidence: Dual | None) -> None:
        self._gram = gram
        self._model = model
        self._examples = examples
        self._evidence = evidence
        self._table = np.zeros(table_shape(model.form, examples))
        signed = model.formulation.regresses
        self._table[:, model.support] = (
            np.vstack((model.coef.clip(min=0), model.coef.clip(max=0))) if signed else model.coef
        )
        if settings.is_hard:  # any box that β does not touch will do
            shares = np.abs(self._table).max(axis=0) / np.where(examples.weights > 0, examples.weights, np.inf)
            settings = replace(settings, C=2 * float(shares.max()) or 1.0)
        self._settings = settings
        self._memory = settings.options.memory_share
        self._total = settings.total(examples.weights)
        self._along = None if gram.data.origin is None else along_origin(gram.data, self._memory)

    def problems_with_weightless_vectors(self) -> Array:
        model = self._model
        weightless = np.flatnonzero(~np.isin(model.support, self._examples.members, kind="table"))
        slots, vectors = np.nonzero(model.coef[:, weightless])
        if model.labels is None:
            return slots
        return pair_of_line(self._examples.y[model.support[weightless[vectors]]], slots, len(model.labels))

    def judge(self, part: Part, certificate: Certificate) -> None:
        """Fill in these problems' figures. One that fails for any cause but its violation is given a status."""
        form = self._model.formulation
        problems = problems_of(part, self._settings)
        x = problems.variables
        coef = self._table.take(part.cells)
        scales = self._scales(problems, coef)
        sums = _adopt(problems, coef, scales, _BOUND_ROUNDING if (scales == 1).all() else _SCALED_BOUND_ROUNDING)
        products, errors = self._products(part, problems, coef, scales)
        if self._along is not None:
            along = self._along[x.rows]
            x.t[:] -= self._total * along
            excess = exact_sums(coef, problems.starts, -self._total) * scales
            errors += np.abs(along) * np.abs(excess).repeat(problems.sizes)
        np.subtract(x.t, products, out=x.v)
        errors += 4 * EPSILON * np.abs(x.t)

        found = certify(problems.starts, x, problems.groups)
        shrunk = (scales != 1) & form.is_unsupervised
        self._take_offsets(part, problems, found, np.where(shrunk, 1, scales))
        allow_for(errors, problems.starts, x, problems.groups, found)
        violation = self._violation(problems, found, sums)
        gap = found.gap
        for p in np.flatnonzero(shrunk | self._has_stored_weights[part.numbers]).tolist():
            span = slice(problems.starts[p], problems.starts[p + 1])
            departed, gap[p] = self._judge_departure(
                problems.only(p), part.numbers[p], errors[span], found.offsets[p], scales[p]
            )
            violation[p] = max(violation[p], departed)
        gap += np.maximum((found.offsets * (sums.required - sums.actual)).sum(axis=1), 0)
        broken = ~self._is_feasible(problems, sums) | np.isnan(found.objective)

        numbers = part.numbers
        certificate.status[numbers] = np.where(shrunk, Outcome.ROUNDING, Outcome.CONVERGED)
        certificate.kkt_violation[numbers] = np.where(broken, np.inf, violation)
        certificate.duality_gap[numbers] = np.where(broken | np.isnan(gap), np.inf, gap)
        certificate.objective[numbers] = self._objective(found, scales)
        certificate.n_bounded[numbers] = sums.bounded
        if problems.groups == 2:
            certificate.margin[numbers] = (
                scales if form.divides_by_margin else (found.offsets[:, 0] - found.offsets[:, 1]) / 2
            )

    def _scales(self, problems: Problems, coef: Array) -> Array:
        """Return β over the model's coefficients. ν-SVC divides by its margin, and a one-class fit may scale down."""
        form = self._model.formulation
        if not (form.divides_by_margin or (form.is_unsupervised and self._along is None)):
            return np.ones(len(problems))
        required, actual = (exact_sums(np.abs(values), problems.starts) for values in (problems.variables.beta, coef))
        scales = required / np.where(actual > 0, actual, required)
        return scales if form.divides_by_margin else np.where(np.abs(scales - 1) <= _SUM_ROUNDING, 1.0, scales)

    def _products(self, part: Part, problems: Problems, coef: Array, scales: Array) -> tuple[Array, Array]:
        """Kβ at each variable, and a bound on its error."""
        x = problems.variables
        if self._evidence is None:
            products, errors = np.empty((2, len(coef)))
            lacking = np.arange(len(problems))
        else:
            products, errors, lacking = self._from_evidence(part, problems, coef, scales)
        if len(lacking):
            members, starts = problems.members(lacking)
            fresh = fresh_products(self._gram, x.rows[members], starts, coef[members], self._memory)
            products[members], errors[members] = (values * scales[lacking].repeat(np.diff(starts)) for values in fresh)
        return products, errors

    def _from_evidence(self, part: Part, problems: Problems, coef: Array, scales: Array) -> tuple[Array, Array, Array]:
        """The solver's Kβ and its errors, and the problems for which they will not do.

        A difference δ between the model's β and the solver's moves vᵢ by at most √mᵢ·Σ|δⱼ|√mⱼ.
        """
        evidence = self._evidence
        assert evidence is not None
        x = problems.variables
        firsts = problems.starts[:-1]
        products = evidence.products.take(part.cells)
        errors = evidence.errors.take(part.cells)
        factors = scales / evidence.divisors[part.numbers]  # the model's β over the solver's
        if (factors != 1).any():
            products *= factors.repeat(problems.sizes)
            errors = errors * factors.repeat(problems.sizes) + 2 * EPSILON * np.abs(products)
        lacking = np.isnan(errors[firsts])
        if self._differences is not None:
            roots = np.sqrt(self._gram.data.magnitudes(self._gram.kernel))[x.rows]
            drifts = factors * np.add.reduceat(self._differences.take(part.cells) * roots, firsts)
            errors += roots * drifts.repeat(problems.sizes)
            violations = certify(problems.starts, x._replace(v=x.t - products), problems.groups, errors).violation
            stopped = evidence.outcomes[part.numbers] > Outcome.STALLED
            room = _NEGLIGIBLE * np.where(stopped, violations, self._settings.tol)
            lacking |= drifts * np.maximum.reduceat(roots, firsts) > room
        return products, errors, np.flatnonzero(lacking)

    @cached_property
    def _differences(self) -> Array | None:
        """A table of bounds on |δ|, in the solver's units. None if the model holds the solver's β to the last bit."""
        evidence = self._evidence
        assert evidence is not None
        table = self._table
        solved = evidence.beta if evidence.merged is None else evidence.merged.beta
        if evidence.merged is None and np.array_equal(table, solved):
            return None
        roundings = np.zeros(table.shape[1])
        if (evidence.divisors != 1).any():
            problems = evidence.problems_of(np.arange(table.shape[1]))
            table = table * evidence.divisors[problems]
            roundings += 1
        if evidence.merged is not None:
            first = evidence.merged.first
            table = np.stack([np.bincount(first, slot, len(slot)) for slot in table])
            roundings += np.maximum(np.bincount(first, minlength=len(first)) - 1, 0)
        if self._model.formulation.regresses:  # only the sum of a row's two variables counts
            halves, solved_halves = (values.reshape(2, -1, len(roundings)) for values in (table, solved))
            of_sums = np.abs(halves.sum(axis=0) - solved_halves.sum(axis=0))
            of_sums += EPSILON * (roundings + (solved_halves != 0).all(axis=0)) * np.abs(halves).sum(axis=0)
            differences = np.vstack((of_sums, 0 * of_sums))
        else:
            differences = np.abs(table - solved) + EPSILON * roundings * np.abs(table)
        if evidence.merged is None:
            return differences
        # The first of some equal rows may have no weight, and so be in no problem. Those that have weight share its δ.
        counts = np.bincount(first, self._examples.weights > 0, len(first))
        return (differences / np.maximum(counts, 1)).take(first, axis=1)

    def _take_offsets(self, part: Part, problems: Problems, found: Certificates, scales: Array) -> None:
        """Replace the best offsets by the model's, but for what a float64 intercept cannot hold."""
        intercepts, sizes = (values[part.numbers] * scales for values in self._intercepts)
        offsets = intercepts[:, None] * np.ones(problems.groups)
        if self._model.formulation.divides_by_margin:
            offsets += scales[:, None] * (-1, 1)
        elif self._model.formulation.finds_epsilon:  # no model stores ν-SVR's epsilon, and any gives a true gap
            epsilons = (
                -np.diff(found.offsets) / 2 if self._evidence is None else self._evidence.margins[part.numbers, None]
            )
            offsets += np.maximum(epsilons, 0) * (1, -1)
        best = found.offsets[:, : problems.groups]
        rounding = 8 * EPSILON * (sizes[:, None] + np.abs(offsets))
        best[:] = np.clip(best, offsets - rounding, offsets + rounding)

    @cached_property
    def _intercepts(self) -> tuple[Array, Array]:
        """The intercepts for the solver's centred data, and the sizes of the terms that each is a sum of."""
        intercepts = self._model.intercepts
        if self._along is None:
            return intercepts, np.abs(intercepts)
        shifts, sizes = at_origin(self._model, self._gram.data)
        return intercepts + shifts, np.abs(intercepts) + sizes

    def _violation(self, problems: Problems, found: Certificates, sums: _Sums) -> Array:
        """The violation includes how far the offsets lie outside the intervals that the KKT conditions leave."""
        highest, lowest, offsets = (ends[:, : problems.groups] for ends in (found.highest, found.lowest, found.offsets))
        violation = np.maximum(found.violation, np.maximum(highest - offsets, offsets - lowest).max(axis=1))
        if self._model.formulation.finds_epsilon:  # Σ|β| may be below its limit only if epsilon is 0
            slack = sums.actual[:, 0] < (1 - _SUM_ROUNDING) * sums.required[:, 0]
            return np.maximum(violation, np.where(slack, highest.max(axis=1) - lowest.min(axis=1), 0))
        return violation

    def _is_feasible(self, problems: Problems, sums: _Sums) -> Array:
        excess = sums.actual - sums.required
        rounding = _SUM_ROUNDING * sums.sizes
        if self._model.formulation.finds_epsilon:  # a row's two variables may have cancelled in part
            rounding = _SUM_ROUNDING * sums.required[:, 0]
            return (sums.outside == 0) & (np.abs(sums.actual.sum(axis=1)) <= rounding) & (excess[:, 0] <= rounding)
        return (sums.outside == 0) & (np.abs(excess).max(axis=1) <= rounding)

    def _objective(self, found: Certificates, scales: Array) -> Array:
        if self._model.formulation.divides_by_margin:
            return found.objective / scales**2
        origin = self._gram.data.origin
        return found.objective if origin is None else found.objective + self._total**2 * np.square(origin[1]).sum() / 2

    @cached_property
    def _weight_changes(self) -> Rows:
        """For a linear model that stores w, the difference between that and the w that its coefficients give."""
        model = self._model
        data = self._gram.data
        summed = exact_product(model.coefficients_by_output(), data.take(model.support).astype(np.float64))
        return sp.csr_matrix(model.weights) - sp.csr_matrix(with_origin(summed, data, self._total))

    @cached_property
    def _has_stored_weights(self) -> Array:
        if self._model.weights is None:
            return np.zeros(len(self._model.intercepts), bool)
        return np.diff(self._weight_changes.indptr) > 0

    def _judge_departure(
        self, problem: Problems, number: int, errors: Array, offsets: Array, scale: float
    ) -> tuple[float, float]:
        """The violation and the gap at the residuals of a model that is not the one that its β gives."""
        x = problem.variables
        f = x.t - x.v
        if self._has_stored_weights[number]:
            change = self._weight_changes[[number]] * scale
            residuals = x.v - dense(sp.csr_matrix(self._gram.data.take(x.rows)) @ change.T)[:, 0]
            square_distance = np.square(change.data).sum()
        else:
            residuals = x.t - f / scale
            errors = errors / scale
            square_distance = (1 - 1 / scale) ** 2 * float(x.beta @ f + x.beta @ errors * scale)
        x = x._replace(v=residuals)
        found = certify(problem.starts, x, problem.groups)
        found.offsets[0] = offsets
        allow_for(errors, problem.starts, x, problem.groups, found)
        return found.violation[0], found.gap[0] + square_distance / 2


def _adopt(problems: Problems, coef: Array, scales: Array, rounding: float) -> _Sums:
    """Replace the problems' feasible start by the model's β."""
    count = len(problems)
    required, actual = np.zeros((2, count, 2))
    outside, bounded = np.zeros((2, count), np.int64)
    sums = _Sums(required, actual, np.zeros(count), outside, bounded)
    _write_beta(problems.starts, problems.variables, coef, scales, rounding, sums)
    return sums


@compiled
def _write_beta(starts: Array, x: Variables, coef: Array, scales: Array, rounding: float, sums: _Sums) -> None:
    for p in range(len(scales)):
        for k in range(starts[p], starts[p + 1]):
            at = 2 * p + item(x.group, k)
            if item(x.beta, k) != 0:
                store(sums.required, at, item(sums.required, at) + item(x.beta, k))
            beta = item(coef, k) * scales[p]
            if beta != 0:
                bound = item(x.upper, k) if beta > 0 else item(x.lower, k)
                beta = bound if abs(beta - bound) <= rounding * abs(bound) else beta
                store(sums.actual, at, item(sums.actual, at) + beta)
                sums.sizes[p] += abs(beta)
                sums.outside[p] += not abs(beta) <= abs(bound)
                sums.bounded[p] += beta == bound
            store(x.beta, k, beta)
