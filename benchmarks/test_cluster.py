"""One binary problem on two one-thread workers, and what a round costs on the wire."""

import pickle
import time
from functools import partial

import numpy as np
import pytest
from sklearn.base import clone

import gpusvm
from gpusvm.diagnostics.cases import curved_classes
from gpusvm.diagnostics.datasets import CASES
from gpusvm.diagnostics.throughput import seconds_of

pytest.importorskip("distributed")
from gpusvm.cluster.connection import local_client, sharded
from gpusvm.cluster.shard import Placement
from gpusvm.cluster.sharded_matrix import ShardedMatrix


def measured_rounds(client, X, y, monkeypatch):
    """Medians over the first rounds: seconds, seconds spent waiting for workers, bytes for each worker, and trips."""
    totals, marks, call = np.zeros(4), [], ShardedMatrix.call

    def counted(self, method, arguments):
        began = time.perf_counter()
        results = call(self, method, arguments)
        totals[1] += time.perf_counter() - began
        counting = time.perf_counter()
        totals[2] += sum(len(pickle.dumps(part)) for part in (*arguments, *results)) / len(arguments)
        totals[0] -= time.perf_counter() - counting
        totals[3] += 1
        return results

    def mark(progress):
        marks.append(totals + np.array((time.perf_counter(), 0, 0, 0)))
        return len(marks) > 40

    with monkeypatch.context() as patch, pytest.warns(match="callback"):
        patch.setattr(ShardedMatrix, "call", counted)
        gpusvm.distributed.fit(gpusvm.SVC(C=100, callback=mark, shrinking=False), X, y, client=client)
    return np.median(np.diff(marks, axis=0), axis=0)


def test_two_workers_against_two_threads(benchmark, record, load):
    (X, y, *_), model = load("flights"), gpusvm.SVC(**CASES["flights"][1])
    local = partial(clone(model).set_params(n_jobs=2).fit, X, y)
    benchmark.pedantic(clone(model).fit, (X[:40_000], y[:40_000]))

    def on_a_cluster():
        """It lives for one turn, since even an idle one slows the local fit."""
        with local_client([{}] * 2, 2) as client:
            gpusvm.distributed.fit(model, X[:40_000], y[:40_000], client=client)
            return seconds_of(partial(gpusvm.distributed.fit, model, X, y, client=client))

    alone, spread = np.median([(seconds_of(local), on_a_cluster()) for _ in range(3)], axis=0)
    record("flights on Dask, seconds", {"two local threads": alone, "two workers": spread, "ratio": spread / alone})


def test_the_cost_of_a_round(benchmark, record, monkeypatch):
    X, y = curved_classes(300_000)
    with local_client([{}] * 2, 2) as client:
        benchmark.pedantic(partial(gpusvm.distributed.fit, gpusvm.SVC(), X[:3000], y[:3000], client=client))
        with sharded(client, X[:100], Placement()) as data:
            trip = float(
                np.median([seconds_of(partial(data.call, "take", [(np.arange(1), True)] * 2)) for _ in range(200)])
            )
        for n in (21_000, 300_000):
            whole, waiting, traffic, trips = measured_rounds(client, X[:n], y[:n], monkeypatch)
            row = {"rows": n, "ms a round": 1e3 * whole, "of which on the client": 1e3 * (whole - waiting)}
            row |= {"kB for each worker": traffic / 1e3, "trips": trips, "ms an empty trip": 1e3 * trip}
            record("A round on two workers", row)
