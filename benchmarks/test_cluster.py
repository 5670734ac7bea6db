"""One binary problem on one and on two one-thread workers, and what a round costs on the wire."""

import pickle
import time
from functools import partial

import numpy as np
import pytest

import gpusvm
from benchmarks.contenders import seconds
from benchmarks.datasets import generated

pytest.importorskip("distributed")
from gpusvm.cluster.connection import local_client, sharded
from gpusvm.cluster.shard import Placement
from gpusvm.cluster.sharded_matrix import ShardedMatrix


def measured_rounds(client, X, y, monkeypatch):
    """Medians over the first rounds: seconds, seconds spent waiting for workers, and bytes for each worker."""
    totals, marks, call = np.zeros(3), [], ShardedMatrix.call

    def counted(self, method, arguments):
        began = time.perf_counter()
        results = call(self, method, arguments)
        totals[1] += time.perf_counter() - began
        counting = time.perf_counter()
        totals[2] += sum(len(pickle.dumps(part)) for part in (*arguments, *results)) / len(arguments)
        totals[0] -= time.perf_counter() - counting
        return results

    def mark(progress):
        marks.append(totals + np.array((time.perf_counter(), 0, 0)))
        return len(marks) > 40

    with monkeypatch.context() as patch, pytest.warns(match="callback"):
        patch.setattr(ShardedMatrix, "call", counted)
        gpusvm.distributed.fit(gpusvm.SVC(C=100, callback=mark, shrinking=False), X, y, client=client)
    return np.median(np.diff(marks, axis=0), axis=0)


def test_two_workers(benchmark, record, monkeypatch):
    (X, y), times = generated(300_000), {}
    for count in (1, 2):
        with local_client([{}] * count, count) as client:
            gpusvm.distributed.fit(gpusvm.SVC(), X[:3000], y[:3000], client=client)
            fit = partial(gpusvm.distributed.fit, gpusvm.SVC(C=3), X, y, client=client)
            times[count] = benchmark.pedantic(seconds, (fit,)) if count == 2 else seconds(fit)
            for n in (21_000, 300_000) if count == 2 else ():
                whole, waiting, traffic = measured_rounds(client, X[:n], y[:n], monkeypatch)
                row = {"rows": n, "ms a round": 1e3 * whole, "of which on the client": 1e3 * (whole - waiting)}
                record("A round on two workers", row | {"kB for each worker": traffic / 1e3})
            if count == 2:
                with sharded(client, X[:100], Placement()) as data:
                    trips = [seconds(partial(data.call, "take", [(np.arange(1),)] * 2)) for _ in range(200)]
    row = {"one worker": times[1], "two workers": times[2], "ratio": times[1] / times[2]}
    record("300,000 × 20 on Dask, seconds", row | {"ms an empty trip": 1e3 * float(np.median(trips))})
