"""Whole fits and predictions beside the peers, at the same tolerance."""

import multiprocessing
import warnings
from functools import partial

import numpy as np
import pytest

import gpusvm
from benchmarks.contenders import medians
from gpusvm.diagnostics.datasets import CASES, COMPARED
from gpusvm.diagnostics.throughput import gemm_gflops, seconds_of

_CLEARLY_SLOWER = 1.5
_PATIENCE = {
    "cancer-linear": 30,
    "guide-linear": 30,
    "housing-poly": 60,
    "a9a-linear": 60,
    "fashion-60k": 120,
    "flights": 300,
    "kin40k": 120,
}


def _shape(data):
    return "{:,} × {:,}".format(*data.X.shape)


@pytest.mark.parametrize("name", [*COMPARED, "banking"])
def test_fit_and_predict(benchmark, record, load, peers, name):
    """Every peer runs once. Those that might be the fastest then take three turns with gpusvm.

    The floor is one pass of rows × support vectors.
    """
    (estimator, parameters), data = CASES[name], load(name)
    ours = getattr(gpusvm, estimator)(**parameters)
    benchmark.pedantic(ours.fit, (data.X, data.y), warmup_rounds=1, rounds=3)
    models, fits, predictions = {}, {}, {}
    for label, peer in peers.items():
        if peer.takes(data.X):
            model, rows = peer.make(estimator, **parameters), peer.convert(data.X_test)
            models[label], fits[label] = (model, rows), partial(model.fit, peer.convert(data.X), data.y)
            predictions[label] = partial(model.predict, rows)
    if not fits:
        pytest.skip("no peer is installed")

    def race(works, *own):
        first = {label: seconds_of(work) for label, work in works.items()}
        close = [label for label in works if first[label] < _CLEARLY_SLOWER * min(first.values())]
        times = medians([*own, *(works[label] for label in close)])
        return times[: len(own)], first | dict(zip(close, times[len(own) :], strict=True))

    caches = [getattr(gpusvm, estimator)(cache_size=size, **parameters) for size in (2000, 200)]
    (own, same_cache, small_cache, floor), theirs = race(
        fits, *(partial(model.fit, data.X, data.y) for model in (ours, *caches)), partial(ours.predict, data.X)
    )
    best = min(theirs, key=theirs.get)
    record(
        "Fit, seconds",
        {"case": name, "shape": _shape(data), "gpusvm": own, "floor": floor, **theirs, "ratio": theirs[best] / own},
    )
    record(
        "Fit with other caches, seconds",
        {"case": name, "2,000 MB": same_cache, "200 MB": small_cache, "faster peer": theirs[best]},
    )
    peer_scores = {label: model.score(rows, data.y_test) for label, (model, rows) in models.items()}
    scores = {
        "gpusvm": ours.score(data.X_test, data.y_test),
        "faster peer": peer_scores[best],
        "best peer": max(peer_scores.values()),
    }
    record("Scores", {"case": name, **scores, "support vectors": len(ours.support_)})

    (own,), theirs = race(predictions, partial(ours.predict, data.X_test))
    row = {"case": name, "gpusvm": own, "faster peer": min(theirs.values()), "ratio": min(theirs.values()) / own}
    if isinstance(data.X, np.ndarray) and data.X.shape[1] > 100:
        row["GEMM bound"] = 2 * data.X_test.size * len(ours.support_) / gemm_gflops() / 1e9
    record("Prediction, seconds", row)
    assert abs(scores["gpusvm"] - scores["best peer"]) < 0.01  # the faster one is not always right


def _fit_and_report(peer, name, data, pipe):
    warnings.simplefilter("ignore")
    model, X = peer.make(CASES[name][0], **CASES[name][1]), peer.convert(data.X)
    pipe.send(None)
    pipe.send(seconds_of(partial(model.fit, X, data.y)))
    pipe.send(model.score(peer.convert(data.X_test[:5000]), data.y_test[:5000]))


def within_patience(peer, name, data):
    """Seconds and score. In a process of its own, since a peer cannot be stopped otherwise."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_fit_and_report, args=(peer, name, data, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return (ours.recv(), ours.recv()) if ours.poll(_PATIENCE[name]) else (f"over {_PATIENCE[name]}", "")
    finally:
        process.kill()
        process.join()


@pytest.mark.parametrize("name", _PATIENCE)
def test_hard_and_large_fits(benchmark, record, load, peers, name):
    (estimator, parameters), data = CASES[name], load(name)
    ours = getattr(gpusvm, estimator)(**parameters)
    benchmark.pedantic(ours.fit, (data.X, data.y), warmup_rounds=1, rounds=3)
    row = {"case": name, "shape": _shape(data), "gpusvm": benchmark.stats["median"]}
    scores = {"gpusvm's score": ours.score(data.X_test[:5000], data.y_test[:5000])}
    for label, peer in peers.items():
        if peer.takes(data.X):
            row[label], scores[f"{label}'s score"] = within_patience(peer, name, data)
    record("Hard and large fits, seconds", row | scores)
    assert ours.converged_
