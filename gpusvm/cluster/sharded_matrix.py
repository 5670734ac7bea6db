"""A data set whose rows lie on a cluster's workers."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, suppress
from typing import Any, TypeVar

import numpy as np
from distributed import Actor, KilledWorker

from gpusvm.backends.recovery import retrying
from gpusvm.cluster.shard import Placement, Shard
from gpusvm.cluster.sources import RowSource
from gpusvm.data.matrix import Matrix, Origin, RowFigures
from gpusvm.runtime.arrays import Array, Rows, starts_of
from gpusvm.runtime.sparse import stacked

Result = TypeVar("Result")
PATIENCE = 20.0  # seconds to wait for a worker when there is none
_POLL, _MOST_LOSSES = 0.25, 10


class WorkerLost(Exception):
    pass


def live_workers(client: Any) -> list[str]:
    deadline = time.monotonic() + PATIENCE
    while not (workers := sorted(client.nthreads())):
        if time.monotonic() > deadline:
            raise RuntimeError(
                "no worker is left in the Dask cluster: start some and fit again, "
                "which goes on from the checkpoint if one was set"
            )
        time.sleep(_POLL)
    return workers


class ShardedMatrix(Matrix):
    def __init__(self, client: Any, X: Any, placement: Placement) -> None:
        self.client, self.placement, self._X = client, placement, X
        self._source = RowSource(X, len(live_workers(client)))
        self.blocks: list[Any] = []
        self._futures: list[Any] = []
        self._actors: list[Any] = []
        self._homes: set[str] = set()
        self._losses = 0
        self.bounds = np.zeros(0, np.int64)

    def load(self) -> None:
        """Put every shard on a live worker, afresh."""
        while True:
            self.close()
            try:
                self._load(live_workers(self.client))
                return
            except WorkerLost:
                self._count_loss()

    @contextmanager
    def centred(self, origin: Origin) -> Iterator[Matrix]:
        """Shards of its own, on the same workers."""
        with closing(ShardedMatrix(self.client, self._X, self.placement._replace(origin=origin))) as copy:
            copy.origin, copy.uncentred = origin, self
            copy.load()
            yield copy

    def recover(self) -> None:
        self._count_loss()
        self.load()

    def _count_loss(self) -> None:
        self._losses += 1
        if self._losses > _MOST_LOSSES:
            raise RuntimeError(
                f"workers died {self._losses} times during this fit: their logs say why, often a lack of memory"
            )
        time.sleep(_POLL)  # lets the scheduler notice too

    def _load(self, workers: list[str]) -> None:
        client, self._homes = self.client, set(workers)
        self.blocks = self.guarded(lambda: self._source.place(client, workers))
        self._futures = [client.submit(np.shape, block, pure=False) for block in self.blocks]
        shapes = self.results(self._futures)
        homes = [workers[k % len(workers)] for k, shape in enumerate(shapes) if shape[0]]
        self.blocks = [block for block, shape in zip(self.blocks, shapes, strict=True) if shape[0]]
        bounds = starts_of(np.array([shape[0] for shape in shapes if shape[0]], np.int64))
        if not self.blocks or len({shape[1] for shape in shapes}) != 1 or not shapes[0][1]:
            raise ValueError(f"X must have rows, all with the same features, but its shards have the shapes {shapes}")
        if len(self.bounds) and not np.array_equal(bounds, self.bounds):
            raise RuntimeError("X had other rows when it was computed again after a worker's death")
        self.bounds, self.shape, self.n_columns = bounds, (int(bounds[-1]), shapes[0][1]), shapes[0][1]
        self._futures = [
            client.submit(
                Shard, block, int(first), self.shape[0], self.placement, actor=True, workers=[home], pure=False
            )
            for block, first, home in zip(self.blocks, bounds, homes, strict=False)
        ]
        self.results(self._futures)
        with client.as_current():  # an actor talks through whichever client is current when it is made
            self._actors = [Actor(Shard, home, future.key) for home, future in zip(homes, self._futures, strict=True)]
        self._figures, layouts, lengths = zip(*self.call("describe", [()] * len(self._actors)), strict=True)
        self.is_sparse, self.mean_row_length = any(layouts), max(lengths)

    def close(self) -> None:
        with suppress(OSError, RuntimeError):  # the scheduler may be gone, and the rows with it
            self.client.cancel([*self._futures, *self.blocks])
        self.blocks, self._futures, self._actors = [], [], []

    def guarded(self, action: Callable[[], Result]) -> Result:
        """An error is the user's own to see, unless a worker went missing."""
        try:
            return action()
        except (OSError, CancelledError, KilledWorker, RuntimeError, KeyError) as error:
            if isinstance(error, TimeoutError | FileNotFoundError | PermissionError) or not self._lost_one(error):
                raise
        raise WorkerLost

    def _lost_one(self, error: BaseException | None = None) -> bool:
        broken = isinstance(error, OSError | CancelledError | KilledWorker)
        return broken or not self._homes <= set(self.client.nthreads())

    def results(self, futures: Sequence[Any]) -> list[Any]:
        """Waits in short spells, since a call to a dead worker may never return, and Ctrl-C must be seen."""
        results = []
        for future in futures:
            while True:
                try:
                    results.append(self.guarded(lambda future=future: future.result(timeout=_POLL)))  # type: ignore[misc]
                    break
                except TimeoutError:
                    if self._lost_one():
                        raise WorkerLost from None
        return results

    def call(self, method: str, arguments: Sequence[tuple[Any, ...] | None]) -> list[Any]:
        """On all shards at once, except those whose arguments are None. Returns the results of the others."""
        pairs = [(actor, own) for actor, own in zip(self._actors, arguments, strict=True) if own is not None]
        return self.results(self.guarded(lambda: [getattr(actor, method)(*own) for actor, own in pairs]))

    def retrying(self, action: Callable[[], Result]) -> Result:
        return retrying(action, WorkerLost, self.recover)

    def split(self, rows: Array) -> list[tuple[Array, Array]]:
        """For each shard, which of these rows it holds, and their numbers there."""
        owners = self.bounds.searchsorted(rows, "right") - 1
        places = [np.flatnonzero(owners == shard) for shard in range(len(self.bounds) - 1)]
        return [(mine, rows[mine] - first) for mine, first in zip(places, self.bounds, strict=False)]

    def fetch(self, rows: Array) -> Rows:
        parts = self.split(rows)
        wanted = [(own,) if len(own) or (k == 0 and not len(rows)) else None for k, (_, own) in enumerate(parts)]
        return stacked(self.call("take", wanted))[np.concatenate([mine for mine, _ in parts]).argsort()]

    def take(self, rows: Array) -> Rows:
        return self.retrying(lambda: self.fetch(rows))

    def checksum(self, first_row: int = 0) -> int:
        return sum(self.retrying(lambda: self.call("checksum", [()] * len(self._actors)))) % 2**64

    def _measure(self) -> RowFigures:
        return RowFigures(
            *(np.concatenate([getattr(part, name) for part in self._figures]) for name in ("sums", "scatter", "spread"))
        )
