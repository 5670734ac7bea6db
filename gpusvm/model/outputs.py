"""From decision values to votes, scores and probabilities."""

from __future__ import annotations

import numpy as np

from gpusvm.model.fitted import Model, class_pairs
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled, inlined
from gpusvm.runtime.simd import item, store

_LEAST_PROBABILITY = 1e-7


def _tally(decisions: Array, k: int, ties_to_first: bool) -> tuple[Array, Array]:
    """[row, class]: the pairs' votes, and the sum of their decision values in the class's favour."""
    votes, confidence = np.zeros((2, k, len(decisions)))
    _add_pairs(np.ascontiguousarray(decisions.T, np.float64), ties_to_first, votes, confidence)
    return votes.T, confidence.T


@compiled
def _add_pairs(by_pair: Array, ties_to_first: bool, votes: Array, confidence: Array) -> None:
    """One row gets a loop of its own, since starting a vectorised loop for each pair costs more than its work."""
    if by_pair.shape[1] == 1:
        _add_rows(by_pair, 1, ties_to_first, votes, confidence)
    else:
        _add_rows(by_pair, by_pair.shape[1], ties_to_first, votes, confidence)


@inlined
def _add_rows(by_pair: Array, n_rows: int, ties_to_first: bool, votes: Array, confidence: Array) -> None:
    first = 0
    second = 1
    for pair in range(len(by_pair)):
        for row in range(n_rows):
            value = by_pair[pair, row]
            won = (value > 0) | (ties_to_first & (value == 0))
            votes[first, row] += won
            votes[second, row] += 1 - won
            confidence[first, row] += value
            confidence[second, row] -= value
        first, second = (first, second + 1) if second + 1 < len(votes) else (first + 1, first + 2)


def winners(decisions: Array, k: int, precedence: Array | None = None) -> Array:
    """Each row's class by the pairs' votes. A tie goes to the class that is first in `precedence`."""
    if k == 2 and precedence is None:
        return (decisions[:, 0] <= 0).astype(np.int64)
    votes = _tally(decisions, k, False)[0]
    return votes.argmax(axis=1) if precedence is None else precedence[votes[:, precedence].argmax(axis=1)]


def class_scores(decisions: Array, k: int) -> Array:
    """scikit-learn's 'ovr' shape: the votes, plus the summed decision values squashed into (−⅓, ⅓)."""
    votes, confidence = _tally(decisions, k, True)
    return votes + confidence / (3 * (np.abs(confidence) + 1))


def predictions(model: Model, decisions: Array, precedence: Array | None = None) -> Array:
    if model.labels is None:
        return np.where(decisions[:, 0] > 0, 1, -1) if model.formulation.is_unsupervised else decisions[:, 0]
    if not model.one_vs_rest:
        return model.labels[winners(decisions, len(model.labels), precedence)]
    return model.labels[decisions.argmax(axis=1) if decisions.shape[1] > 1 else (decisions[:, 0] > 0).astype(int)]


def probabilities(model: Model, decisions: Array) -> Array:
    """Columns follow the model's labels. For one class they are inlier and outlier."""
    if model.density_marks is not None:
        passed = model.density_marks.searchsorted(decisions[:, 0], "right") / len(model.density_marks)
        inlier = passed.clip(0.001, 0.999)
        return np.stack((inlier, 1 - inlier), axis=1)
    assert model.labels is not None
    wins = sigmoids(model, decisions)
    if model.one_vs_rest:
        return coupled(1 - wins, 2) if wins.shape[1] == 1 else wins / wins.sum(axis=1, keepdims=True)
    # A class that had no weight has no support vectors, and gets no probability.
    return coupled(wins, len(model.labels), model.n_support > 0 if model.n_support.any() else None)


def sigmoids(model: Model, decisions: Array) -> Array:
    """For each binary problem, the probability of the class that a positive decision value stands for."""
    return wins_at(decisions * model.prob_a + model.prob_b)


def wins_at(exponents: Array) -> Array:
    """Platt's 1/(1 + exp(af + b)), written over the exponents."""
    with np.errstate(over="ignore"):
        wins = np.exp(exponents, out=exponents)
    wins += 1
    return np.reciprocal(wins, out=wins).clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY, out=wins)


def coupled(wins: Array, k: int, live: Array | None = None) -> Array:
    """The probabilities of k classes, from those of the first class of each pair. Only the `live` classes get any."""
    return np.concatenate((wins, 1 - wins), axis=1) if k == 2 else coupled_by_iteration(wins, k, live)


def coupled_by_iteration(wins: Array, k: int, live: Array | None = None) -> Array:
    """scikit-learn iterates even for two classes, and stops up to 0.005 short of their sigmoid."""
    live = np.ones(k, bool) if live is None else live
    first, second = class_pairs(k)
    count = int(live.sum())
    shares = np.full((len(wins), count), 1 / count)
    result = np.zeros((len(wins), k))
    wins = np.ascontiguousarray(wins if live.all() else wins[:, live[first] & live[second]], np.float64)
    _couple(wins, *class_pairs(count), shares, np.empty((count, count)), np.empty(count))
    result[:, live] = shares
    return result


@compiled
def _couple(wins: Array, first: Array, second: Array, shares: Array, q: Array, qp: Array) -> None:
    """Wu, Lin and Weng's second method: min Σ (rⱼᵢpᵢ − rᵢⱼpⱼ)² = min pᵀQp over Σp = 1.

    At the minimum (Qp)ᵢ = pᵀQp for all i. Solve that equation for one pᵢ at a time and renormalise,
    until it holds to LIBSVM's 0.005/k.
    """
    k = len(qp)
    for row in range(len(wins)):
        p = shares[row]
        for pair in range(len(first)):
            r = item(wins, row * len(first) + pair)
            store(q, item(first, pair) * k + item(second, pair), r * (r - 1))
            store(q, item(second, pair) * k + item(first, pair), r * (r - 1))
        qp[:] = 0.0
        pair = 0
        for i in range(k):  # the diagonal gathers in qp
            own = qp[i]
            for j in range(i + 1, k):
                r = item(wins, row * len(first) + pair + j - i - 1)
                own += (1 - r) * (1 - r)
                store(qp, j, item(qp, j) + r * r)
            q[i, i] = own
            pair += k - i - 1
        qp[:] = 0.0
        for i in range(k):
            _add_row(q, i, p[i], qp)
        for _ in range(max(100, k)):
            pqp = worst = 0.0
            for i in range(k):
                pqp += p[i] * qp[i]
            for i in range(k):
                worst = max(worst, abs(qp[i] - pqp))
            if worst < 0.005 / k:
                break
            total = 1.0  # the equation is homogeneous, so one division after the pass renormalises
            for i in range(k):
                change = (pqp / total - qp[i]) / q[i, i]
                p[i] += change
                pqp += change * (2 * qp[i] + change * q[i, i])
                total += change
                _add_row(q, i, change, qp)
            for i in range(k):
                p[i] /= total
                qp[i] /= total


@inlined
def _add_row(q: Array, i: int, factor: float, sums: Array) -> None:
    for j in range(len(sums)):
        store(sums, j, item(sums, j) + factor * item(q, i * len(sums) + j))
