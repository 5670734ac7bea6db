"""Finds row numbers among others by hashing, at a cost that does not depend on the size of the data."""

from __future__ import annotations

import numpy as np

from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled, subroutine
from gpusvm.runtime.simd import item, store

_GOLDEN = 0x9E3779B1


def last_places(keys: Array, wanted: Array) -> Array:
    """For each wanted number, the last place in `keys` that holds it, or −1."""
    places = np.empty(len(wanted), np.int64)
    table = np.zeros(2 << len(keys).bit_length(), np.int64)
    _look_up(np.ascontiguousarray(keys, np.int64), np.ascontiguousarray(wanted, np.int64), table, places)
    return places


def distinct(rows: Array) -> tuple[Array, Array]:
    """One place for each distinct number, and for every entry the index of its number among those."""
    last = last_places(rows, rows)
    is_last = last == np.arange(len(rows))
    return np.flatnonzero(is_last), (is_last.cumsum() - 1)[last]


@subroutine
def _bucket(keys: Array, table: Array, key: int) -> int:
    """A bucket holds a place plus one, or 0. The table is at most half full."""
    bucket = (key * _GOLDEN & 0xFFFFFFFF) * len(table) >> 32
    while item(table, bucket) and item(keys, item(table, bucket) - 1) != key:
        bucket = bucket + 1 & len(table) - 1
    return bucket


@compiled
def _look_up(keys: Array, wanted: Array, table: Array, places: Array) -> None:
    for place in range(len(keys)):
        store(table, _bucket(keys, table, item(keys, place)), place + 1)
    for k in range(len(wanted)):
        store(places, k, item(table, _bucket(keys, table, item(wanted, k))) - 1)
