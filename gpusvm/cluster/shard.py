"""What a worker holds: some rows, on its own backend, and their part of the gradient."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from distributed import get_worker

from gpusvm.backends import select
from gpusvm.backends.interface import Engine, Violators
from gpusvm.backends.local.gradient import LocalGradient
from gpusvm.backends.local.panes import Pane, PaneSums
from gpusvm.backends.local.tasks import product_of
from gpusvm.data.inputs import float_rows
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix, Origin, RowFigures, moved_to
from gpusvm.runtime import machine
from gpusvm.runtime.arrays import Array, Rows, Width
from gpusvm.runtime.threads import team_of
from gpusvm.training.settings import Settings


class Placement(NamedTuple):
    """The estimator's settings that each worker applies to itself."""

    device: str | int | None = None
    max_device_memory: float | None = None
    cache_size: float | None = None
    n_jobs: int | None = None
    origin: Origin | None = None

    @classmethod
    def of(cls, settings: Settings) -> Placement:
        if settings.kernel == "precomputed":
            raise ValueError("a precomputed or callable kernel cannot be sharded: use a built-in kernel function")
        return cls(settings.device, settings.max_device_memory, settings.cache_size, settings.n_jobs)

    def threads(self) -> int:
        return self.n_jobs or get_worker().state.nthreads

    def cache_bytes(self) -> int:
        limit = get_worker().memory_manager.memory_limit
        return limit // 4 if limit and self.cache_size is None else machine.cache_bytes(self.cache_size)


class Update(NamedTuple):
    """A round's changes. `keys` number the changed rows in the whole data, for the row cache."""

    positions: Array
    flags: Array
    keys: Array
    rows: Rows
    coef: Array


def _threaded(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def on_the_team(self: Shard, *arguments: Any) -> Any:
        with team_of(self._threads):
            # Arrays that came over the wire may be read-only or misaligned.
            return method(self, *(np.array(part) if isinstance(part, np.ndarray) else part for part in arguments))

    return on_the_team


class Shard:
    """A Dask actor. Row numbers and positions in its calls count within the shard."""

    def __init__(self, rows: Rows, first_row: int, n_rows: int, placement: Placement) -> None:
        self._data = HostMatrix(moved_to(placement.origin, float_rows(rows, first_row)))
        self._first_row, self._n_rows = first_row, n_rows
        self._threads = placement.threads()
        self._workspace = select(placement.device, placement.max_device_memory).open(
            self._data, placement.cache_bytes()
        )
        self._engines: dict[tuple[KernelFunction, Width], Engine] = {}
        self._gradient: LocalGradient | None = None

    def _engine(self, kernel: KernelFunction, width: Width) -> Engine:
        if (kernel, width) not in self._engines:
            self._engines[kernel, width] = self._workspace.engine(kernel, width)
        return self._engines[kernel, width]

    @_threaded
    def describe(self) -> tuple[RowFigures, bool, float]:
        return self._data.figures, self._data.is_sparse, self._data.mean_row_length

    def checksum(self) -> int:
        return self._data.checksum(self._first_row)

    def take(self, rows: Array) -> Rows:
        return self._data.take(rows)

    @_threaded
    def product(
        self, kernel: KernelFunction, width: Width, own: Array, visitors: Rows, coef: Array, as_targets: bool
    ) -> Array:
        """K[own rows, visiting rows]·coef, or with the visitors as targets K[visiting rows, own rows]·coef."""
        sides = (self._data, own), (HostMatrix(visitors, like=self._data), np.arange(visitors.shape[0]))
        return product_of(self._engine(kernel, width), *sides[as_targets], *sides[not as_targets], coef)

    @_threaded
    def reset(self, kernel: KernelFunction, width: Width, rows: Array, v: Array, g_bar: Array, flags: Array) -> float:
        """Returns the share from which shrinking pays here."""
        engine, self._gradient = self._engine(kernel, width), None
        if not len(rows):
            return 0.0
        budget = self._workspace.cache_bytes * engine.caches_rows

        def sums_for(rows: Array) -> PaneSums:
            return PaneSums([Pane(engine, self._data, np.unique(rows), budget, self._n_rows)], rows)

        self._gradient = LocalGradient(engine, self._data, sums_for)
        self._gradient.reset(rows, v, g_bar, flags)
        return self._gradient.shrinking_pays_from

    def _apply(self, update: Update | None) -> LocalGradient:
        assert self._gradient is not None
        if update is not None:
            positions, flags, keys, rows, coef = update
            self._gradient.update(positions, flags, keys, coef, HostMatrix(rows, like=self._data))
        return self._gradient

    @_threaded
    def violators(self, update: Update | None, slices: int, groups: int, watched: Array) -> Violators:
        return self._apply(update).violators(slices, groups, watched)

    @_threaded
    def read(self, update: Update | None) -> tuple[Array, Array]:
        return self._apply(update).read()
