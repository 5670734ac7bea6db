"""The variables of a round: the backend's violators, and the free variables kept from the last round."""

from __future__ import annotations

import numpy as np

from gpusvm.backends.interface import Violators
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled

_KEPT_SHARE = 0.5


class WorkingSet:
    """Positions in the active set. A member keeps its place, so that its part of the block can be kept."""

    def __init__(self, capacity: int, n_active: int, groups: int) -> None:
        self.capacity, self._groups = capacity, groups
        self._start(n_active, np.zeros(0, np.int64))

    def _start(self, n_active: int, members: Array) -> None:
        self.is_whole = n_active <= self.capacity
        members = np.arange(n_active) if self.is_whole else members
        self._members, self._ages = np.zeros((2, self.capacity), np.int64)
        self._kept = np.zeros(self.capacity, bool)
        self._size = len(members)
        self._members[: self._size], self._kept[: self._size] = members, True
        self._place_of = np.full(n_active, -1, np.int32)
        self._place_of[members] = np.arange(self._size)

    @property
    def members(self) -> Array:
        return self._members[: self._size]

    @property
    def slices(self) -> int:
        """As many as leave room for each slice's pair in each group."""
        room = 64 if self.is_whole else self.capacity - np.count_nonzero(self._kept)
        return int(room) // (2 * self._groups)

    def renew(self, found: Violators) -> Array:
        """Admit the violators, and return v for all members."""
        if self.is_whole:
            return found.watched
        v = np.empty(self.capacity)
        v[: self._size] = found.watched
        state = self._members, self._ages, self._kept, self._place_of
        self._size = _admit(found.positions, found.values, self._size, *state, v)
        return v[: self._size]

    def keep(self, is_free: Array) -> None:
        """Mark the free members to stay; if there are too many, the longest-serving make way."""
        if self.is_whole:
            return
        free, most = np.flatnonzero(is_free), int(_KEPT_SHARE * self.capacity)
        if len(free) > most:
            free = free[self._ages[free].argsort(kind="stable")[:most]]
        self._kept[:] = False
        self._kept[free] = True
        self._ages += 1

    def follow(self, stays: Array, capacity: int) -> None:
        """Renumber after a shrink, or grow. Kept members are free, so they all stayed."""
        kept = self.members[self._kept[: self._size] & (not self.is_whole)]
        self.capacity = max(self.capacity, capacity)
        self._start(int(np.count_nonzero(stays)), (stays.cumsum() - 1)[kept])


@compiled
def _admit(
    positions: Array,
    values: Array,
    size: int,
    members: Array,
    ages: Array,
    kept: Array,
    place_of: Array,
    v: Array,
) -> int:
    """Violators take the places of members that are neither kept nor violators, then the empty places."""
    place = 0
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
                    while kept[place]:
                        place += 1
                    if place < size:
                        place_of[members[place]] = -1
                    members[place], v[place], ages[place], kept[place] = position, values[line, k], 0, True
                    place_of[position], size = place, max(size, place + 1)
    return size
