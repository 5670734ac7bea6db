"""A trained model as plain NumPy data, in LIBSVM's layout and signs."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusvm.data.kernel_function import KernelFunction
from gpusvm.model.formulations import FORMULATIONS, Formulation
from gpusvm.runtime.arrays import Array, Rows, concatenated_ranges, starts_of
from gpusvm.runtime.compensated import exact_product
from gpusvm.runtime.outcome import Outcome
from gpusvm.runtime.sparse import with_width


@dataclass(frozen=True)
class Certificate:
    """One entry for each binary problem."""

    status: Array  # an `Outcome`
    objective: Array
    kkt_violation: Array
    duality_gap: Array  # NaN where the kernel is not positive semidefinite
    n_iter: Array
    n_bounded: Array
    margin: Array  # ν-SVC's r, by which its solution was divided; ν-SVR's epsilon; otherwise 0

    @classmethod
    def blank(cls, count: int) -> Certificate:
        figures = np.zeros((4, count))
        counts = np.zeros((3, count), np.int64)
        return cls(counts[0], figures[0], figures[1], figures[2], counts[1], counts[2], figures[3])

    @classmethod
    def from_stored(cls, converged: Array, status: Array | None = None, **figures: Array) -> Certificate:
        """Earlier releases stored only whether each problem converged."""
        return cls(np.where(converged, Outcome.CONVERGED, Outcome.UNKNOWN) if status is None else status, **figures)

    def __setstate__(self, state: dict[str, Array]) -> None:
        """The pickles of the first release hold this class itself."""
        vars(self).update(state if "status" in state else vars(self.from_stored(**state)))

    @property
    def converged(self) -> Array:
        return self.status == Outcome.CONVERGED

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class Target(NamedTuple):
    """One column of a model's predictions."""

    name: str
    labels: tuple[Any, ...] = ()  # in rising order; a target of numbers has none

    @property
    def n_problems(self) -> int:
        return max(1, math.comb(len(self.labels), 2))


@dataclass(frozen=True)
class Model:
    """Decision values are Σⱼ coefⱼ·K(x, vectorⱼ) + intercept.

    With k classes there is one for each pair i < j, positive for class i. The vectors are sorted by class;
    in the pair (i, j) those of class i use row j − 1 of `coef`, and those of class j row i. A vote that
    is tied goes to the class that comes first in `labels`.

    The approximate solvers set `one_vs_rest`: then all vectors serve each row of `coef`, and row c is
    positive for class c, or for the second class if there are only two.

    A model of many `targets` has no `labels`, and all vectors serve each row of `coef` too. The rows are the targets'
    problems in turn: one for a target of numbers, and one for each pair i < j of its labels, positive for j.
    """

    form: str
    kernel: KernelFunction
    vectors: Rows  # has no columns if the kernel is precomputed
    coef: Array
    intercepts: Array
    n_support: Array  # vectors in each class, or in all
    support: Array  # each vector's row in the training data
    n_features: int
    labels: Array | None = None
    one_vs_rest: bool = False
    prob_a: Array | None = None  # Platt's slopes, or the Laplace scale of a regression
    prob_b: Array | None = None
    density_marks: Array | None = None
    certificate: Certificate | None = None
    precision: str = "auto"
    tol: float = 1e-3
    first_index: int = 1  # the index of the first column in LIBSVM's text files
    preprocessing: dict[str, Any] | None = None  # how the command line turns a file's columns into features
    state: dict[str, Array] | None = None  # what an online fit needs to go on
    weights: Rows | None = None  # a linear model's w, where summing it from the vectors would lose digits
    targets: tuple[Target, ...] = ()

    @property
    def formulation(self) -> Formulation:
        return FORMULATIONS[self.form]

    @property
    def is_pairwise(self) -> bool:
        return self.labels is not None and not self.one_vs_rest

    @property
    def has_probabilities(self) -> bool:
        return self.prob_a is not None or self.density_marks is not None

    @property
    def is_weights_alone(self) -> bool:
        return self.weights is not None and not len(self.support)

    def coefficients_by_output(self) -> Rows:
        """A sparse [decision value, vector] matrix."""
        if not self.is_pairwise:
            return sp.csr_array(self.coef)
        rows, vectors = np.nonzero(self.coef)
        classes = np.arange(len(self.n_support)).repeat(self.n_support)[vectors]
        at = (pair_of_line(classes, rows, len(self.n_support)), vectors)
        return sp.csr_array((self.coef[rows, vectors], at), (len(self.intercepts), self.coef.shape[1]))

    def linear_weights(self) -> Rows:
        """With the linear kernel, each decision value's w."""
        if self.weights is not None:
            return self.weights.copy()
        return exact_product(self.coefficients_by_output(), self.vectors)

    def with_weights_as_vectors(self) -> Model:
        """Each pair's w as a support vector of one of its classes, with the coefficient 1 in that pair alone."""
        assert self.weights is not None
        k = len(self.coef) + 1
        outputs = len(self.intercepts)
        first, second = class_pairs(k)
        # The last class gets a vector too, since a class without any is given no probability.
        owners = np.where((first == 0) & (second == k - 1) & (k > 2), second, first)
        order = owners.argsort(kind="stable")
        coef = np.zeros((k - 1, outputs))
        coef[np.where(owners == first, second - 1, first)[order], np.arange(outputs)] = 1
        counts = np.bincount(owners, minlength=k if self.is_pairwise else 1)
        vectors = self.weights[order]
        return replace(self, vectors=vectors, coef=coef, n_support=counts, support=np.arange(outputs), weights=None)

    def with_classes_in(self, order: Array) -> Model:
        """The same model with labels[order] as its labels."""
        assert self.labels is not None
        k = len(order)
        if (order == np.arange(k)).all():
            return self
        first, second = (order[side] for side in class_pairs(k))
        pairs = pair_of_line(first, second - (second > first), k)
        signs = np.where(first < second, 1.0, -1.0)
        counts = self.n_support[order]
        columns = concatenated_ranges(starts_of(self.n_support)[order], counts)
        classes = np.arange(k).repeat(counts)
        rows = np.arange(k - 1)[:, None]
        other = rows + (rows >= classes)
        was_after = order[other] > order[classes]
        coef = self.coef[order[other] - was_after, columns] * np.where(was_after == (other > classes), 1.0, -1.0)
        certificate = self.certificate and Certificate(*(part[pairs] for part in self.certificate.arrays().values()))
        return replace(
            self,
            vectors=self.vectors[columns],
            coef=coef,
            intercepts=self.intercepts[pairs] * signs,
            n_support=counts,
            support=self.support[columns],
            labels=self.labels[order],
            prob_a=None if self.prob_a is None else self.prob_a[pairs],
            prob_b=None if self.prob_b is None else self.prob_b[pairs] * signs,
            certificate=certificate,
            weights=None if self.weights is None else sp.diags(signs, format="csr") @ self.weights[pairs],
        )

    def widened(self, n_features: int) -> Model:
        """The same model for rows with further columns, in which all its vectors are zero."""
        if n_features <= self.n_features:
            return self
        if self.kernel.kind.is_given:
            return replace(self, n_features=n_features)
        vectors, weights = (
            None if rows is None else with_width(sp.csr_matrix(rows, dtype=np.float64), n_features)
            for rows in (self.vectors, self.weights)
        )
        return replace(self, vectors=vectors, weights=weights, n_features=n_features)


def class_pairs(k: int) -> tuple[Array, Array]:
    """(0, 1), (0, 2), … (k − 2, k − 1)."""
    counts = np.arange(k - 1, 0, -1)
    return np.arange(k - 1).repeat(counts), concatenated_ranges(np.arange(1, k), counts)


def pair_of_line(classes: Array, rows: Array, k: int) -> Array:
    """The number of the pair in which a vector of this class uses this row of the coefficients."""
    others = rows + (rows >= classes)
    low = np.minimum(classes, others)
    high = np.maximum(classes, others)
    return low * (2 * k - low - 1) // 2 + high - low - 1
