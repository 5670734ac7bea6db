"""The backend shares a process with its user's allocator, and a machine with the users of other cards."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpusvm
from gpusvm.data.matrix import HostMatrix
from gpusvm.training.settings import Settings
from gpusvm.training.train import workspace_for
from tests.support import blobs, true_violations

cupy = pytest.importorskip("cupy")


class Pool:
    """Like RMM's pool, it takes its memory at once, tells nobody what is free, and hands a freed block on at once."""

    def __init__(self, size):
        self._memory = cupy.cuda.Memory(size)
        self.blocks = {}
        self.peak = 0
        self.allocator = cupy.cuda.PythonFunctionAllocator(self._take, self._give).malloc

    def _take(self, size, card):
        at = self._memory.ptr
        for start in sorted(self.blocks):
            if at + size <= start:
                break
            at = start + self.blocks[start]
        if at + size > self._memory.ptr + self._memory.size:
            raise MemoryError("std::bad_alloc: out_of_memory")
        self.blocks[at] = size
        self.peak = max(self.peak, sum(self.blocks.values()))
        return at

    def _give(self, address, card):
        del self.blocks[address]


@pytest.mark.parametrize(("capacity", "pool_size"), [(8 << 20, 8 << 20), (64 << 20, 2 << 20)], ids=["all", "little"])
def test_a_fit_lives_in_the_users_pool(memory, capacity, pool_size):
    X, y = blobs(200, 20)
    pool = Pool(pool_size)
    memory.capacity = capacity
    memory.before_allocation = lambda size: pytest.fail("the driver was asked")
    with cupy.cuda.using_allocator(pool.allocator):
        model = gpusvm.SVC(device="cuda").fit(X, y)
        assert pool.peak and not pool.blocks
        assert true_violations(model, X, y) <= 2e-3 and model.score(X, y) > 0.7 and pool.blocks
    del model
    gc.collect()
    assert not pool.blocks


def test_a_pool_of_cupys_is_asked_what_it_has(memory):
    from gpusvm.backends.cuda.memory import available_bytes

    pool = cupy.cuda.MemoryPool()
    memory.capacity = 0  # the driver has nothing more
    with cupy.cuda.using_allocator(pool.malloc):
        pool.malloc(8 << 20)
        assert available_bytes(0) == 8 << 20
        pool.set_limit(3 << 20)
        assert available_bytes(0) == 3 << 20
    pool.free_all_blocks()


def test_a_block_changes_hands_only_when_its_last_user_is_done(cuda):
    from gpusvm.backends.cuda.device import Device

    card = Device(0)
    pool = Pool(1 << 20)
    with cupy.cuda.using_allocator(pool.allocator):
        cupy.empty(64).fill(0)  # the user's stream has yet to write to this block
        ours = card.upload(np.ones(64), np.float64, card.budget)
        card.fetch(ours)
        cupy.cuda.runtime.deviceSynchronize()
        assert (card.fetch(ours) == 1).all()
        card.send(np.ones(64), ours)  # and now our stream has
        del ours
        theirs = cupy.asarray(np.full(64, 2.0))
        theirs.get()
        cupy.cuda.runtime.deviceSynchronize()
        assert (theirs.get() == 2).all()


@pytest.mark.parametrize(("cache_size", "least", "most"), [(None, 400, 512), (3, 3, 3)])
def test_the_default_cache_follows_the_card(memory, monkeypatch, cache_size, least, most):
    monkeypatch.setattr("gpusvm.runtime.machine.memory_bytes", lambda: 40 << 20)
    memory.capacity = 1 << 30
    settings = Settings(device="cuda", cache_size=cache_size)
    with workspace_for(HostMatrix(blobs(100)[0]), settings) as workspace:
        assert least << 20 <= workspace.cache_bytes <= most << 20
    assert settings.options.memory_share == (cache_size or 10) << 20


def test_the_second_card_does_not_open_the_first(emulator):
    X, y = blobs(60)
    models = [gpusvm.SVC(device="cuda:1").fit(X, y)]
    for work in (lambda: models[0].predict(X), lambda: (models.clear(), gc.collect())):
        with ThreadPoolExecutor(1) as new_thread:  # it starts on the first card
            new_thread.submit(work).result()
    assert emulator.contexts == {1}


def test_a_card_that_the_caller_has_used_stays_current(emulator):
    def fit():
        gpusvm.SVC(device="cuda:1").fit(*blobs(60))
        return cupy.cuda.runtime.getDevice()

    cupy.cuda.runtime.memGetInfo()
    with ThreadPoolExecutor(1) as new_thread:
        assert fit() == new_thread.submit(fit).result() == 0
