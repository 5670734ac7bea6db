"""Cuts sparse sources into the groups that kernels/sparse.cu spreads into panels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import SOURCE_START, SOURCE_STOP
from gpusvm.backends.tasks import pieces
from gpusvm.runtime.arrays import Array, runs_within, sizes_of, starts_of

_LARGEST_GROUP = 128


class GroupBatch(NamedTuple):
    """Groups whose tables and panels fit the scratch memory together, and the tasks that use them."""

    groups: Array  # lines of (first source, count, table start, table bits, panel start)
    tasks: Array  # their source ranges count these groups
    table_size: int
    panel_size: int


def group_batches(row_starts: Array, tasks: Array, d: int, itemsize: int, budget: int) -> Iterator[GroupBatch]:
    """No group straddles two tasks. Groups are halved until the largest fits the budget."""
    bounds, size = np.unique(tasks[:, [SOURCE_START, SOURCE_STOP]]), _LARGEST_GROUP
    while True:
        starts, _ = pieces(bounds, size)
        counts, entries = sizes_of(starts), sizes_of(row_starts[starts])
        bits = np.ceil(np.log2(np.maximum(np.minimum(2 * entries, d), 2))).astype(np.int64)
        tables, panels = 2 << bits, np.minimum(entries, d) * counts
        costs = 4 * tables + itemsize * panels
        if size == 1 or costs.max(initial=0) <= budget:
            break
        size //= 2
    for first, stop in runs_within(costs, budget):
        table_starts, panel_starts = starts_of(tables[first:stop]), starts_of(panels[first:stop])
        columns = (
            starts[first:stop],
            counts[first:stop],
            table_starts[:-1],
            bits[first:stop],
            panel_starts[:-1],
        )
        clipped = tasks.copy()
        for side in (SOURCE_START, SOURCE_STOP):
            clipped[:, side] = starts.searchsorted(tasks[:, side]).clip(first, stop) - first
        clipped = clipped[clipped[:, SOURCE_START] < clipped[:, SOURCE_STOP]]
        yield GroupBatch(np.stack(columns, axis=1), clipped, int(table_starts[-1]), int(panel_starts[-1]))
