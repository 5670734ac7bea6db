"""What `probability=True` adds to a model of each form. The result is a LIBSVM model."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.model import Model, outputs
from gpusvm.model.targets import spans
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled, subroutine
from gpusvm.runtime.simd import claim
from gpusvm.runtime.threads import current_team, share_items
from gpusvm.solver.monitor import Monitor
from gpusvm.training.dual import Task
from gpusvm.training.folds import held_out_decisions, random_folds, solve_folds
from gpusvm.training.layout import class_weights, parts_of
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.solution import Dual
from gpusvm.training.targets import each_target

FOLDS = 5
_MARKS = 10
_CERTAIN = 40.0  # a sigmoid's offset for a pair in which one class has no weight
_LEAST_SLOPE = 1e-3  # keeps the order of the decision values, and moves a probability by less than a thousandth
_COUPLED_ENTRIES = 1 << 28  # rows × classes²: the sample's decision values then take a gigabyte
_CHEAP_ENTRIES = 1 << 16  # they take about a millisecond
_COUPLED_ROWS = 100, 2000  # with fewer the factor is noisy, and more do not change it
_COUPLED_SHARE = 1 / 8  # of the rows: the factor then takes less than a fifth of the time
_TILE_ENTRIES = 1 << 16  # they stay in the second cache
_LOG_FACTORS = -1, 2.5  # 1.2 to 3.4 were seen, at 10 to 77 classes
_LOG_FACTOR_SPREAD = 0.5  # of a normal prior, so that the noise of a few rows does not move the factor far from 1
_TRIALS = 5  # of the factor: the loss is smooth, and flat near its least


def calibrated(model: Model, gram: Gram, dual: Dual, settings: Settings, monitor: Monitor) -> Model:
    examples = dual.examples
    if model.formulation.is_unsupervised:
        return replace(model, density_marks=_density_marks(dual.member_decisions(examples.members)[0]))
    alone = list(each_target(examples)) if examples.targets else [examples]
    own_folds = np.stack([_fold_numbers(each, settings.seed) for each in alone])
    fold_of = own_folds.repeat([target.n_problems for target in examples.targets] or 1, axis=0)
    sample = _coupling_sample(examples, own_folds[0], settings.seed)
    decisions, sampled = _held_out(gram, dual, settings, monitor, fold_of, sample)
    if model.formulation.regresses:
        lines = zip(examples.y - decisions, np.atleast_2d(examples.weights), strict=True)
        return replace(model, prob_a=np.array([_laplace_scale(errors[weights > 0]) for errors, weights in lines]))
    sigmoids = _sigmoids(decisions, dual, settings)
    if len(sample):
        sigmoids *= _sharpening(sampled * sigmoids[:, 0] + sigmoids[:, 1], examples, sample)
    for (_, span), each, folds in zip(spans(model), alone, own_folds, strict=False):
        if len(sample := _coupling_sample(each, folds, settings.seed)):
            exponents = decisions[span][:, sample].T * sigmoids[span, 0] + sigmoids[span, 1]
            sigmoids[span] *= _sharpening(-exponents, each, sample)  # a target's pairs favour their second class
    return replace(model, prob_a=sigmoids[:, 0].copy(), prob_b=sigmoids[:, 1].copy())


def _fold_numbers(examples: Examples, seed: int) -> Array:
    """The fold that holds out each row, or −1 for a row without weight."""
    numbers = np.full(len(examples.y), -1, np.int8)
    for fold, rows in enumerate(random_folds(examples, examples.members, FOLDS, seed)):
        numbers[rows] = fold
    return numbers


def _held_out(
    gram: Gram, dual: Dual, settings: Settings, monitor: Monitor, fold_of: Array, sample: Array
) -> tuple[Array, Array]:
    """Return the table of the rows' held-out decision values in their own problems, and the sample's in all pairs."""
    examples = dual.examples
    decisions = np.zeros((len(dual.offsets) if settings.formulation.regresses else len(dual.beta), dual.beta.shape[1]))
    sampled = np.empty((len(sample), len(dual.offsets)))
    weights = (examples.weights * (fold_of != f).reshape(examples.weights.shape) for f in range(fold_of.max() + 1))
    tasks = (Task(replace(examples, weights=each), settings) for each in weights)
    for f, fold in enumerate(solve_folds(gram, tasks, monitor, examples.members)):
        # A fold that was cut off knows nothing of its held-out rows, and the model's values are better than that.
        fold = fold if monitor.stop is None else dual
        rows = np.flatnonzero((fold_of == f).any(axis=0))
        decisions[:, rows] = np.where(fold_of[:, rows] == f, fold.member_decisions(rows), decisions[:, rows])
        if (own := fold_of[0, sample] == f).any():
            sampled[own] = np.concatenate(list(held_out_decisions(gram, fold, sample[own], settings)))
    return decisions, sampled


def _sigmoids(decisions: Array, dual: Dual, settings: Settings) -> Array:
    """Each problem's a and b."""
    sigmoids = np.stack((np.zeros(len(dual.offsets)), -_CERTAIN * np.sign(dual.offsets)), axis=1)
    for part in parts_of(settings.form, dual.examples, dual.examples.members):
        f = decisions.take(part.cells)
        if part.order is not None:
            f[part.order] = f.copy()
        counted = np.flatnonzero(part.members.weights)
        runs = counted.searchsorted(part.members.runs)
        fitted = platt_sigmoids(f[counted], runs)
        # Where the folds show no skill, chance can turn the slope round. The classes' sizes are then all that is known.
        positives, negatives = np.diff(runs).reshape(-1, 2).T
        flat = np.stack((np.full(len(fitted), -_LEAST_SLOPE), np.log((negatives + 1) / (positives + 1))), axis=1)
        sigmoids[part.numbers] = np.where(fitted[:, :1] < 0, fitted, flat)
    return sigmoids


def platt_sigmoids(f: Array, runs: Array) -> Array:
    """a and b for each two runs of decision values: those of a problem's +1 rows, and those of its −1 rows."""
    fitted = np.empty((len(runs) // 2, 2))
    share_items(partial(fit_sigmoids, f, runs, fitted), len(fitted), 200.0 * len(f))
    return fitted


def _coupling_sample(examples: Examples, fold_of: Array, seed: int) -> Array:
    """The rows that `_sharpening` is fitted on. Two classes need none. A class of one row is unknown to its fold."""
    members = examples.members
    if examples.labels is None or len(examples.labels) == 2:
        return members[:0]
    known = members[np.bincount(examples.y[members])[examples.y[members]] > 1]
    shuffled = np.random.default_rng(seed).permutation(known)
    entries = len(examples.labels) ** 2
    wanted = max(int(len(known) * _COUPLED_SHARE), _CHEAP_ENTRIES // entries)
    count = min(np.clip(wanted, *_COUPLED_ROWS), _COUPLED_ENTRIES // entries)
    return shuffled[fold_of[shuffled].argsort(kind="stable")[:count]]  # from few folds


def _sharpening(exponents: Array, examples: Examples, rows: Array) -> float:
    """The factor on all pairs' af + b at which these rows' coupled probabilities have the least log loss.

    Coupling leaves a little probability on each of many classes, and so too little on the right one. As in Platt's
    method, the labels allow for one error that the rows did not show, which keeps the factor finite.
    """
    from scipy.optimize import minimize_scalar  # slow to import, and few fits need it

    live = class_weights(examples) > 0
    if live.sum() <= 2:
        return 1.0
    exponents = exponents.astype(np.float32)  # whose exp takes a third of the time
    doubt = 1 / (len(rows) + 2)
    wanted = np.where(examples.y[rows, None] == np.flatnonzero(live), 1 - doubt, doubt / (live.sum() - 1))
    step = max(1, _TILE_ENTRIES // exponents.shape[1])
    tiles = [slice(first, first + step) for first in range(0, len(rows), step)]
    shares = np.empty(wanted.shape)

    def couple(factor: float, tile: slice) -> None:
        shares[tile] = outputs.coupled(outputs.wins_at(factor * exponents[tile]), len(live), live)[:, live]

    def loss(log_factor: float) -> float:
        current_team().for_each(partial(couple, math.exp(log_factor)), tiles)
        return -(wanted * np.log(shares.clip(min=1e-12))).sum() + (log_factor / _LOG_FACTOR_SPREAD) ** 2 / 2

    return math.exp(minimize_scalar(loss, bounds=_LOG_FACTORS, options={"maxiter": _TRIALS}).x)


def _laplace_scale(residuals: Array) -> float:
    """The mean absolute residual, without those beyond five standard deviations of the Laplace law."""
    sizes = np.abs(residuals)
    return float(sizes[sizes <= 5 * math.sqrt(2) * sizes.mean()].mean())


def _density_marks(decisions: Array) -> Array:
    """Ten marks: the midpoints of five equal shares of the negative and of the other decision values."""
    ordered = np.sort(decisions)
    half = _MARKS // 2
    below = int(ordered.searchsorted(0))
    above = len(ordered) - below
    low = ordered[np.arange(half) * below // half] if below else np.zeros(half)
    high = ordered[below + np.maximum(np.arange(1, half + 1) * above // half - 1, 0)] if above else np.zeros(half)
    edges = np.concatenate((low, [0], high))
    return (edges[:-1] + edges[1:]) / 2


@subroutine
def _likelihood(f: Array, first: int, middle: int, stop: int, a: float, b: float) -> tuple[float, ...]:
    """Σ log(1 + e^z) − (1 − target)·z with z = af + b, its gradient and its Hessian in (a, b)."""
    loss = g_a = g_b = h_ab = 0.0
    h_aa = h_bb = 1e-12
    for k in range(first, stop):
        target = 1 - 1 / (middle - first + 2) if k < middle else 1 / (stop - middle + 2)
        z = a * f[k] + b
        e = math.exp(-abs(z))
        p = (e if z >= 0 else 1.0) / (1 + e)
        loss += math.log1p(e) + (target * z if z >= 0 else (target - 1) * z)
        g_a = g_a + f[k] * (target - p)
        g_b = g_b + target - p
        h_aa = h_aa + f[k] * f[k] * p * (1 - p)
        h_ab = h_ab + f[k] * p * (1 - p)
        h_bb = h_bb + p * (1 - p)
    return loss, g_a, g_b, h_aa, h_ab, h_bb


@compiled
def fit_sigmoids(f: Array, runs: Array, sigmoids: Array, queue: Array) -> None:
    """Platt's P(+1) = 1/(1 + exp(af + b)) for each two runs (+1 rows, −1 rows), by damped Newton steps."""
    while True:
        pair = claim(queue, 0)
        if pair >= queue[1]:
            return
        first = runs[2 * pair]
        middle = runs[2 * pair + 1]
        stop = runs[2 * pair + 2]
        a = 0.0
        b = math.log((stop - middle + 1) / (middle - first + 1))
        state = _likelihood(f, first, middle, stop, a, b)
        for _ in range(100):
            loss, g_a, g_b, h_aa, h_ab, h_bb = state
            determinant = h_aa * h_bb - h_ab * h_ab
            if (abs(g_a) < 1e-5 and abs(g_b) < 1e-5) or not determinant > 0:
                break
            d_a = (h_ab * g_b - h_bb * g_a) / determinant
            d_b = (h_ab * g_a - h_aa * g_b) / determinant
            step = 1.0
            while step > 1e-10:
                state = _likelihood(f, first, middle, stop, a + step * d_a, b + step * d_b)
                if state[0] < loss + 1e-4 * step * (g_a * d_a + g_b * d_b):
                    break
                step /= 2
            if step <= 1e-10:
                break
            a = a + step * d_a
            b = b + step * d_b
        sigmoids[pair, 0] = a
        sigmoids[pair, 1] = b
