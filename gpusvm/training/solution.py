"""The solver's results for all binary problems of one SVM, and a guess at them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpusvm.model import pair_of_line
from gpusvm.model.formulations import Formulation
from gpusvm.runtime.arrays import Array
from gpusvm.training.settings import Examples, by_class

LEAST_MARGIN = 1e-9
Weights = tuple[Array, Array]  # the columns of a w, and its values there


def margins_of(offsets: Array) -> Array:
    """Half the distance between two groups' offsets: ν-SVC's r, and minus ν-SVR's epsilon."""
    return (offsets[:, 1] - offsets[:, 0]) / 2


class Start(NamedTuple):
    """A guess at the table of β, and the table of Kβ that goes with it if that is known."""

    beta: Array
    products: Array | None = None

    def scaled(self, factor: float) -> Start:
        return Start(self.beta * factor, None if self.products is None else self.products * factor)


class Merged(NamedTuple):
    """The β that the solver saw, if equal rows were one variable, and the row that stood for each row."""

    beta: Array
    first: Array


@dataclass
class Dual:
    """The solver's results, none of them certified yet. After the three tables, each array has an entry a problem."""

    formulation: Formulation
    examples: Examples
    beta: Array
    products: Array  # Kβ
    errors: Array  # bounds on the errors of the products; NaN where the products do not belong to β
    offsets: Array
    scales: Array  # by which β was multiplied after an early stop
    divisors: Array  # by which the model is smaller than the solution
    margins: Array  # ν-SVC's r; ν-SVR's epsilon; otherwise 0
    outcomes: Array
    steps: Array
    is_marginless: Array  # of ν-SVC: the optimum is w = 0, which cannot be divided by its margin
    merged: Merged | None = None
    total: float = 0.0  # Σβ
    pull: Array | None = None  # what centring took off a one-class problem's decision values
    recovered: dict[int, Weights] = field(default_factory=dict)

    @property
    def start(self) -> Start:
        return Start(self.beta, None if self.outcomes.any() else self.products)

    @property
    def intercepts(self) -> Array:
        return self.offsets / self.divisors

    def problems_of(self, rows: Array) -> Array:
        """Return the problem that each cell in these columns of the table belongs to."""
        if self.examples.labels is None:
            return (np.arange(len(self.beta)) % len(self.offsets))[:, None].repeat(len(rows), axis=1)
        return pair_of_line(self.examples.y[rows], np.arange(len(self.beta))[:, None], len(self.beta) + 1)

    def expansion(self) -> tuple[Array, Array, Array]:
        """The support vectors' rows, their number in each class, and their coefficients."""
        if self.examples.labels is None:
            summed = self.beta.reshape(-1, len(self.offsets), self.beta.shape[1]).sum(axis=0)
            rows = np.flatnonzero(summed.any(axis=0))
            return rows, np.array([len(rows)]), summed.take(rows, axis=1) / self.divisors[:, None]
        rows = np.flatnonzero(self.beta.any(axis=0))
        rows = by_class(rows, self.examples)
        coef = self.beta[:, rows]
        if (self.divisors != 1).any():
            coef /= self.divisors[self.problems_of(rows)]
        return (
            rows,
            np.bincount(self.examples.y[rows], minlength=len(self.beta) + 1),
            np.ascontiguousarray(coef),
        )

    def member_decisions(self, rows: Array) -> Array:
        """Return a table of these rows' decision values in the problems that they are members of."""
        if self.examples.labels is None:
            pull = 0 if self.pull is None else self.pull[rows]
            return (self.products[: len(self.offsets), rows] + self.offsets[:, None] + pull) / self.divisors[:, None]
        problems = self.problems_of(rows)
        return (self.products[:, rows] + self.offsets[problems]) / self.divisors[problems]
