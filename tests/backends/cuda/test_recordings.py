"""Rounds that are recorded once, the cache that grows under them, and the memory that they reuse."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import gpusvm
from gpusvm import thresholds
from gpusvm.backends import select
from gpusvm.backends.interface import Request
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime.arrays import FLOAT32, INT64, one_run
from tests.backends.test_interface import close
from tests.emulator.machine import EARLY, LATE, machine
from tests.support import blobs, data_for, dense, kernel_matrix, true_violations

GAMMA = 0.05


@pytest.fixture
def small_rounds(cuda, monkeypatch):
    sizes = {"least_working_set": 32, "working_set": 32, "largest_working_set": 48, "single_block": 0, "lone_block": 0}
    monkeypatch.setattr(thresholds, "GPU", replace(thresholds.GPU, **sizes))
    monkeypatch.setattr("gpusvm.solver.working_set._LEAST_MEMBERS", 16)
    monkeypatch.setattr(thresholds, "GPU_MANY_FEATURES", 12)


@pytest.mark.parametrize(
    ("form", "k", "d", "density", "overlaps_from"),
    [("SVC", 2, 5, 1, 0), ("SVR", 2, 12, 1, 0), ("NuSVC", 3, 12, 1, 1), ("SVC", 3, 5, 1, 1), ("SVC", 2, 400, 0.02, 0)],
)
def test_a_recorded_fit_has_the_bits_of_one_that_is_not(small_rounds, monkeypatch, form, k, d, density, overlaps_from):
    from gpusvm.backends.cuda import engine, graph

    monkeypatch.setattr(
        thresholds, "GPU", replace(thresholds.GPU, overlaps_from=float(overlaps_from), overlaps_from_update=0)
    )
    X, y = data_for(form, 150, k, d=d, density=density)
    starts = []
    start = graph.Graph.start
    monkeypatch.setattr(graph.Graph, "start", lambda *arguments: starts.append(start(*arguments)))
    recorded = getattr(gpusvm, form)(device="cuda", precision="float32").fit(X, y)
    assert len(starts) > 4 and true_violations(recorded, X, y).max() <= 2e-3
    monkeypatch.setattr(engine.CudaEngine, "recording", lambda *_: None)
    direct = getattr(gpusvm, form)(device="cuda", precision="float32").fit(X, y)
    assert (dense(direct.dual_coef_) == dense(recorded.dual_coef_)).all() and np.array_equal(
        direct.n_iter_, recorded.n_iter_
    )


@pytest.mark.parametrize("timing", [LATE, EARLY])
@pytest.mark.parametrize("budget", [2 << 20, 1_100_000], ids=["its rows come along", "no room for both"])
def test_the_cache_grows_under_recorded_updates(small_rounds, memory, monkeypatch, budget, timing):
    """Each update has some sources of the last one. The fifth is too large for the recording, and so is a request."""
    monkeypatch.setattr("gpusvm.backends.local.row_cache._FIRST_SLAB_BYTES", 1)
    machine.timing = timing
    n = 512
    X = blobs(n, 12)[0]
    K = kernel_matrix(X, X, "rbf", GAMMA)
    rng = np.random.default_rng(0)
    v = np.zeros(n)
    with (
        closing(select("cuda").open(HostMatrix(X), budget)) as workspace,
        closing(workspace.gram(KernelFunction("rbf", GAMMA)).gradient(FLOAT32)) as gradient,
    ):
        gradient.reset(np.arange(n), one_run(n), v, v, np.full(n, 3, np.uint8))
        slabs = set()
        for turn in range(9):
            members = gradient.working_sets(Request.of(1, [80 if turn == 6 else 16], [4]))().members
            chosen = members.positions[: members.findings[0]["size"]]
            assert len(chosen) >= 16 and np.abs(members.v[: len(chosen)] - v[chosen]).max() < 1e-4
            sources = np.arange(30 * turn, 30 * turn + (60 if turn == 4 else 40))
            coef = rng.standard_normal((len(sources), 2))
            gradient.update(sources << 8 | 3, sources, one_run(len(sources)), coef)
            v = v - K[:, sources] @ coef[:, 0]
            slabs.add(gradient._sums.segments.slab.nbytes)
        close(gradient.read()[0], v, FLOAT32, 8)
    assert len(slabs) > 1 and max(slabs) <= budget


def test_a_recording_refuses_a_table_that_it_would_not_send(cuda):
    from gpusvm.backends.cuda.device import Device
    from gpusvm.backends.cuda.recording import CudaRecording

    device = Device(0)
    flags = device.upload(np.zeros(4), np.uint8, "flags")
    recording = CudaRecording(device, [(3, INT64), (2, INT64)])
    changes = recording.arrays[1]
    with pytest.raises(ValueError, match="outside its command block"):
        recording.record(lambda: device.launch("set_flags", FLOAT32, (1,), 256, changes.copy(), 2, flags))
    recording.record(lambda: device.launch("set_flags", FLOAT32, (1,), 256, changes, 2, flags))
    device.launch("set_flags", FLOAT32, (1,), 256, np.arange(4) << 8 | 9, 4, flags)  # it must come first
    for position in range(4):
        changes[:] = -1, position << 8 | position + 1
        recording.run()
    changes[:] = 0
    assert device.fetch(flags).tolist() == [1, 2, 3, 4]


def test_a_fit_takes_little_more_memory_than_it_uses(memory):
    """On a card of 80 GB the cache may take 40, and all its rows would be 1.6 GB."""
    machine.capacity = memory.capacity = 80 << 30
    X, y = blobs(20_000, 600, spread=0.1)
    machine.twins = dict.fromkeys(("dense_rows", "sum_rows", "gather_dense"), lambda *_: None)
    with closing(select("cuda").open(HostMatrix(X), None)) as workspace:
        gradient = workspace.gram(KernelFunction("rbf", GAMMA)).gradient(FLOAT32)
        before = memory.used
        gradient.reset(np.arange(len(y)), one_run(len(y)), y * 1.0, y * 1.0, np.zeros(len(y), np.uint8))
        assert 256 << 20 < memory.used < 1 << 30
        sizes = []
        memory.before_allocation = sizes.append
        gradient.reset(np.arange(len(y)), one_run(len(y)), y * 1.0, y * 1.0, np.zeros(len(y), np.uint8))
        assert before and not sizes, "a new active set must reuse the blocks of the old one"


def test_data_that_fills_three_quarters_of_the_card_crosses_the_bus_once(emulator):
    X, y = blobs(6000, 512, 3, spread=0.2)
    X = X.astype(FLOAT32)
    emulator.twins = pytest.importorskip("benchmarks.rbf_twins").TWINS
    model = gpusvm.SVC(device="cuda", max_device_memory=X.nbytes / 0.75 / 2**20).fit(X, y)
    assert model.converged_.all() and true_violations(model, X, y).max() <= 2e-3
    assert X.nbytes < emulator.counts["bytes to device"] < 1.5 * X.nbytes  # commands cross too


def test_an_answer_does_not_keep_a_closed_gradient_alive(small_rounds, memory):
    X, y = blobs(128, 12)
    with closing(select("cuda").open(HostMatrix(X), 0)) as workspace:
        gradient = workspace.gram(KernelFunction("rbf", GAMMA)).gradient(FLOAT32)
        gradient.reset(np.arange(128), one_run(128), y * 1.0, y * 1.0, np.full(128, 3, np.uint8))
        answer = gradient.working_sets(Request.of(1, [16], [4]))
        assert answer().members.findings[0]["size"] == 16
        gradient.close()
    assert memory.used < 2048  # the engine's centre


def test_idle_blocks_make_way_when_the_card_is_full(memory):
    from gpusvm.backends.cuda.memory import Budget

    memory.capacity = 3 << 20
    budget = Budget(0, reuses_blocks=True)
    budget.empty(1 << 20, np.uint8)
    assert memory.used == 1 << 20
    assert budget.empty(5 << 19, np.uint8).size == memory.used
