"""Divides a device's memory. The plan is a pure function of the data's sizes and the available bytes."""

from __future__ import annotations

from dataclasses import dataclass

from gpusvm import thresholds

# A tier is the size of a working set, the number of its blocks that a result holds, and the number of working sets
# whose rows one call takes. The roomiest tier comes first.
_TIERS = ((1024, 32, 256), (1024, 32, 32), (1024, 8, 4), (512, 1, 2), (256, 1, 2), (128, 1, 2), (64, 1, 2))
Tier = tuple[int, int, int]
_LARGEST_FIXED_SHARE = 0.25
# A row has up to two variables, each with v, the place of its sum, flags, its row, a scale and a key. It also has
# three sums (for v, G_bar and the kernel row of the seed) and a row number.
_GRADIENT_BYTES_PER_ROW = 2 * (8 + 8 + 1 + 8 + 8 + 4) + 3 * 8 + 8
_TABLE_BYTES_PER_ROW = 128  # for each row of a call: its number, output row, coefficients, tasks and groups
_MEMBER_BYTES = 40  # for each row of a call, in the list of members that stands before a round's blocks
_AMPLE_OPERAND = 512 << 20  # beyond this many bytes, more rows in a call save no time
_SMALL_BUFFERS = 48 * 512  # the allocator rounds each buffer up to 512 bytes
# This many blocks are several waves on the largest cards. It is fixed, so that sums have one order on every card.
FULL_GRID = 1024
CHUNK = 32  # features, to which rows for tensor cores are padded (kernels/halves.cuh)


@dataclass(frozen=True)
class Sizes:
    n_rows: int
    entries: int  # stored values of all rows
    longest_row: int
    is_sparse: bool
    source_bytes: int  # what a copy of the caller's data on the device would add; 0 if it is there already


@dataclass(frozen=True)
class MemoryPlan:
    """The first five fields say how large the scratch buffers are, which every round reuses."""

    working_set: int
    batch_rows: int
    operand_bytes: int  # of each of four buffers: sources, targets, and two tiles in transit
    result_entries: int
    work_bytes: int  # of each of two buffers: one for stored rows, and one for sparse panels
    gradient_bytes: int
    optional_bytes: int  # for buffers that only save time: the data's copy, resident active rows, the row cache
    keeps_source: bool
    resident: bool  # whether all rows fit, packed in float32; if not, they are streamed until fewer are active
    cache_bytes: int
    round_variables: int  # the most in each of two batches, whose gradients use the optional bytes

    @property
    def partial_bytes(self) -> int:
        """The room for the partial sums of blocks that divide a task's sources."""
        return self.work_bytes // 8

    def scratch_sizes(self) -> dict[str, int]:
        """Buffers start at these sizes, so that no ordinary round has to allocate."""
        operands = dict.fromkeys(("sources", "targets", "tile 0", "tile 1"), self.operand_bytes)
        tables = {"tables": _TABLE_BYTES_PER_ROW * self.batch_rows}
        work = {"work": self.work_bytes, "panels": self.work_bytes, "partials": self.partial_bytes}
        return operands | tables | work | {"result": 8 * self.result_entries + _MEMBER_BYTES * self.batch_rows}


def packed_bytes(sizes: Sizes, rows: int, entries: int, itemsize: int) -> int:
    return entries * (itemsize + 4 * sizes.is_sparse) + rows * (itemsize + 8 * sizes.is_sparse)


def _scratch(sizes: Sizes, tier: Tier) -> tuple[int, int, int, int]:
    working_set, blocks, batches = tier
    mean = -(-sizes.entries // max(1, sizes.n_rows))
    batch_rows = working_set * min(batches, max(4, min(sizes.n_rows, _AMPLE_OPERAND // (4 * mean + 1)) // working_set))
    entries = min(batch_rows * sizes.longest_row, 2 * batch_rows * mean + 16 * sizes.longest_row)
    result_entries = working_set**2 * blocks
    result_entries = min(result_entries, max(1 << 18, 4 * sizes.n_rows**2))
    work = max(8 * min(result_entries, 1 << 24), 192 * sizes.longest_row * sizes.is_sparse)
    return batch_rows, packed_bytes(sizes, batch_rows, entries, 8), result_entries, work


def _required_bytes(sizes: Sizes, tier: Tier) -> int:
    batch_rows, operand, result_entries, work = _scratch(sizes, tier)
    per_batch_row = (_TABLE_BYTES_PER_ROW + _MEMBER_BYTES + 8) * batch_rows
    scratch = 4 * operand + 8 * result_entries + 17 * work // 8 + per_batch_row + 24 * sizes.longest_row
    scratch += 4 * FULL_GRID + _SMALL_BUFFERS
    return scratch + _GRADIENT_BYTES_PER_ROW * (sizes.n_rows + 64)


def least_bytes(sizes: Sizes) -> int:
    return _required_bytes(sizes, _TIERS[-1])


def too_little_memory(sizes: Sizes, available: int) -> MemoryError:
    return MemoryError(
        f"this data needs at least {least_bytes(sizes) / 2**20 + 0.005:,.2f} "
        f"MB on the GPU, and {available / 2**20:,.2f} MB "
        "are available: free device memory, raise max_device_memory, or use device='cpu'"
    )


def plan_memory(sizes: Sizes, available: int, cache_budget: int | None) -> MemoryPlan:
    """Memory goes first to scratch and the gradient, then to the data's copy, the packed rows and the row cache.

    Dense rows that have no room to stay packed are gathered from the copy a tile at a time. Sparse ones are only read
    through a packed copy, so for them that comes first.

    The cache takes no more than half of what is left, so that other processes can share the card. Without
    a budget it takes that half.
    """
    if least_bytes(sizes) > available:
        raise too_little_memory(sizes, available)
    roomy = (tier for tier in _TIERS if _required_bytes(sizes, tier) <= _LARGEST_FIXED_SHARE * available)
    tier = next(roomy, _TIERS[-1])
    optional = available - _required_bytes(sizes, tier)
    may_be_split = not sizes.is_sparse and sizes.longest_row >= thresholds.GPU_TENSOR_FEATURES
    packed = packed_bytes(
        sizes, sizes.n_rows, sizes.entries + may_be_split * sizes.n_rows * (-sizes.longest_row % CHUNK), 4
    )
    keeps_source = sizes.source_bytes + packed * sizes.is_sparse <= optional
    resident = packed <= optional - sizes.source_bytes * keeps_source
    left = optional - packed * resident - sizes.source_bytes * keeps_source
    gradient = _GRADIENT_BYTES_PER_ROW * (sizes.n_rows + 64)
    cache = left // 2 if cache_budget is None else min(cache_budget, left // 2)
    variables = max(1, min(1 << 20, left // (8 * _GRADIENT_BYTES_PER_ROW)))
    return MemoryPlan(tier[0], *_scratch(sizes, tier), gradient, optional, keeps_source, resident, cache, variables)
