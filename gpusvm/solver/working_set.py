"""The variables of a round: for each problem, the backend's violators and the free variables kept from the last."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import Tuning, Violators
from gpusvm.runtime.arrays import Array, concatenated_ranges, sizes_of, starts_of
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.simd import item, store
from gpusvm.solver.problems import Variables

_KEPT_SHARE = 0.5  # of a set that cannot hold all free variables: fewer repeat work, and more starve the violators
_ROOM_PER_FREE = 1.3  # of one that can, so that the violators' room grows with it
_LEAST_MEMBERS = 512  # of a round's sets together: with fewer, its calls cost more than its entries


class Room(NamedTuple):
    capacity: Array
    most_kept: Array


def room_for(tuning: Tuning, sizes: Array, n_free: Array, n_support: Array) -> Room:
    """Free variables that are left out undo each round's work, so a set that holds them all needs a fraction of
    the rounds and half the steps. Short of that, a block must stay cheap beside the update of the gradient, and
    need be no larger than the solution so far.
    """
    wanted = np.minimum(np.maximum(sizes // 10, np.minimum(2 * n_free, sizes // 4)), n_support)
    least = max(tuning.least_working_set, _LEAST_MEMBERS // len(sizes))
    ordinary = np.minimum(np.maximum(least, wanted), tuning.working_set)
    ample = (_ROOM_PER_FREE * n_free).astype(np.int64) + np.minimum(ordinary, 128)
    largest = max(tuning.working_set, min(tuning.largest_working_set, math.isqrt(tuning.round_entries // len(sizes))))
    holds_all = ample <= largest
    kept = np.where(holds_all, n_free, (_KEPT_SHARE * ordinary).astype(np.int64))
    return Room(np.where(holds_all, np.maximum(ordinary, ample), ordinary), kept)


class Members(NamedTuple):
    """Positions in the active set, problem after problem. Those that were kept come first, and seldom move."""

    positions: Array
    starts: Array
    ages: Array

    @classmethod
    def blank(cls, size: int, count: int) -> Members:
        return cls(np.empty(size, np.int64), np.zeros(count + 1, np.int64), np.zeros(size, np.int64))

    def trimmed(self) -> Members:
        return Members(self.positions[: self.starts[-1]], self.starts, self.ages[: self.starts[-1]])


class WorkingSets:
    def __init__(self, free: Array, active_starts: Array, groups: int, room: Room) -> None:
        """`free` marks the active variables that are."""
        positions = np.flatnonzero(free)
        starts = positions.searchsorted(active_starts)
        counts = np.minimum(sizes_of(starts), room.most_kept)
        positions = positions[concatenated_ranges(starts[:-1], counts)]
        self.members = Members(positions, starts_of(counts), np.zeros(len(positions), np.int64))
        self._groups, self._capacity, self._marks = groups, room.capacity, np.zeros(len(free), bool)

    def follow(self, new_positions: Array) -> None:
        """After shrinking, which leaves −1 only for the members of problems that have stopped."""
        positions, starts, ages = self.members
        staying = np.flatnonzero(new_positions[positions] >= 0)
        self.members = Members(new_positions[positions[staying]], staying.searchsorted(starts), ages[staying])

    def slice_starts(self, running: Array) -> Array:
        """As many slices as leave room for each one's pair in each group."""
        return starts_of((self._capacity - sizes_of(self.members.starts)) // (2 * self._groups) * running)

    def admit(self, found: Violators, slice_starts: Array, goals: Array) -> tuple[Array, Array]:
        """Returns each problem's violation, and v for all members. A problem within its goal has no members."""
        new = Members.blank(len(self.members.positions) + found.positions.size, len(goals))
        violations, v = np.zeros(len(goals)), np.empty(len(new.positions))
        _admit(found, slice_starts, goals, self.members, self._marks, new, v, violations)
        self.members = new.trimmed()
        return violations, v[: new.starts[-1]]

    def keep(self, moved: Variables, room: Room) -> None:
        """Only free members stay; if there are too many, the longest-serving make way."""
        free = moved.free()
        new = Members.blank(len(free), len(room.capacity))
        _keep(self.members, free, room.most_kept, new)
        self.members, self._capacity = new.trimmed(), room.capacity


@compiled
def _admit(
    found: Violators, slice_starts: Array, goals: Array, old: Members, marks: Array, new: Members, v: Array,
    violations: Array,
) -> None:  # fmt: skip
    """A slice's winner is admitted if it violates with the best of the opposite line."""
    size, width = 0, found.values.shape[1]
    for p in range(len(goals)):
        first = size
        for k in range(old.starts[p], old.starts[p + 1]):
            store(new.positions, size, item(old.positions, k))
            store(new.ages, size, item(old.ages, k) + 1)
            store(v, size, item(found.watched, k))
            marks[item(old.positions, k)], size = True, size + 1
        for line in range(len(found.values)):
            sign, opposite = 1 - 2 * (line & 1), np.inf
            for k in range(slice_starts[p], slice_starts[p + 1]):
                opposite = min(opposite, sign * item(found.values, (line ^ 1) * width + k))
            for k in range(line * width + slice_starts[p], line * width + slice_starts[p + 1]):
                position, violation = item(found.positions, k), sign * item(found.values, k) - opposite
                if position >= 0 and violation > 0:
                    violations[p] = max(violations[p], violation)
                    store(new.positions, size, position)
                    store(new.ages, size, 0)
                    store(v, size, item(found.values, k))
                    size, marks[position] = size + (not marks[position]), True
        for k in range(first, size):
            marks[item(new.positions, k)] = False
        new.starts[p + 1] = size = size if violations[p] > goals[p] else first


@compiled
def _keep(old: Members, kept: Array, most: Array, new: Members) -> None:
    """The last of those that stay take the places of those that go."""
    size = 0
    for p in range(len(most)):
        first, stop, count, oldest = old.starts[p], old.starts[p + 1], 0, 0
        for k in range(first, stop):
            count, oldest = count + kept[k], max(oldest, item(old.ages, k) * kept[k])
        while count > most[p]:
            age, oldest = oldest, 0
            for k in range(stop - 1, first - 1, -1):
                if kept[k] and item(old.ages, k) == age and count > most[p]:
                    kept[k], count = False, count - 1
                oldest = max(oldest, item(old.ages, k) * kept[k])
        for k in range(first, first + count):
            source = k
            while not kept[source]:
                source = stop = stop - 1
            store(new.positions, size, item(old.positions, source))
            store(new.ages, size, item(old.ages, source))
            size += 1
        new.starts[p + 1] = size
