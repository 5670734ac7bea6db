"""Chooses the variables that a round steps.

A round solves its block nearly exactly, so rounds are block Gauss-Seidel on K. That converges quickly only if
variables that are strongly coupled share a block, and the free variables that are left out undo each round's work.

* While a working set can hold all free variables, it holds them all.
* Otherwise it holds a *neighbourhood*: the variables nearest to a recent bad violator, its *seed*, among those that
  are free or violate. This is an overlapping Schwarz method.
* Either way the most violating pair of each slice fills the rest. Those include the global pair, so convergence is as
  certain as with pair steps alone, and their scattered rows hold the smooth part of the error in check.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from gpusvm import thresholds
from gpusvm.backends.interface import FREE_KEY, SEATS, WINNER
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import subroutine
from gpusvm.runtime.simd import item
from gpusvm.solver.problems import Variables
from gpusvm.thresholds import Tuning

_ROOM_PER_FREE = 1.3  # so that the room for violators grows with the free variables
_LEAST_MEMBERS = 512  # of a round's sets together: with fewer, its calls cost more than its entries
# The neighbours' share of the next set follows their share of the last round's gain. Their gain counts several times,
# because it lasts: what scattered violators gain, their absent neighbours mostly undo.
_WEIGHT_OF_NEIGHBOURS = 3
_LEAST_SHARE = 1 / 16  # of a set, for the neighbours and for the violators, so that each can show what it gains
_FREE_PER_MEMBER = 8  # a neighbourhood that holds a smaller share of the free variables needs many more sweeps


class Sizes(NamedTuple):
    """The limits on the working sets of a batch."""

    least: int
    usual: int
    largest: int
    half_largest: int
    coupled_from: float

    @classmethod
    def of(cls, tuning: Tuning, n_problems: int) -> Sizes:
        affordable = tuning.largest_among(n_problems) // SEATS * SEATS
        usual = max(SEATS, tuning.working_set // SEATS * SEATS)
        return cls(
            least=max(tuning.least_working_set, _LEAST_MEMBERS // n_problems),
            usual=usual,
            largest=max(usual, affordable),
            half_largest=max(usual, min(tuning.largest_working_set // 2, affordable)),
            coupled_from=float(thresholds.COUPLED_FROM),
        )


@subroutine
def size_working_set(own: Any, sizes: Sizes, groups: int, plan: Any) -> None:
    """Fill in a plan's size, slices and seed from the problem's record in the ledger.

    A block should stay cheap beside the update of the gradient, and need be no larger than the solution. Where the
    steps keep coming back to the same variables they cost most, and each costs as much as the set is large.
    """
    wanted = max(own.n_variables // 10, min(2 * own.n_free, own.n_variables // 4))
    size = min(max(sizes.least, min(wanted, own.n_support)), sizes.usual)
    room_for_free = int(_ROOM_PER_FREE * own.n_free) + min(2 * sizes.least, sizes.usual // 8)
    is_coupled = own.steps > sizes.coupled_from * own.moves
    holds_all = room_for_free <= (sizes.half_largest if is_coupled else sizes.largest)
    size = max(size, room_for_free if holds_all else min(own.n_free // _FREE_PER_MEMBER, sizes.half_largest))
    plan.seed = -1 if holds_all else own.seed
    core = own.n_free if holds_all else int(size * own.neighbour_share) * (own.seed >= 0)
    plan.slices = max(1, (size - core) // (2 * groups))
    plan.size = (min(size, own.n_active) + SEATS - 1) // SEATS * SEATS


@subroutine
def choose_neighbourhood(own: Any, x: Variables, keys: Array, first: int, stop: int) -> None:
    """A member's gain is about ½·|Δβ·(v − b)|. The next seed is the worst violator outside this neighbourhood."""
    edge = WINNER  # the key of the furthest neighbour
    for k in range(first, stop):
        if item(keys, k) > FREE_KEY:
            edge = min(edge, item(keys, k))
    near_gain = far_gain = 0.0
    worst = -1.0
    for k in range(first, stop):
        change = abs(item(x.beta, k) - item(x.basis, k))
        if change == 0:
            continue
        excess = abs(item(x.v, k) - own.offsets[item(x.group, k)])
        if item(keys, k) & WINNER - 1 >= edge:
            near_gain += _WEIGHT_OF_NEIGHBOURS * change * excess
            excess = 0.0
        else:
            far_gain += change * excess
        if excess > worst:
            worst = excess
            own.seed = item(x.rows, k)
    if near_gain > 0:
        share = (own.neighbour_share + near_gain / (near_gain + far_gain)) / 2
        own.neighbour_share = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
