"""Allocates device memory, which is given back when the last array that uses it is dropped.

It comes from the allocator that the user has given CuPy, such as RMM's, and otherwise straight from the driver.
CuPy's default pool is not used, because it would keep a fit's memory from other processes.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import cupy
import numpy as np

from gpusvm.backends.cuda.contexts import on_gpu
from gpusvm.runtime.arrays import round_up

DeviceArray: TypeAlias = Any
_GRANULE = 512  # what the driver rounds an allocation up to
# A pool that cannot be asked is tried only if the driver has less than this share of the card left. A refusal is
# not free: RMM logs it, and cuDF may spill to the host.
_TAKEN_BELOW = 1 / 4
_SMALLEST_TRIAL = 1 << 20
# The driver takes 0.1 ms to allocate and free a block of up to this size, and freeing it waits for the card.
_LARGEST_REUSED = 256 << 20
_MOST_IDLE = 1 << 30
_ROOM_PER_WASTE = 64  # a block that is too large is taken only where memory is not short


def _users_allocator() -> Callable[[int], Any] | None:
    allocator = cupy.cuda.get_allocator()
    return None if allocator == cupy.get_default_memory_pool().malloc else allocator


def available_bytes(number: int) -> int:
    """The bytes that could be allocated now, within any limit that the user put on a pool of CuPy's."""
    with on_gpu(number):
        cupy.get_default_memory_pool().free_all_blocks()  # otherwise its unused blocks count as taken
        free, total = cupy.cuda.runtime.memGetInfo()
        usable = free - min(free // 8, 512 << 20)  # the rest is for loaded code and other processes
        allocator = _users_allocator()
        pool = cupy.get_default_memory_pool() if allocator is None else getattr(allocator, "__self__", None)
        if isinstance(pool, cupy.cuda.MemoryPool | cupy.cuda.MemoryAsyncPool):
            usable += 0 if allocator is None else pool.free_bytes()
            return min(usable, max(0, pool.get_limit() - pool.used_bytes())) if pool.get_limit() else usable
        return max(usable, _largest_block(total // 2, free)) if free < _TAKEN_BELOW * total else usable


def _largest_block(size: int, free: int) -> int:
    """Halve `size` until the user's allocator grants it, or return 0. Above `free`, a trial cannot grow a pool."""
    while size > max(free, _SMALLEST_TRIAL):
        with suppress(MemoryError, cupy.cuda.runtime.CUDARuntimeError):
            cupy.cuda.alloc(size)
            return size
        size //= 2
    return 0


class _Block:
    """Owns an allocation that any stream may use.

    A pool hands a block on in the order of one stream, which is not ours. So a block is used only when that stream
    has finished with it, and goes back only when the card has, as it does when the driver frees it.
    """

    def __init__(self, number: int, size: int) -> None:
        allocator = _users_allocator()
        with on_gpu(number):
            memory = cupy.cuda.Memory(size) if allocator is None else allocator(size)
            if allocator is not None:
                cupy.cuda.get_current_stream().synchronize()
        self.address = memory.ptr
        self.number = number
        self.size = size
        _blocks.add(self)
        weakref.finalize(self, _give_back, number, [memory]).atexit = False


_blocks: weakref.WeakSet[_Block] = weakref.WeakSet()


def held_bytes(number: int) -> int:
    """What gpusvm has allocated on a GPU in this process, and not given back."""
    return sum(block.size for block in _blocks if block.number == number)


def _give_back(number: int, memory: list[Any]) -> None:
    with suppress(cupy.cuda.runtime.CUDARuntimeError), on_gpu(number):  # a forked child cannot use CUDA
        cupy.cuda.runtime.deviceSynchronize()
        memory.clear()


class _Lease:
    """Owns a block for as long as any array uses it."""

    def __init__(self, block: _Block, budgets: list[Budget]) -> None:
        for budget in budgets:
            budget.used += block.size
        weakref.finalize(self, _end_lease, block, budgets).atexit = False


def _end_lease(block: _Block, budgets: list[Budget]) -> None:
    for budget in budgets:
        budget.used -= block.size
    whole = budgets[-1]
    if whole.reuses_blocks and block.size <= _LARGEST_REUSED:
        whole.idle_blocks.append(block)


class Budget:
    """A limit on the bytes allocated on a GPU. It may be part of a larger budget, which is then charged too.

    One that reuses blocks hands them on without a wait, so all work on them must be in the order of one stream.
    """

    def __init__(
        self, number: int, limit: float = math.inf, within: Budget | None = None, reuses_blocks: bool = False
    ) -> None:
        self.number = number
        self.limit = limit
        self.used = 0
        self.reuses_blocks = reuses_blocks
        self.idle_blocks = list[_Block]()
        self.blocks: weakref.WeakSet[_Block] = weakref.WeakSet() if within is None else within.blocks
        self._larger: list[Budget] = [] if within is None else [within, *within._larger]

    def empty(self, size: int, dtype: Any) -> DeviceArray:
        needed = round_up(max(1, int(size)) * np.dtype(dtype).itemsize, _GRANULE)
        budgets = [self, *self._larger]
        room = min(budget.limit - budget.used for budget in budgets)
        if needed > room:
            raise MemoryError(f"the memory plan has no room for {needed:,} more bytes on GPU {self.number}")
        block = budgets[-1]._block(needed, needed + min(needed, (room - needed) / _ROOM_PER_WASTE))
        memory = cupy.cuda.UnownedMemory(block.address, needed, _Lease(block, budgets), self.number)
        return cupy.ndarray((int(size),), dtype, cupy.cuda.MemoryPointer(memory, 0))

    def _block(self, least: int, most: float) -> _Block:
        if fitting := [block for block in self.idle_blocks if least <= block.size <= most]:
            self.idle_blocks.remove(best := min(fitting, key=lambda block: block.size))
            return best
        idle = sum(block.size for block in self.idle_blocks)
        if idle > min(_MOST_IDLE, self.limit - self.used - least):
            self.drop_idle_blocks()
        try:
            block = _Block(self.number, least)
        except MemoryError:
            if not self.idle_blocks:
                raise
            self.drop_idle_blocks()
            block = _Block(self.number, least)
        self.blocks.add(block)
        return block

    def drop_idle_blocks(self) -> None:
        self.idle_blocks.clear()
