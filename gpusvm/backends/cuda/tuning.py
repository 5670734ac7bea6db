"""The constants that trade speed on a GPU. They come from reasoning and from the projection, not from a card."""

from __future__ import annotations

import math

from gpusvm.backends.cuda.memory_plan import MemoryPlan
from gpusvm.backends.interface import Tuning

MANY_FEATURES = 128  # from here cuBLAS's larger tiles repay a trip through memory, and so does keeping the rows
MANY_NONZEROS = 32  # the same for keeping sparse rows, whose entries each cost a look-up
BLAS_FROM = 1 << 16  # entries of a task, on average: smaller ones are better served together by one launch


def tuning_for(plan: MemoryPlan) -> Tuning:
    q = plan.working_set
    whole = min(q * 3 // 2, math.isqrt(plan.result_entries))
    return Tuning(
        least_working_set=min(q, 512),  # a round costs two waits whatever its size
        working_set=q,
        largest_working_set=q,  # a block crosses the bus whole, every round
        round_entries=plan.result_entries,
        round_variables=plan.round_variables,
        single_block=whole,  # one trip instead of a dozen
        lone_block=min(q, whole),
        batch_entries=min(plan.result_entries, 1 << 23),  # the host's copy should stay in its third cache
        side_by_side=False,
        in_flight=2,  # the host steps one batch while the device serves the other
    )
