"""Which rows form which binary problem, and where their coefficients lie in a table.

The table has a column for each row of the data. With k classes it has k − 1 *slots* in each column, one for each other
class, as a model's coefficients do. A regression has a slot for each sign, and a one-class SVM a single slot.
Many targets have those slots for each problem: all first slots, and then all second ones.

A table must be in C order, or `table.take(cells)` copies all of it for each part. So choose its columns with
`take(columns, axis=1)`, since `table[:, columns]` comes out in Fortran order.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpusvm.model import class_pairs
from gpusvm.model.formulations import FORMULATIONS, Members
from gpusvm.runtime.arrays import Array, runs_within, sizes_of, starts_of
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item, store
from gpusvm.solver.problems import Problems, variables_of
from gpusvm.training.settings import Examples, Settings, by_class

_VARIABLES_PER_PART = 1 << 20  # each takes some 150 bytes
_SMALL_PART = 1 << 17  # a smaller one would not keep two threads busy


class Part(NamedTuple):
    """Some consecutive problems of one SVM."""

    numbers: Array  # of its problems
    members: Members
    cells: Array  # each variable's place in the flattened table
    order: Array | None = None  # for each variable, its place among the formulation's terms, if that is another


def table_shape(form: str, examples: Examples) -> tuple[int, int]:
    slots = len(examples.labels) - 1 if examples.labels is not None else 1 + FORMULATIONS[form].regresses
    return slots * (len(examples.y) if examples.targets else 1), examples.y.shape[-1]


def class_weights(examples: Examples) -> Array:
    assert examples.labels is not None
    return np.bincount(examples.y, examples.weights, len(examples.labels))


def signs_present(examples: Examples) -> tuple[Any, Any]:
    """For each problem of many targets of classes, whether it has weight on +1, and whether on −1."""
    has_weight = examples.weights > 0
    return (has_weight & (examples.y > 0)).any(axis=1), (has_weight & (examples.y < 0)).any(axis=1)


def _live_targets(examples: Examples) -> Array:
    return np.logical_and(*signs_present(examples)) if examples.targets[0].labels else np.ones(len(examples.y), bool)


def count_problems(examples: Examples) -> int:
    if examples.targets:
        return int(_live_targets(examples).sum())
    return 1 if examples.labels is None else math.comb(np.count_nonzero(class_weights(examples)), 2)


class Layout:
    """The problems over some rows. A pair of classes of which one has no weight is no problem."""

    def __init__(self, form: str, examples: Examples, rows: Array) -> None:
        self._examples = examples
        self._rows = rows
        self._slots, self._n = table_shape(form, examples)
        self._sizes = np.array([len(rows)])
        if examples.targets:
            self._live = _live_targets(examples)
            self._sizes = self._sizes.repeat(len(self._live))
        elif examples.labels is not None:
            self._rows = by_class(rows, examples)
            self._class_starts = starts_of(np.bincount(examples.y[rows], minlength=self._slots + 1))
            self._first, self._second = class_pairs(self._slots + 1)
            counts = sizes_of(self._class_starts)
            present = class_weights(examples) > 0
            self._sizes = counts[self._first] + counts[self._second]
            self._live = present[self._first] & present[self._second]

    def spans(self, variables: float) -> list[tuple[int, int]]:
        """Ranges of problems that have about this many variables together."""
        return runs_within(self._sizes, variables)

    def part(self, first: int, stop: int) -> Part:
        examples = self._examples
        rows = self._rows
        if examples.targets:
            return self._part_of_targets(first + np.flatnonzero(self._live[first:stop]))
        if examples.labels is None:
            members = Members(rows, examples.y[rows], examples.weights[rows], np.array([0, len(rows)]))
            return Part(np.zeros(1, np.int64), members, (np.arange(self._slots)[:, None] * self._n + rows).reshape(-1))
        numbers = first + np.flatnonzero(self._live[first:stop])
        classes = np.stack((self._first[numbers], self._second[numbers]), axis=1).reshape(-1)
        runs = starts_of(sizes_of(self._class_starts)[classes])
        members = Members(np.empty(runs[-1], np.int64), np.empty(runs[-1]), np.empty(runs[-1]), runs, numbers)
        cells = np.empty(runs[-1], np.int64)
        _list_pairs(classes, self._class_starts, rows, examples.weights[rows], self._n, members, cells)
        return Part(numbers, members, cells)

    def _part_of_targets(self, numbers: Array) -> Part:
        """Every problem's variables stand in the order of the rows, so that all problems can share one block of K."""
        rows = self._rows
        y = self._examples.y[numbers][:, rows]
        weights = self._examples.weights[numbers][:, rows]
        cells = numbers[:, None] * self._n + rows
        starts = np.arange(len(numbers) + 1) * len(rows)
        places = np.arange(y.size).reshape(y.shape)
        if not self._examples.targets[0].labels:  # the terms hold all rising variables first, and then all falling ones
            members = Members(np.tile(rows, len(numbers)), y.reshape(-1), weights.reshape(-1), starts, numbers)
            cells = np.hstack((cells, cells + len(self._live) * self._n))
            return Part(numbers, members, cells.reshape(-1), np.hstack((places, places + y.size)).reshape(-1))
        by_sign = ((y < 0).argsort(axis=1, kind="stable") + starts[:-1, None]).reshape(-1)
        runs = np.insert(starts, np.arange(1, len(starts)), starts[:-1] + (y > 0).sum(axis=1))
        members = Members(rows[by_sign % len(rows)], y.take(by_sign), weights.take(by_sign), runs, numbers)
        places.reshape(-1)[by_sign] = np.arange(y.size)
        return Part(numbers, members, cells.reshape(-1), places.reshape(-1))


def parts_of(form: str, examples: Examples, rows: Array, sharers: int = 1) -> Iterator[Part]:
    """Cut the problems over these rows into parts, in the same way for all the SVMs that share a solve."""
    layout = Layout(form, examples, rows)
    alone = math.prod(table_shape(form, examples))
    together = min(max(alone, _SMALL_PART), _VARIABLES_PER_PART)  # sharers take no more than one would
    return (layout.part(*span) for span in layout.spans(together / sharers if sharers > 1 else _VARIABLES_PER_PART))


def problems_of(part: Part, settings: Settings) -> Problems:
    """The part's quadratic programs, each at a feasible start."""
    form = settings.formulation
    members = part.members
    t, bounds, start = form.terms(members, settings)
    rows = np.tile(members.rows, 2) if form.regresses else members.rows
    if part.order is not None:
        rows, t, bounds = (values.take(part.order) for values in (rows, t, bounds))
        start = None if start is None else start.take(part.order)
    lower, upper = np.empty((2, len(t)))
    _split_by_sign(np.ascontiguousarray(bounds), lower, upper)
    starts = members.runs[:: 1 + form.classifies] * (1 + form.regresses)
    group = np.signbit(bounds) if form.groups == 2 else None
    row_sets = part.numbers * (part.order is None)
    return Problems(starts, variables_of(rows, t, lower, upper, start, group), form.groups, form.regresses, row_sets)


@compiled
def _split_by_sign(bounds: Array, lower: Array, upper: Array) -> None:
    """NumPy's minimum and maximum take several times as long."""
    for k in range(len(bounds)):
        lower[k] = bounds[k] if bounds[k] < 0 else 0.0
        upper[k] = bounds[k] if bounds[k] > 0 else 0.0


@compiled
def _list_pairs(
    classes: Array, class_starts: Array, rows: Array, weights: Array, n: int, out: Members, cells: Array
) -> None:
    """`classes` holds each pair's first class and then its second, and `rows` is sorted by class."""
    for run in range(len(classes)):
        is_second = run & 1
        slot = classes[run - 1] if is_second else classes[run + 1] - 1
        shift = out.runs[run] - class_starts[classes[run]]
        for k in range(class_starts[classes[run]], class_starts[classes[run] + 1]):
            store(out.rows, shift + k, item(rows, k))
            store(out.y, shift + k, 1.0 - 2 * is_second)
            store(out.weights, shift + k, item(weights, k))
            store(cells, shift + k, slot * n + item(rows, k))
