"""A model of many targets: each target's own model, and the predictions of all from one pass's decision values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from gpusvm.model import outputs
from gpusvm.model.fitted import Certificate, Model, Target, class_pairs
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.sparse import stacked

TAG = (0, 1)  # the labels of a target that a row either has or lacks


def spans(model: Model) -> Iterator[tuple[Target, slice]]:
    """Yield each target with the range of its problems."""
    first = 0
    for target in model.targets:
        yield target, slice(first, first + target.n_problems)
        first += target.n_problems


def predictions(model: Model, decisions: Array, dtype: Any = None) -> Array:
    """Return a column for each target, of labels or of numbers."""
    if not model.formulation.classifies:
        return decisions
    if len(model.targets) == decisions.shape[1]:
        labels = np.array([target.labels for target in model.targets], dtype)
        return np.where(decisions > 0, labels[:, 1], labels[:, 0])
    columns = [
        np.array(target.labels, dtype)[outputs.winners(-decisions[:, span], len(target.labels))]
        for target, span in spans(model)
    ]
    return np.stack(columns, axis=1)


def probabilities(model: Model, decisions: Array) -> Array:
    """Return a column for each label of each target, one target after another."""
    losses = 1 - outputs.sigmoids(model, decisions)
    return np.hstack([outputs.coupled(losses[:, span], len(target.labels)) for target, span in spans(model)])


def as_one_vs_rest(model: Model, labels: Array) -> Model:
    """The model of one label for each row, from a model with a tag for each label, or for the second of two."""
    return replace(model, targets=(), labels=labels, one_vs_rest=True)


def of_one_target(model: Model, target: Target, span: slice) -> Model:
    """The model that a fit of this target alone gives, in LIBSVM's layout, which favours a pair's first class."""
    coef = model.coef[span]
    columns = np.flatnonzero(coef.any(axis=0))
    counts = np.array([len(columns)])
    coef = coef[:, columns]
    sign = 1
    if target.labels:
        sign = -1
        k = len(target.labels)
        first, second = class_pairs(k)
        pairs, vectors = np.nonzero(coef)
        is_second = coef[pairs, vectors] > 0
        classes = np.zeros(len(columns), np.int64)
        classes[vectors] = np.where(is_second, second[pairs], first[pairs])
        table = np.zeros((k - 1, len(columns)))
        table[np.where(is_second, first[pairs], second[pairs] - 1), vectors] = -coef[pairs, vectors]
        order = classes.argsort(kind="stable")
        columns = columns[order]
        coef = table[:, order]
        counts = np.bincount(classes, minlength=k)
    return replace(
        model,
        vectors=model.vectors[columns],
        coef=np.ascontiguousarray(coef),
        intercepts=sign * model.intercepts[span],
        n_support=counts,
        support=model.support[columns],
        labels=np.array(target.labels) if target.labels else None,
        one_vs_rest=False,
        targets=(),
        prob_a=None if model.prob_a is None else model.prob_a[span],
        prob_b=None if model.prob_b is None else -model.prob_b[span],
        certificate=model.certificate and Certificate(*(part[span] for part in model.certificate.arrays().values())),
        weights=None if model.weights is None else sign * model.weights[span],
    )


def joined(models: Sequence[Model], names: Sequence[str]) -> Model:
    """One model of many targets of classes, from a model of each on the same rows: the inverse of `of_one_target`."""
    targets = [
        Target(name, tuple(np.asarray(model.labels).tolist())) for name, model in zip(names, models, strict=True)
    ]
    support, firsts = np.unique(np.concatenate([model.support for model in models]), return_index=True)
    coef = np.zeros((sum(target.n_problems for target in targets), len(support)))
    first = 0
    for model in models:
        own = model.coefficients_by_output().tocoo()
        coef[first + own.row, support.searchsorted(model.support)[own.col]] = -own.data
        first += len(model.intercepts)

    def column(name: str, parts: Sequence[Any] = models) -> Array:
        return np.concatenate([getattr(part, name) for part in parts])

    one = models[0]
    certificates = [model.certificate for model in models]
    has_weights = any(model.weights is not None for model in models)
    return replace(
        one,
        vectors=stacked([model.vectors for model in models])[firsts],
        coef=coef,
        intercepts=-column("intercepts"),
        n_support=np.array([len(support)]),
        support=support,
        labels=None,
        targets=tuple(targets),
        prob_a=column("prob_a") if one.has_probabilities else None,
        prob_b=-column("prob_b") if one.has_probabilities else None,
        certificate=Certificate(*(column(field.name, certificates) for field in fields(Certificate))),
        weights=-stacked([model.linear_weights() for model in models]) if has_weights else None,
    )
