"""Mixes the classes of a file that is too large to hold."""

from __future__ import annotations

import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from gpusvm.runtime.arrays import Array, Rows
from gpusvm.runtime.sparse import stacked

Chunk = tuple[Rows, Array]  # rows and their labels

_RUNS = 128  # for each chunk: its mix of classes then varies by a few percent, and a run still repays its seek
_UNEVEN_FROM = 0.25  # of a class's expected count in a chunk, beyond chance: a smaller drift averages out
_CHANCE = 5  # standard deviations, which none of a million counts of a shuffled file is likely to exceed


def are_sorted_by_class(mixes: list[tuple[Array, Array]], labels: Array) -> bool:
    """Whether some chunk's classes are unlike the file's. A chunk's mix is its labels and their counts."""
    counts = np.array([np.bincount(labels.searchsorted(own), count, len(labels)) for own, count in mixes])
    sizes = counts.sum(axis=1)
    expected = np.outer(sizes, counts.sum(axis=0) / sizes.sum())
    is_off = np.abs(counts - expected) > _CHANCE * np.sqrt(expected + 1) + _UNEVEN_FROM * expected
    return bool(is_off.any())


@contextmanager
def shuffled(chunks: Iterable[Chunk], random: np.random.Generator) -> Iterator[Callable[[], Iterator[Chunk]]]:
    """Write short runs of the rows to a private file. Each call of the yielded function reads them in a new order."""
    places: list[int] = []

    def run_at(place: int) -> Chunk:
        spill.seek(place)
        return pickle.load(spill)

    def mixed() -> Iterator[Chunk]:
        for some in np.array_split(random.permutation(places), max(1, round(len(places) / _RUNS))):
            rows, labels = zip(*map(run_at, some.tolist()), strict=True)
            yield stacked(list(rows)), np.concatenate(labels)

    with tempfile.TemporaryFile() as spill:
        for X, y in chunks:
            for run in np.array_split(np.arange(len(y)), _RUNS)[: len(y)]:
                places.append(spill.tell())
                pickle.dump((X[run[0] : run[-1] + 1], y[run]), spill)
        yield mixed
