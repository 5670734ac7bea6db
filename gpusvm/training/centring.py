"""The linear kernel on data with a large offset.

With x = c + z and Σβ = s constant, βᵀKβ = ‖Σβz‖² + 2s·Σβ(c·z) + s²‖c‖². So the problem on z, with s·(c·z) taken
off t, has the same solution and none of the cancellation; s is 0 in all forms but the one-class SVM. Then

    w = Σβz + s·c,      intercept = the intercept on z − c·w.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gpusvm.backends.interface import Gram
from gpusvm.data.matrix import SAMPLE_ROWS, Matrix
from gpusvm.model import Model
from gpusvm.runtime.arrays import Array, spread_sample
from gpusvm.runtime.sparse import used_columns
from gpusvm.solver.methods.factor import Factor
from gpusvm.solver.problems import Problems
from gpusvm.training.solution import Weights

_COLUMN_OFFSET = 4  # mean² over variance, from which a column is all but full even in sparse data
_WORTH_A_COPY = 32  # ‖c‖² over the total variance: it then costs five bits
_LOST_SHARE = 0.1  # of tol: what a sum over the support vectors may lose to rounding


def origin_of(data: Matrix) -> tuple[Array, Array] | None:
    """The columns that lie far from zero and their means, if that matters."""
    columns, sample = used_columns(data.take(spread_sample(data.shape[0], SAMPLE_ROWS)))
    if sp.issparse(sample):
        full = np.flatnonzero(2 * np.bincount(sample.indices, minlength=len(columns)) > sample.shape[0])
        total, columns, sample = (
            float(sample.power(2).sum()) / sample.shape[0],
            columns[full],
            sample[:, full].toarray(),
        )
        total -= float(np.square(sample).sum()) / len(sample)
    else:
        total = 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        means, variances = sample.mean(axis=0, dtype=np.float64), sample.var(axis=0, dtype=np.float64)
        far = means**2 > _COLUMN_OFFSET * variances
        worthwhile = _WORTH_A_COPY * (max(total, 0) + variances.sum()) < np.square(means[far]).sum() < math.inf
    return (columns[far], means[far]) if worthwhile else None


def along_origin(data: Matrix, memory: float) -> Array:
    """c·z for every row."""
    assert data.origin is not None
    factor = Factor.of_data(data, np.arange(data.shape[0]), memory)
    columns, values = data.origin
    known, c = np.isin(columns, factor.columns), np.zeros(factor.rank)
    c[factor.columns.searchsorted(columns[known])] = values[known]
    return factor.dot(c)


def balance(gram: Gram, problems: Problems, along: Array, total: float, tol: float) -> None:
    """On the caller's data, an error e in Σβ moves v by e·(c·z). Take e off the finest free variable."""
    magnitudes = gram.data.magnitudes(gram.kernel)
    for p in range(len(problems)):
        x, errors = problems.one(p), problems.only(p).errors
        reach = np.abs(along[x.rows])
        excess = math.fsum([*x.beta[x.beta != 0].tolist(), -total])
        free = np.flatnonzero(np.minimum(x.beta - x.lower, x.upper - x.beta) > 2 * abs(excess))
        if abs(excess) * reach.max() > 1e-3 * tol and len(free):
            finest = free[np.abs(x.beta[free]).argmin()]
            old = x.beta[finest]
            x.beta[finest] -= excess
            errors += abs(excess) * np.sqrt(magnitudes[x.rows] * magnitudes[x.rows[finest]])
            excess += x.beta[finest] - old
        errors += abs(excess) * reach


def on_callers_data(model: Model, data: Matrix, recovered: dict[int, Weights], total: float) -> Model:
    """From a linear model on the solver's data. It keeps its w if its vectors would not give that back."""
    source = data.uncentred or data
    largest = source.square_norms[model.support].max(initial=0)
    coarse = 2.0**-53 * largest * np.abs(model.coef).sum(axis=1).max() > _LOST_SHARE * model.tol
    weights = _with_recovered(model, recovered) if coarse or recovered else None
    if data.origin is None:
        return replace(model, weights=weights)
    columns, c = data.origin
    if weights is None:
        shifts = model.coefficients_by_output() @ (model.vectors[:, columns] @ c) + total * (c @ c)
    else:
        if total:
            pull = sp.csr_matrix((total * c, columns, [0, len(c)]), weights.shape)
            weights = weights + (pull if sp.issparse(weights) else pull.toarray())
        shifts = weights[:, columns] @ c
    vectors = source.take(model.support).astype(np.float64, copy=False)
    return replace(model, vectors=vectors, intercepts=model.intercepts - shifts, weights=weights)


def _with_recovered(model: Model, recovered: dict[int, Weights]) -> Array:
    weights = model.linear_weights()
    if not sp.issparse(weights):
        for output, (columns, values) in recovered.items():
            weights[output, columns] = values
        return weights
    lines = [weights[[output]] for output in range(weights.shape[0])]
    for output, (columns, values) in recovered.items():
        lines[output] = sp.csr_matrix((values, columns, [0, len(values)]), lines[output].shape)
    return sp.vstack(lines, format="csr")
