"""The launches that choose a round's working sets: kernels/violators.cu, and then kernels/members.cu."""

from __future__ import annotations

from gpusvm.backends.cuda.device import Device
from gpusvm.backends.cuda.launch import blocks_for
from gpusvm.backends.cuda.memory import DeviceArray
from gpusvm.backends.cuda.memory_plan import FULL_GRID
from gpusvm.backends.interface import ActiveVariables, Members, Request
from gpusvm.runtime.arrays import FLOAT64, INT32, INT64, Array, sizes_of

# These sizes must agree with kernels/.
_THREADS = 256
_WARPS = _THREADS // 32
_MARKING_THREADS = 512
_SLICES_PER_BLOCK = 8
_SLICE_WORDS = 9
_PASSES = 4
_TALLIES = 1 + _PASSES * 256
_VARIABLES_PER_THREAD = 4  # with fewer, merging the blocks' results takes longer than reading the variables
_MOST_STRETCHED_BLOCKS = 256  # every warp reads the counts of all the others


def choose_members(
    device: Device, active: ActiveVariables, starts: Array, changes: Array, request: Request, out: DeviceArray,
    work_bytes: int,
) -> None:  # fmt: skip
    """All scratch memory is written and read within these launches, so two batches in flight can share it."""
    count = len(request.plans)
    filling = min(
        blocks_for(FULL_GRID, count),
        blocks_for(max(sizes_of(starts).tolist()), _THREADS * _VARIABLES_PER_THREAD),
        work_bytes // (16 * count * _SLICES_PER_BLOCK * _SLICE_WORDS),
    )
    reading = max(1, filling, blocks_for(request.plans["slices"].max(), _SLICES_PER_BLOCK))
    stretched = max(1, min(filling, _MOST_STRETCHED_BLOCKS))
    keys = device.scratch("keys", int(starts[-1]), INT32)
    sizes = reading * _SLICES_PER_BLOCK * _SLICE_WORDS, _TALLIES, stretched * _WARPS
    found, tallies, counts = device.carve(
        "work", [(count * size, dtype) for size, dtype in zip(sizes, (INT64, INT32, INT64), strict=True)]
    )
    plans = request.plans.view(INT64)
    looks_ahead = len(request.busy) > 0
    gradient = active.first_v, active.flags, active.sum_at, active.sums
    seeds = active.seed_rows, active.scales, active.scales.size > 0
    first_list = Members.first_list(count)
    lists = first_list, (out.size - first_list) // 4, out

    def launch(name: str, blocks: int, *arguments: object, threads: int = _THREADS) -> None:
        device.launch(name, FLOAT64, (blocks, count), threads, *arguments)

    device.launch(
        "set_flags", FLOAT64, (blocks_for(len(changes), _THREADS),), _THREADS, changes, len(changes), active.flags
    )
    launch("violating_pairs", reading, *gradient, *seeds, plans, starts, looks_ahead, keys, found)
    launch("mark_winners", 1, plans, found, reading, looks_ahead, keys, tallies, out, threads=_MARKING_THREADS)
    for number in range(_PASSES):
        launch("tally_digit", stretched, starts, keys, tallies, number)
    launch("count_members", stretched, starts, keys, tallies, counts)
    launch("seat_members", stretched, starts, keys, tallies, counts, plans, *gradient, active.rows, *lists)
