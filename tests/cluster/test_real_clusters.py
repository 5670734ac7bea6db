"""What clusters do to a fit: lazy frames, little memory, and workers that pause, come and go."""

import threading
import time

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpusvm
from gpusvm.cluster import sharded_matrix
from gpusvm.cluster.connection import connected, sharded
from gpusvm.cluster.shard import Placement
from gpusvm.cluster.sources import shuffles
from gpusvm.cluster.workers import Workers
from tests.support import blobs, true_violations

pytestmark = pytest.mark.xdist_group("cluster")
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "threads_per_worker": 1,
    "processes": False,
    "protocol": "tcp",
}


@pytest.fixture
def client():
    """Its workers are threads of this process, which start quickly."""
    with (
        LocalCluster(n_workers=2, memory_limit="1TB", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        yield own


def lazy_frame(n=1200):
    X, y = blobs(n, 3, spread=0.3)
    return dd.from_pandas(pd.DataFrame(X, columns=list("abc")).assign(y=y, w=1.0 + y, key=np.arange(n) % 97), 6), X, y


@pytest.mark.parametrize(
    "step", [lambda f: f.drop_duplicates(), lambda f: f.sort_values("key"), lambda f: f.set_index("key")]
)
def test_labels_and_weights_stay_with_their_rows_through_a_shuffle(client, step):
    frame, X, y = lazy_frame()
    with client.as_current(), dask.config.set(scheduler=client):
        frame = step(frame)
        model = gpusvm.distributed.fit(gpusvm.SVC(), frame[list("abc")], frame.y, sample_weight=frame.w, client=client)
    np.testing.assert_allclose(model.objective_, gpusvm.SVC().fit(X, y, 1.0 + y).objective_, rtol=1e-4)


@pytest.mark.parametrize("by_address", [False, True])
def test_searches_take_collections_an_address_and_a_pipeline(client, by_address):
    (frame, X, y), pipeline = lazy_frame(300), make_pipeline(StandardScaler(), gpusvm.SVC())
    grid, given = {"svc__gamma": [0.01, 0.1], "svc__C": [0.01, 1]}, client.scheduler.address if by_address else client
    expected = gpusvm.GridSearchCV(pipeline, grid).fit(X, y).cv_results_["mean_test_score"]
    for data in ((frame[list("abc")], frame.y), (da.from_array(X, (70, 2)), da.from_array(y, 100))):
        found = gpusvm.GridSearchCV(pipeline, grid, client=given).fit(*data).cv_results_["mean_test_score"]
        np.testing.assert_allclose(found, expected, atol=0.004)


def test_shards_are_even_after_a_filter_and_are_called_directly(client):
    frame = lazy_frame()[0].reset_index()
    with sharded(client, frame[(frame["index"] < 200) | (frame["index"] > 1197)][list("abc")], Placement()) as data:
        assert data.bounds.tolist() == [0, 101, 202] and data.workers._is_direct


def test_rows_that_cannot_fit_are_refused_by_naming_memory(client, monkeypatch):
    monkeypatch.setattr("gpusvm.cluster.workers.running_workers", lambda own: dict.fromkeys(own.nthreads(), 320 << 20))
    with pytest.raises(MemoryError, match="memory_limit is 320 MB"):
        gpusvm.distributed.fit(gpusvm.SVC(), da.zeros((100_000, 100)), np.arange(100_000) % 2, client=client)


def test_paused_workers_end_the_wait_at_max_time(client):
    client.run(lambda dask_worker: setattr(dask_worker.memory_manager, "memory_pause_fraction", 1e-9))
    while any(own["status"] == "running" for own in client.scheduler_info()["workers"].values()):
        time.sleep(0.05)
    with pytest.raises(RuntimeError, match="paused the workers"):
        Workers(client, max_time=0.5)


def test_a_worker_that_joins_gets_a_shard(client, monkeypatch):
    monkeypatch.setattr(sharded_matrix, "_BETWEEN_LOOKS", 0.01)
    (X, y), held = blobs(6000), []

    def grow(_):
        client.cluster.scale(3)
        client.wait_for_workers(3)
        held.append(sum(client.run(lambda dask_worker: len(dask_worker.state.actors) > 0).values()))

    model = gpusvm.distributed.fit(gpusvm.SVC(callback=grow), X, y, client=client)
    assert held[0] == 2 and held[-1] == 3 and true_violations(model, X, y) <= 2e-3


def test_an_adaptive_cluster_grows_from_nothing():
    with (
        LocalCluster(n_workers=0, memory_limit="1TB", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        assert gpusvm.distributed.fit(gpusvm.SVC(), *blobs(500), client=own).converged_


@pytest.mark.parametrize(
    "step",
    [lambda f: f, lambda f: f.sort_values("key"), lambda f: f.drop_duplicates(), lambda f: f[f.key < 1]],
    ids=["read", "sorted", "distinct", "filtered"],
)
def test_predictions_on_a_frame_whose_partitions_the_optimiser_joins(client, tmp_path, step):
    frame, X, y = lazy_frame()
    frame.assign(**dict.fromkeys("defghijk", 0.5)).to_parquet(tmp_path)
    model = gpusvm.SVC().fit(X, y)
    with dask.config.set(scheduler=client):
        rows = step(dd.read_parquet(tmp_path))[list("abc")]
        if shuffles(rows):
            with pytest.raises(ValueError, match="persist"):
                gpusvm.distributed.predict(model, rows)
            with pytest.raises(ValueError, match="persist"):
                gpusvm.distributed.fit(gpusvm.SVC(), rows, y, client=client)
            rows = rows.persist()
        found = gpusvm.distributed.predict(model, rows, method="decision_function").compute()
        expected = model.decision_function(rows.compute().to_numpy())
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=1e-4)


def test_predict_takes_and_refuses_what_fit_does():
    frame, X, y = lazy_frame(60)
    model = gpusvm.SVC().fit(X, y)
    for rows in X.tolist(), pd.DataFrame(X).astype("Float64"), sp.csr_array(X):
        assert gpusvm.distributed.predict(model, rows).compute(scheduler="sync").tolist() == model.predict(X).tolist()
    with pytest.raises(ValueError, match="two dimensions"):
        gpusvm.distributed.predict(model, frame.a)


def test_the_first_worker_is_waited_for_and_a_lost_one_is_not(monkeypatch):
    monkeypatch.setattr("gpusvm.cluster.workers.PATIENCE", 0.1)
    with (
        LocalCluster(n_workers=0, memory_limit="1TB", **LOOPBACK) as cluster,
        connected(cluster.scheduler_address) as own,
    ):
        threading.Timer(2, cluster.scale, [1]).start()
        with pytest.warns(UserWarning, match="no worker yet"):
            assert len(Workers(own, None).limits) == 1
        cluster.scale(0)
        while own.nthreads():
            time.sleep(0.05)
        with pytest.raises(RuntimeError, match="no worker is left"):
            Workers(own, None)


def test_a_host_program_is_not_started_as_a_worker(monkeypatch):
    monkeypatch.setattr("gpusvm.cluster.connection.get_executable", lambda: "uwsgi")
    with pytest.raises(RuntimeError, match="pass a client"):
        gpusvm.distributed.fit(gpusvm.SVC(), *blobs(30))


def test_the_client_prints_a_searchs_fits(client, capsys):
    gpusvm.GridSearchCV(gpusvm.SVC(), {"C": [1, 2]}, cv=2, verbose=2, client=client).fit(*blobs(60))
    assert capsys.readouterr().out.count("C=2; total time") == 2
