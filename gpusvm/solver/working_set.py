"""The variables of a round: the backend's violators, and the free variables kept from the last round."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import Tuning, Violators
from gpusvm.runtime.arrays import Array, round_up
from gpusvm.runtime.jit import compiled, subroutine
from gpusvm.solver.problems import Variables

_KEPT_SHARE, _KEPT_SHARE_OF_ALL_FREE = 0.5, 0.9
_ROOM_PER_FREE, _ROOM_FOR_VIOLATORS = 1.3, 128


class Room(NamedTuple):
    capacity: int
    holds_all_free: bool


def room_for(tuning: Tuning, n_variables: int, n_free: int) -> Room:
    """Free variables that are left out undo each round's work, so a set that holds them all needs a fraction of
    the rounds and half the steps. Short of that, a block must stay cheap beside the update of the gradient.
    """
    wanted = max(n_variables // 10, min(2 * n_free, n_variables // 4), 1)
    ordinary = max(tuning.least_working_set, min(tuning.working_set, 1 << wanted.bit_length() - 1))
    ample = round_up(int(_ROOM_PER_FREE * n_free) + _ROOM_FOR_VIOLATORS, 64)
    return Room(max(ordinary, ample), True) if ample <= tuning.largest_working_set else Room(ordinary, False)


class _Places(NamedTuple):
    members: Array
    ages: Array
    kept: Array
    place_of: Array  # for each active variable, or −1


class WorkingSet:
    """Positions in the active set. Kept members come first and seldom move, so their part of the block is kept."""

    def __init__(self, room: Room, free: Array, groups: int, kept: Array) -> None:
        """`free` marks the active variables that are, and `kept` lists those of them that the last block began with."""
        (self.capacity, self.holds_all_free), self._groups, n_active = room, groups, len(free)
        self.is_whole, self.is_crowded = n_active <= self.capacity, False
        self._most_kept = int((_KEPT_SHARE_OF_ALL_FREE if self.holds_all_free else _KEPT_SHARE) * self.capacity)
        others = np.full(n_active, True) if self.is_whole else free & self.holds_all_free
        others[kept] = False
        members = np.concatenate((kept, np.flatnonzero(others)))[: n_active if self.is_whole else self._most_kept]
        listed, ages = np.zeros((2, self.capacity), np.int64)
        self._places = places = _Places(listed, ages, np.zeros(self.capacity, bool), np.full(n_active, -1, np.int32))
        self._size = self._n_kept = len(members)
        places.members[: self._size], places.kept[: self._size] = members, True
        places.place_of[members] = np.arange(self._size)

    @property
    def members(self) -> Array:
        return self._places.members[: self._size]

    @property
    def kept(self) -> Array:
        return self.members[self._places.kept[: self._size]]

    def fits(self, room: Room) -> bool:
        """A new set costs part of the block, so small changes are not followed."""
        if self.is_crowded or room.holds_all_free != self.holds_all_free:
            return False
        return self.is_whole or room.capacity <= 1.1 * self.capacity

    @property
    def slices(self) -> int:
        """As many as leave room for each slice's pair in each group."""
        return (64 if self.is_whole else self.capacity - self._n_kept) // (2 * self._groups)

    def renew(self, found: Violators) -> Array:
        """Admit the violators, and return v for all members."""
        if self.is_whole:
            return found.watched
        v = np.empty(self.capacity)
        v[: self._size] = found.watched
        self._size = _admit(found.positions, found.values, self._size, self._places, v)
        return v[: self._size]

    def keep(self, moved: Variables) -> None:
        """Mark the free members to stay; if there are too many, the longest-serving make way."""
        if not self.is_whole:
            self._n_kept = _keep_free(moved.beta, moved.lower, moved.upper, self._most_kept, self._places)
            self.is_crowded = self.holds_all_free and self._n_kept == self._most_kept


@subroutine
def _close_gaps(size: int, places: _Places, v: Array) -> int:
    """Drop the members that are not kept. The last of the others take their places."""
    members, ages, kept, place_of = places
    for place in range(size):
        if not kept[place]:
            place_of[members[place]] = -1
    place = 0
    while place < size:
        if kept[place]:
            place += 1
            continue
        size -= 1
        if kept[size]:
            members[place], ages[place], v[place] = members[size], ages[size], v[size]
            kept[place], place_of[members[place]] = True, place
    return size


@compiled
def _admit(positions: Array, values: Array, size: int, places: _Places, v: Array) -> int:
    """Violators that are members already stay, and the others follow those that stay."""
    members, ages, kept, place_of = places
    for admitting in range(2):
        for line in range(len(positions)):
            sign, opposite = 1 - 2 * (line & 1), np.inf
            for k in range(positions.shape[1]):
                opposite = min(opposite, sign * values[line ^ 1, k])
            for k in range(positions.shape[1]):
                position = positions[line, k]
                if position < 0 or sign * values[line, k] <= opposite:
                    continue
                if place_of[position] >= 0:
                    kept[place_of[position]] = True
                elif admitting:
                    members[size], v[size], ages[size], kept[size] = position, values[line, k], 0, True
                    place_of[position] = size
                    size += 1
        if not admitting:
            size = _close_gaps(size, places, v)
    return size


@compiled
def _keep_free(beta: Array, lower: Array, upper: Array, most: int, places: _Places) -> int:
    ages, kept = places.ages, places.kept
    count = oldest = 0
    for place in range(len(beta)):
        kept[place] = lower[place] < beta[place] < upper[place]
        ages[place] += 1
        count += kept[place]
        oldest = max(oldest, ages[place] * kept[place])
    while count > most:
        age, oldest = oldest, 0
        for place in range(len(beta) - 1, -1, -1):
            if kept[place] and ages[place] == age and count > most:
                kept[place] = False
                count -= 1
            oldest = max(oldest, ages[place] * kept[place])
    return count
