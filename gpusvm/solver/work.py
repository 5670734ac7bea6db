"""What each method costs, in nanoseconds of a nominal core. Work is counted and not timed, so a fit repeats.

The figures need only be right to a factor of two or so: a switch that comes twice too early or too late costs
half as much again.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from gpusvm.backends.interface import Gram
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT64, DType
from gpusvm.runtime.jit import subroutine

_PRODUCT = 0.07  # a multiply-add within a matrix product
_STREAMED = 0.5  # a number that is read from memory
_SCATTERED = 1.5  # a multiply-add at an indexed place
_VARIABLE = 3  # its part in the reduction
# The interpreter's part of a round, and of a step of the interior-point method.
_ROUND = 150e3
_INTERIOR_STEP = 300e3
_INTERIOR_STEPS = 20
_INTERIOR_PER_VARIABLE = 60
_DEAREST_ENTRY = 0.7  # in a round, since dearer rows are mostly read from the cache
_SETTING_UP = 60_000  # variables: a new active set's buffers and recordings cost a device's host as much as so many
_USUAL_SOURCES = 500  # of an update
_CORES = 2  # that share a matrix product; not the true number, on which the result must not depend


def pair_steps(steps: Any, block: Any, itemsize: int) -> Any:
    """A step reads two rows of the block, which come from further away as it grows."""
    return steps * (60 + block * itemsize * 0.1 * (1 + (block > 1024)))


def _entry(gram: Gram, dtype: DType) -> float:
    """A kernel entry, on the device that computes them."""
    on_a_cpu = (0.35 + 0.022 * gram.data.mean_row_length * (2.5 if gram.data.is_sparse else 1)) / _CORES
    return on_a_cpu / gram.tuning(dtype).entry_speed


def gradient_update(gram: Gram, sources: Any, targets: Any) -> Any:
    return targets * (_VARIABLE + _entry(gram, FLOAT64) * (2 if gram.kernel.kind.has_features else sources))


class RoundPrices(NamedTuple):
    itemsize: int
    entry: float
    variable: float
    usual_update: float  # of one variable
    most_sources: int  # beyond which an update costs no more

    @classmethod
    def of(cls, gram: Gram, dtype: DType) -> RoundPrices:
        most_sources = 2 if gram.kernel.kind.has_features else 1 << 62
        variable = _VARIABLE / gram.tuning(dtype).entry_speed
        entry = min(_entry(gram, dtype), _DEAREST_ENTRY)
        return cls(dtype.itemsize, entry, variable, variable + entry * min(_USUAL_SOURCES, most_sources), most_sources)


def rounds_to_repay_shrinking(gram: Gram, dtype: DType, n_active: int) -> float:
    """After so many rounds, the updates of half the variables have cost as much as dropping them would."""
    cost = gram.tuning(dtype).shrinking_cost * (n_active + _SETTING_UP)
    return cost / ((n_active + 1) / 2 * RoundPrices.of(gram, dtype).usual_update)


_compiled_pair_steps = subroutine(pair_steps)


@subroutine
def one_round(
    prices: RoundPrices, steps: int, members: int, sources: int, targets: int, n_problems: int
) -> tuple[float, float]:
    """Return the work of a problem's steps and of the rest of its round. A batch shares the interpreter's part."""
    entries = targets * min(sources, prices.most_sources) + members * members
    rest = targets * prices.variable + entries * prices.entry + _ROUND / n_problems
    return _compiled_pair_steps(steps, members, prices.itemsize), rest


def interior_point(variables: Any, rows: Any, rank: Any, sparse_length: float | None = None) -> Any:
    """This includes the factor, which costs about as much as two steps."""
    length = rank if sparse_length is None else sparse_length
    normal = length**2 / 2 * (_PRODUCT / _CORES if sparse_length is None else _SCATTERED)
    step = rows * (normal + 4 * _STREAMED * length) + rank**3 / 6 * _PRODUCT + variables * _INTERIOR_PER_VARIABLE
    return _INTERIOR_STEPS * (_INTERIOR_STEP + step)


def rank_sample(gram: Gram, size: int) -> float:
    return 2 * _ROUND + 4 * size**2 * _entry(gram, FLOAT64) + size**3 / 3 * _PRODUCT


def newton_round(gram: Gram, variables: Any, size: Any) -> Any:
    """A round sweeps about as many times as the block has members."""
    sweep = 0.7 * size**2 / 2 * _PRODUCT / _CORES + 60 * size * _STREAMED
    return (
        size * sweep
        + 2 * size**2 * _entry(gram, FLOAT64)
        + 2 * gradient_update(gram, size, variables)
        + _ROUND
        + 50 * variables
    )


def coordinate_pass(data: Matrix, variables: int) -> float:
    return 30e3 + variables * (30 + 2 * (_SCATTERED if data.is_sparse else _STREAMED) * data.mean_row_length)
