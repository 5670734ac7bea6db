"""What a fit costs the device: waits, allocations, traffic and memory."""

import gc
import itertools
import math
import pickle
import re
from collections import Counter, deque
from dataclasses import replace
from typing import NamedTuple
from unittest.mock import Mock, patch

import numpy as np
import pytest
import scipy.sparse as sp

import gpusvm
from gpusvm import thresholds
from gpusvm.backends.cuda.memory_plan import plan_memory
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime.arrays import starts_of
from tests.emulator.machine import machine
from tests.support import blobs, true_violations

WORKING_SET = 128  # what the plan picks for these sizes and this cap
LAYOUTS = {"fused": (6, 1.0), "cached": (12, 1.0), "sparse": (60, 0.1)}  # features and density
# A round starts one graph for the update and one for the choice, each after a copy of its commands. A third copy brings
# the answer. Neighbours take a graph and a copy more.
CALLS = 5
CALLS_FOR_NEIGHBOURS = 2


@pytest.fixture(autouse=True)
def narrow_rows_are_cached(monkeypatch):
    for name in ("GPU_MANY_FEATURES", "GPU_MANY_TENSOR_FEATURES"):
        monkeypatch.setattr(thresholds, name, LAYOUTS["cached"][0])


class Round(NamedTuple):
    counts: Counter
    copies: list[int]  # their sizes in bytes, in rising order
    has_neighbours: bool


def rounds_of(emulator, X, y, C, count):
    """What the device did in each of `count` rounds after the first."""
    marks = []

    def mark(progress):
        marks.append((emulator.counts.copy(), len(emulator.copies), seeds.call_count))
        return len(marks) > count

    in_turn = patch.object(thresholds, "GPU", replace(thresholds.GPU, overlaps_from=math.inf))
    only_rounds = {"shrinking": False, "precision": "float32"}  # no other method looks at the kernel matrix
    watch = patch("gpusvm.backends.local.gradient.starts_of", side_effect=starts_of)  # only seeds need it
    with in_turn, watch as seeds, pytest.warns(match="callback"):
        gpusvm.SVC(device="cuda", callback=mark, C=C, max_device_memory=cap_for(X), **only_rounds).fit(X, y)
    return [
        Round(after[0] - before[0], sorted(emulator.copies[before[1] : after[1]]), after[2] > before[2])
        for before, after in itertools.pairwise(marks[: count + 1])
    ]


def cap_for(X):
    from gpusvm.backends.cuda.backend import sizes_of_matrix

    sizes = sizes_of_matrix(HostMatrix(X))
    plans = ((cap, plan_memory(sizes, cap << 20, None)) for cap in range(2, 99))
    return max(cap for cap, plan in plans if plan.working_set == WORKING_SET and plan.keeps_source)


def check_budgets(one_round):
    counts = one_round.counts
    *small_copies, block = one_round.copies
    assert counts["waits"] <= 1 and counts["pageable copies"] == 0
    # At n = 2,400, copying one number for each row would break the second bound.
    assert block <= 2 * 4 * WORKING_SET**2 + 40 * WORKING_SET and sum(small_copies) <= 128 * WORKING_SET
    assert counts["launches"] == counts["allocations"] == 0
    assert counts["graphs"] + len(one_round.copies) <= CALLS + one_round.has_neighbours * CALLS_FOR_NEIGHBOURS


@pytest.mark.parametrize("n", [1200, 2400])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_ordinary_round_keeps_its_budgets(emulator, layout, n):
    """At a small C few variables are free, so no round needs neighbours."""
    d, density = LAYOUTS[layout]
    rounds = rounds_of(emulator, *blobs(n, d, density=density, spread=2), C=0.01, count=6)
    for one_round in rounds[3:]:  # the first are launched one by one
        assert not one_round.has_neighbours
        check_budgets(one_round)


@pytest.mark.parametrize("n", [600, 2400])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_round_with_neighbours_keeps_its_budgets(emulator, layout, n):
    d, density = LAYOUTS[layout]
    rounds = rounds_of(emulator, *blobs(n, d, density=density, spread=2), C=100, count=12)
    later = [one_round for one_round in rounds if one_round.has_neighbours][3:]
    assert len(later) >= 3
    for one_round in later:
        check_budgets(one_round)


def test_many_small_pairs_share_their_launches(launches):
    model = gpusvm.SVC(device="cuda").fit(*blobs(160, k=20))
    # The emulator also counts the launches that clear memory.
    assert len(model.intercept_) == 190 and max(len(launches), machine.counts["launches"]) < 10
    launches.clear()
    machine.counts.clear()
    model.predict(np.zeros((5, 5)))
    assert max(len(launches), machine.counts["launches"]) < 10


def test_data_larger_than_the_device_is_streamed_until_it_has_shrunk(memory):
    from gpusvm.backends.cuda.operands import Packer

    X, y = blobs(4000, 32, spread=0.45)
    memory.capacity = 860_000
    streamed = []
    with patch.object(Packer, "tiles", autospec=True, side_effect=Packer.tiles) as passes:
        model = gpusvm.SVC(device="cuda", callback=lambda _: streamed.append(passes.call_count)).fit(X, y)
    assert memory.peak <= memory.capacity < X.nbytes
    assert np.diff(streamed)[0] > 0 and (np.diff(streamed) == 0).sum() > 3
    assert true_violations(model, X, y) <= 2e-3
    np.testing.assert_allclose(model.objective_, gpusvm.SVC().fit(X, y).objective_, rtol=1e-5)


@pytest.mark.parametrize(("d", "density"), [(130, 1.0), (10**6, 4e-5)], ids=["dense", "a million columns"])
def test_the_cap_holds_and_the_memory_is_given_back(memory, d, density):
    X, y = blobs(500, 130)
    if density < 1:
        columns = np.sort(np.random.default_rng(0).choice(d, 130, replace=False))
        narrow = sp.csr_matrix(X * (np.abs(X) > 1.1))
        X = narrow
        wide = sp.csr_matrix((narrow.data, columns[narrow.indices], narrow.indptr), (500, d))
    before = machine.used  # the emulator also sees CuPy's pool
    gc.disable()  # it must not take a collection
    try:
        model = gpusvm.SVC(device="cuda", max_device_memory=2, gamma=0.01).fit(X if density == 1 else wide, y)
        assert memory.used == 0 and 0 < memory.peak <= 2 << 20
        assert machine.used == before and machine.peak - before <= 2 << 20
    finally:
        gc.enable()
    assert true_violations(model, X, y) <= 2e-3


def test_running_out_in_mid_fit_shrinks_the_cache_and_goes_on(memory):
    X, y = blobs(700, 200)
    memory.capacity = 3 << 20
    refusals = []

    def another_process_takes_memory(progress):
        memory.capacity = 1_400_000

    memory.before_allocation = lambda size: refusals.append(memory.used + size > memory.capacity)
    model = gpusvm.SVC(device="cuda", callback=another_process_takes_memory).fit(X, y)
    assert any(refusals) and model.converged_.all() and true_violations(model, X, y) <= 2e-3


@pytest.mark.parametrize("share", [0, 0.1, 0.25, 0.5, 0.75, 1])
def test_any_one_allocation_may_fail(memory, share):
    X, y = blobs(300, 130)
    sizes = []
    memory.before_allocation = sizes.append
    gpusvm.SVC(device="cuda", max_device_memory=4).fit(X, y)
    numbers = itertools.count()
    failing = int(share * (len(sizes) - 1))

    def fail_once(size):
        if next(numbers) == failing:
            raise MemoryError

    memory.before_allocation = fail_once
    model = gpusvm.SVC(device="cuda", max_device_memory=4).fit(X, y)
    assert next(numbers) > failing and true_violations(model, X, y) <= 2e-3


@pytest.mark.parametrize("failing", [0, 1])
@pytest.mark.parametrize("layout", ["fused", "cached"])
def test_a_launch_that_lacks_memory_is_never_skipped(launches, layout, failing):
    import cupy

    X, y = blobs(300, LAYOUTS[layout][0])

    def fail_once():
        if len(launches) == failing + 1:
            raise cupy.cuda.runtime.CUDARuntimeError(2)

    launches.before_launch = fail_once
    model = gpusvm.SVC(device="cuda").fit(X, y)
    names = [launch.kernel for launch in launches]
    assert names[failing + 1] in (names[failing], names[0]), "it must be made again, or the work must start over"
    assert model.converged_ and true_violations(model, X, y) <= 2e-3


def test_too_small_a_device_is_told_what_is_needed(cuda):
    X, y = blobs(300)
    with pytest.raises(MemoryError, match="at least") as error:
        gpusvm.SVC(device="cuda", max_device_memory=0.01).fit(X, y)
    needed = float(re.search(r"at least ([\d.]+) MB", str(error.value))[1])
    model = gpusvm.SVC(device="cuda", max_device_memory=needed).fit(X, y)
    assert true_violations(model, X, y) <= 2e-3 and model.score(X, y) > 0.7


def test_support_vectors_stay_on_the_device_and_out_of_the_pickle(emulator):
    X, y = blobs(200, 100)
    model = gpusvm.SVC(device="cuda:1").fit(X, y)
    size = len(pickle.dumps(model))
    expected = model.decision_function(X[:3])
    emulator.reset()
    assert (model.decision_function(X[:3]) == expected).all()
    assert emulator.counts["bytes to device"] < model.support_vectors_.nbytes / 10
    assert len(pickle.dumps(model)) == size and b"cupy" not in pickle.dumps(model)


@pytest.mark.parametrize("on_device", [False, True])
def test_dead_models_leave_nothing_on_the_device(memory, on_device):
    import cupy

    X, y = blobs(150, 130)
    rows = cupy.asarray(X) if on_device else X
    gc.collect()
    pooled = cupy.get_default_memory_pool().used_bytes()
    pinned = set()  # only the emulator counts these
    for _ in range(2):
        gpusvm.SVC(device="cuda").fit(rows, y).predict(rows)
        gc.collect()
        assert memory.peak and not memory.used and cupy.get_default_memory_pool().used_bytes() == pooled
        pinned.add(machine.counts["pinned bytes"])
    assert len(pinned) == 1


def test_five_hundred_models_fit_a_small_card(memory):
    import cupy

    X, y = blobs(300, 20)
    fitted = pickle.dumps(gpusvm.SVC().fit(X, y).set_params(device="cuda"))
    memory.capacity = 32 << 20
    gc.collect()  # a dead model would still hold the shared stream
    models = [pickle.loads(fitted) for _ in range(500)]
    with patch.object(cupy.cuda, "Stream", wraps=cupy.cuda.Stream) as streams:
        assert len({model.decision_function(X[:1])[0] for model in models}) == 1
    assert memory.used < 1.2 * 500 * models[0].support_vectors_.nbytes and streams.call_count == 1


@pytest.mark.parametrize("on_device", [False, True])
def test_a_repeated_prediction_makes_no_stream_and_no_allocation(emulator, on_device):
    import cupy

    X, y = blobs(200, 100)
    model = gpusvm.SVC(device="cuda").fit(X, y)
    rows = cupy.asarray(X) if on_device else X
    for _ in range(3):
        emulator.counts.clear()
        model.predict(rows)
        emulator.finish_all()
    assert emulator.counts["streams"] == emulator.counts["allocations"] == 0
    assert emulator.counts["waits"] == 1 + on_device  # rows on the device are checked there first


def test_a_fit_does_without_pinned_memory(cuda, monkeypatch):
    import cupy

    refuse = Mock(side_effect=cupy.cuda.runtime.CUDARuntimeError(2))
    monkeypatch.setattr(cupy.cuda.runtime, "hostRegister", refuse)
    monkeypatch.setattr("gpusvm.backends.cuda.pinned._idle", deque())
    X, y = blobs(300, 130)
    model = gpusvm.SVC(device="cuda", max_device_memory=4).fit(X, y)
    assert true_violations(model, X, y) <= 2e-3 and model.score(X, y) == gpusvm.SVC().fit(X, y).score(X, y)
    assert refuse.called


@pytest.mark.parametrize(
    ("kernel", "targets", "sources", "d", "density"),
    [
        ("sum_rows", 6000, 500, 130, 1),
        ("dense_product", 4096, 500, 8, 1),
        ("dense_product", 200, 4096, 8, 1),
        ("sparse_product", 2048, 8192, 100, 0.05),
    ],
)
def test_few_targets_still_fill_a_large_card(launches, kernel, targets, sources, d, density):
    from gpusvm.backends import select
    from gpusvm.backends.interface import product
    from gpusvm.data.kernel_function import KernelFunction

    machine.twins = {kernel: lambda *_: None}  # the emulator need not compute it
    workspace = select("cuda").open(HostMatrix(blobs(8200, d, density=density)[0]), 0)
    operands = np.arange(targets), np.arange(sources), np.ones((sources, 3 if kernel == "sum_rows" else 1))
    product(workspace.gram(KernelFunction("rbf", 0.1)), *operands, np.dtype(np.float32))
    blocks = max(math.prod(launch.grid) for launch in launches.of(kernel))
    assert blocks >= 2 * 108  # two for each multiprocessor of an A100
