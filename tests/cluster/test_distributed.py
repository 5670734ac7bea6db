"""On real Dask worker processes, on loopback."""

import gc
import os
import signal
import time
from dataclasses import replace

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse as sp

import gpusvm
from gpusvm import thresholds
from gpusvm.backends.interface import WINNER, Request
from gpusvm.cli import main
from gpusvm.cluster import sharded_matrix, workers
from gpusvm.cluster.connection import local_client, sharded, worker_environments
from gpusvm.cluster.gradient import ShardedGradient
from gpusvm.cluster.shard import Placement
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.runtime.arrays import FLOAT64, starts_of
from tests.support import FORMS, ROOT, blobs, data_for, true_violations, values_of, write_libsvm

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def cluster():
    with local_client([{"PYTHONPATH": str(ROOT)}] * 2, 2) as client:
        yield client


def leftovers(dask_worker):
    return [*dask_worker.data, *dask_worker.state.actors]


def assert_nothing_stays(client):
    deadline = time.monotonic() + 20
    while any(client.run(leftovers, on_error="ignore").values()):
        assert time.monotonic() < deadline, client.run(leftovers)
        time.sleep(0.05)


@pytest.fixture
def client(cluster):
    """Every test also checks that nothing stays on the workers."""
    cluster.wait_for_workers(2, timeout=60)
    yield cluster
    assert_nothing_stays(cluster)


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_on_uneven_shards_one_of_a_single_class(client, form, sparse):
    X, y = data_for(form, 1500, d=12, density=0.25 if sparse else 1.0)
    order, weights = np.argsort(y), np.random.default_rng(0).uniform(0.5, 1.5, 1500)
    X, y, parameters = X[order], y[order], {"nu": 0.8} if form == "NuSVC" else {}
    rows = da.from_array(X, ((200, 1300), -1), asarray=False)
    model = gpusvm.distributed.fit(
        getattr(gpusvm, form)(**parameters), rows, da.from_array(y, 400), sample_weight=weights, client=client
    )
    alone = getattr(gpusvm, form)(**parameters).fit(X, y, weights)
    assert model.converged_.all() and true_violations(model, X, y, weights) <= 2e-3
    assert sp.issparse(model.support_vectors_) == sparse and model._gamma == pytest.approx(alone._gamma)
    np.testing.assert_allclose(model.objective_, alone.objective_, rtol=1e-4)


def test_the_client_sees_few_rows_and_a_round_does_not_grow_with_the_data(client, monkeypatch):
    X, y = blobs(40_000, 120, spread=0.3)
    fetched, fetch = set(), sharded_matrix.ShardedMatrix.fetch
    monkeypatch.setattr(
        sharded_matrix.ShardedMatrix,
        "fetch",
        lambda self, rows, **how: (fetched.update(rows.tolist()), fetch(self, rows, **how))[1],
    )
    data_of = ShardedGradient._data_of
    monkeypatch.setattr(
        ShardedGradient, "_data_of", lambda self, rows: (fetched.update(self._held.tolist()), data_of(self, rows))[1]
    )
    model = gpusvm.distributed.fit(gpusvm.SVC(), X, y, client=client)
    assert len(model.support_) < len(fetched) < len(X) / 4
    np.testing.assert_allclose(model.objective_, gpusvm.SVC().fit(X, y).objective_, rtol=1e-4)


@pytest.mark.parametrize("kernel", [KernelFunction("rbf", 0.01), KernelFunction("linear")], ids=["rbf", "linear"])
def test_the_merged_neighbours_are_the_nearest_of_all_shards(client, kernel):
    """The rows lie on a line at whole distances, and each point is in both shards, so there are many ties."""
    rng = np.random.default_rng(0)
    X = np.c_[np.tile(np.arange(1.0, 41), 2), np.full(80, 20)]
    K = np.exp(-0.01 * np.square(X[:, None] - X).sum(axis=2)) if kernel.kind.of_distance else X @ X.T
    # The problems lie in both shards, in both, in the second only, and in both again.
    runs = [rng.integers(80, size=300), rng.integers(80, size=50), rng.integers(40, 80, 60), rng.integers(80, size=20)]
    sizes = np.array([48, 0, 16, 32])
    seeds = np.array([79, -1, 0, 40])
    rows = np.concatenate(runs)
    starts = starts_of(np.array([len(run) for run in runs]))
    v = rng.integers(-9, 9, len(rows)).astype(float)
    rises, falls = rng.random((2, len(rows))) < 0.7
    request = Request.of(1, sizes, 3 * (sizes > 0), seed=seeds)
    with sharded(client, X, Placement()) as data:
        gradient = ShardedGradient(data, kernel, FLOAT64)
        gradient.reset(rows, starts, v, np.zeros(len(rows)), (rises + 2 * falls).astype(np.uint8))
        found = gradient.working_sets(request)().members
    for p in 0, 2, 3:
        own = np.arange(*starts[p : p + 2])
        positions, values, keys = (
            part[request.plans["first"][p] :][: found.findings["size"][p]] for part in found[1:4]
        )
        winners = positions[keys >= WINNER]
        extremes = [[v[some[rises[some]]].max(), -v[some[falls[some]]].min()] for some in (own, winners)]
        assert extremes == [found.findings["extremes"][p, :2].tolist()] * 2
        eligible = np.setdiff1d(own[np.where(v > 0, rises, falls)[own]], winners)
        nearness = (K[seeds[p]] / np.sqrt(K.diagonal()))[rows[eligible]]
        nearest = eligible[np.argsort(-nearness, kind="stable")[: sizes[p] - len(winners)]]
        assert positions.tolist() == sorted([*winners, *nearest]) and (values == v[positions]).all()


def test_rounds_with_neighbours_reach_the_optimum(client, monkeypatch):
    small_sets = replace(thresholds.CLUSTER, least_working_set=128, working_set=128, largest_working_set=128)
    monkeypatch.setattr(thresholds, "CLUSTER", small_sets)
    neighbours = []
    working_sets = ShardedGradient.working_sets

    def counted(self, request):
        neighbours.append(request.plans["seed"].max() >= 0 and len(request.busy))
        return working_sets(self, request)

    monkeypatch.setattr(ShardedGradient, "working_sets", counted)
    X, y = data_for("SVR", 500)
    model = gpusvm.distributed.fit(gpusvm.SVR(gamma=1), X, y, client=client)
    assert any(neighbours) and model.converged_.all() and true_violations(model, X, y) <= 2e-3


def test_class_pairs_spread_whole_and_frames_predict(client, monkeypatch):
    X, y = blobs(900, k=4)
    frame = pd.DataFrame(X, columns=list("abcde"))
    lazy = dd.from_pandas(frame, npartitions=5)
    monkeypatch.setattr("gpusvm.cluster.backend.ShardedGram.blocks", None)
    monkeypatch.setattr("gpusvm.cluster.backend.ShardedGram.gradient", None)
    options = {"probability": True, "random_state": 0, "tol": 1e-6}
    model, alone = (
        gpusvm.distributed.fit(gpusvm.SVC(**options), lazy, y, client=client),
        gpusvm.SVC(**options).fit(frame, y),
    )
    np.testing.assert_allclose(model.predict_proba(frame), alone.predict_proba(frame), atol=1e-3)
    assert (client.compute(gpusvm.distributed.predict(model, lazy), sync=True) == alone.predict(frame)).all()
    decisions = gpusvm.distributed.predict(model, da.from_array(X, (250, 2)), method="decision_function")
    np.testing.assert_allclose(client.compute(decisions, sync=True), values_of(alone, frame), atol=1e-3)


def test_long_waits_leave_nothing_for_the_garbage_collector(client, monkeypatch):
    X, y = blobs(900, k=4)
    monkeypatch.setattr(workers, "POLL", 1e-4)
    gc.disable()
    try:
        gpusvm.distributed.fit(gpusvm.SVC(), da.from_array(X, (250, 5)), da.from_array(y, 400), client=client)
        gpusvm.GridSearchCV(gpusvm.SVC(), {"gamma": [0.01, 0.3]}, client=client).fit(X, y)
        assert_nothing_stays(client)
    finally:
        gc.enable()


class SlowToSend:
    def __reduce__(self):
        time.sleep(2 * workers.POLL)
        return int, (7,)


def test_a_result_may_travel_for_longer_than_a_spell_of_waiting(client):
    assert workers.Workers(client, None).results([client.submit(SlowToSend)]) == [7]


def test_searches_and_commands_spread(client, tmp_path, monkeypatch, capfd):
    (X, y), grid = blobs(200), {"C": [1, 9], "gamma": [0.01, 0.3]}
    spread, alone = (
        gpusvm.GridSearchCV(gpusvm.SVC(tol=1e-6), grid, client=where).fit(X, y) for where in (client, None)
    )
    assert (spread.cv_results_["mean_test_score"] == alone.cv_results_["mean_test_score"]).all()
    monkeypatch.chdir(tmp_path)
    write_libsvm("data", X, y)
    for line in ("train data", "train -v 4 data", "grid -log2c 0,2,2 -log2g -3,-1,2 -png null -q data"):
        outputs = []
        for extra in ([], ["--scheduler", client.scheduler.address]):
            assert main([*line.split(), "-e", "1e-6", *extra]) == 0
            outputs.append(capfd.readouterr().out.splitlines()[-1])
        assert outputs[0] == outputs[1]


def test_failures_and_interrupts_leave_nothing(client):
    X, y = blobs(3000)

    def interrupt(progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gpusvm.distributed.fit(gpusvm.SVC(callback=interrupt), X, y, client=client)
    X[2500, 3] = np.nan
    with pytest.raises(ValueError, match="NaN at row 2500, column 3"):
        gpusvm.distributed.fit(gpusvm.SVC(), da.from_array(X, (1000, 5)), y, client=client)


def killer(client, count):
    """A callback that kills this many of the test's own workers after the third round."""
    # The oldest go first: a nanny whose new worker dies as it starts gives up.
    victims = sorted(client.run(os.getpid).values(), key=lambda pid: psutil.Process(pid).create_time())[:count]
    calls = []

    def kill(progress):
        calls.append(progress)
        for pid in victims if len(calls) == 3 else ():
            os.kill(pid, signal.SIGKILL)

    return kill, calls


@pytest.mark.parametrize(
    ("lazy", "k"), [(True, 2), (False, 2), (False, 6)], ids=["dask array", "in memory", "class pairs"]
)
def test_a_killed_worker_costs_time_and_not_the_fit(client, lazy, k):
    (X, y), (kill, calls) = blobs(4000, k=k), killer(client, 1)
    model = gpusvm.distributed.fit(
        gpusvm.SVC(callback=kill), da.from_array(X, (1000, 5)) if lazy else X, y, client=client
    )
    assert len(calls) > 3 and model.converged_.all() and (true_violations(model, X, y) <= 2e-3).all()


def test_with_no_worker_left_the_checkpoint_is_kept(tmp_path, monkeypatch):
    X, y = blobs(4000)
    monkeypatch.setattr(workers, "PATIENCE", 1)
    with local_client([{}], 1) as client:
        listeners = [
            c
            for p in (psutil.Process(), *psutil.Process().children(True))
            for c in p.net_connections()
            if c.status == "LISTEN"
        ]
        assert listeners and {c.laddr.ip for c in listeners} == {"127.0.0.1"}

        def retire(progress):
            if progress.n_iter > 1000:
                client.cluster.scale(0)
                while client.nthreads():
                    time.sleep(0.05)

        with pytest.raises(RuntimeError, match="no worker is left"):
            gpusvm.distributed.fit(gpusvm.SVC(callback=retire, checkpoint=tmp_path / "state"), X, y, client=client)
    resumed = gpusvm.SVC(checkpoint=tmp_path / "state").fit(X, y)
    assert resumed.n_iter_ < gpusvm.SVC().fit(X, y).n_iter_ and true_violations(resumed, X, y) <= 2e-3


def test_without_a_client_a_cluster_is_started():
    X, y = blobs(900)
    assert true_violations(gpusvm.distributed.fit(gpusvm.SVC(n_jobs=1), X, y), X, y) <= 2e-3


def test_each_gpu_gets_a_worker(emulator, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert worker_environments("cuda", 8) == [{"CUDA_VISIBLE_DEVICES": "3"}, {"CUDA_VISIBLE_DEVICES": "5"}]


def test_workers_on_the_cuda_backend(cuda_in_children):
    def kernels_loaded():
        from gpusvm.backends.cuda.launch import raw_kernel

        return raw_kernel.cache_info().currsize

    X, y = blobs(900)
    with local_client([{}] * 2, 2) as client:
        model = gpusvm.distributed.fit(gpusvm.SVC(device="cuda"), X, y, client=client)
        assert min(client.run(kernels_loaded).values()) > 1  # one is loaded to see that CUDA works
        assert true_violations(model, X, y) <= 2e-3


def test_a_local_cluster_leaves_this_process_all_its_threads(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    before = dict(os.environ)
    with local_client([{}], 1) as client:
        assert os.environ == before and list(client.run(os.getenv, "OMP_NUM_THREADS").values()) == ["1"]
    assert os.environ == before


@pytest.mark.parametrize(("kernel", "density"), [("minmax", 0.2), ("laplacian", 1.0)])
def test_further_kernel_functions_on_shards(client, kernel, density):
    X, y = blobs(900, 20, density=density)
    with pytest.raises(ValueError, match=r"chi2 kernel needs X ≥ 0, but X holds -\S+ at row"):
        gpusvm.distributed.fit(gpusvm.SVC(kernel="chi2"), X, y, client=client)
    model = gpusvm.distributed.fit(gpusvm.SVC(kernel=kernel), abs(X), y, client=client)
    assert model.converged_ and true_violations(model, abs(X), y) <= model.kkt_violation_
