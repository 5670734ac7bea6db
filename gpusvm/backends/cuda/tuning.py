"""The GPU's thresholds, lowered to what a memory plan and the card allow."""

from __future__ import annotations

import math
from dataclasses import replace

from gpusvm import thresholds
from gpusvm.backends.cuda.card import card_of
from gpusvm.backends.cuda.memory_plan import MemoryPlan
from gpusvm.runtime.arrays import FLOAT64, DType
from gpusvm.thresholds import Tuning


def tuning_for(plan: MemoryPlan, number: int, dtype: DType, on_tensor_cores: bool) -> Tuning:
    """A round that looks ahead needs room for two blocks."""
    wanted = thresholds.GPU
    whole = min(plan.working_set * 3 // 2, math.isqrt(plan.result_entries))
    side = math.isqrt(plan.result_entries * 8 // (2 * dtype.itemsize))
    card = card_of(number)
    speed = thresholds.GPU_SPEED_PER_UNIT * card.float32_units * (thresholds.TENSOR_SPEED if on_tensor_cores else 1)
    return replace(
        wanted,
        least_working_set=min(wanted.least_working_set, plan.working_set),
        working_set=min(wanted.working_set, plan.working_set),
        largest_working_set=min(wanted.largest_working_set, plan.batch_rows // 2, side),
        overlaps_from=wanted.overlaps_from if side >= plan.working_set else math.inf,
        entry_speed=speed / (max(2, card.float64_slowdown) if dtype == FLOAT64 else 1),
        extra_roundings=thresholds.TENSOR_ROUNDINGS * on_tensor_cores,
        shrinking_cost=wanted.shrinking_cost * plan.resident,  # streamed rows are dear, and may come to fit
        round_entries=min(wanted.round_entries, plan.result_entries),
        round_variables=min(wanted.round_variables, plan.round_variables),
        single_block=min(wanted.single_block, whole),
        lone_block=min(wanted.lone_block, plan.working_set, whole),
        batch_entries=min(wanted.batch_entries, plan.result_entries),
    )
