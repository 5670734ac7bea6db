"""The variables of a round: the backend's violators, and the free variables kept from the last round."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import Violators
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled, subroutine
from gpusvm.solver.problems import Variables

_KEPT_SHARE = 0.5


class _Places(NamedTuple):
    members: Array
    ages: Array
    kept: Array
    place_of: Array  # for each active variable, or −1


class WorkingSet:
    """Positions in the active set. Kept members come first and seldom move, so their part of the block is kept."""

    def __init__(self, capacity: int, n_active: int, groups: int) -> None:
        self.capacity, self._groups = capacity, groups
        self._start(n_active, np.zeros(0, np.int64))

    def _start(self, n_active: int, members: Array) -> None:
        self.is_whole = n_active <= self.capacity
        members = np.arange(n_active) if self.is_whole else members
        listed, ages = np.zeros((2, self.capacity), np.int64)
        self._places = places = _Places(listed, ages, np.zeros(self.capacity, bool), np.full(n_active, -1, np.int32))
        self._size = self._n_kept = len(members)
        places.members[: self._size], places.kept[: self._size] = members, True
        places.place_of[members] = np.arange(self._size)

    @property
    def members(self) -> Array:
        return self._places.members[: self._size]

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
            most = int(_KEPT_SHARE * self.capacity)
            self._n_kept = _keep_free(moved.beta, moved.lower, moved.upper, most, self._places)

    def follow(self, stays: Array, capacity: int) -> None:
        """Renumber after a shrink, or grow. Kept members are free, so they all stayed."""
        kept = self.members[self._places.kept[: self._size] & (not self.is_whole)]
        self.capacity = max(self.capacity, capacity)
        self._start(int(np.count_nonzero(stays)), (stays.cumsum() - 1)[kept])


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
