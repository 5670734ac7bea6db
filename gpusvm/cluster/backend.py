"""The cluster as one more backend."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpusvm.backends.cpu.engine import CpuEngine
from gpusvm.backends.interface import Blocks, Gradient, Gram, Reuse, Tuning, Workspace
from gpusvm.backends.local.tasks import entries_of, square_blocks
from gpusvm.backends.recovery import recovering_gradient
from gpusvm.cluster.gradient import ShardedGradient
from gpusvm.cluster.sharded_matrix import ShardedMatrix, WorkerLost
from gpusvm.cluster.spreading import solve_whole_problems
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix, Matrix
from gpusvm.runtime.arrays import FLOAT64, Array, Width
from gpusvm.runtime.sparse import stacked
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.options import Options
from gpusvm.solver.problems import Problems
from gpusvm.solver.solve import Delegating

_VISITING_ENTRIES = 1 << 22


class ShardedGram(Delegating):
    def __init__(self, data: ShardedMatrix, kernel: KernelFunction) -> None:
        self.data, self.kernel = data, kernel

    def tuning(self, width: Width) -> Tuning:
        """Rounds are dear here, so they are large."""
        return Tuning(2048, 512, 2048, 384, 384, 1 << 22, side_by_side=False)

    def delegate(self, problems: Problems, options: Options, monitor: Monitor) -> bool:
        return solve_whole_problems(self.data, self.kernel, problems, options, monitor)

    def gradient(self, width: Width) -> Gradient:
        return recovering_gradient(ShardedGradient(self.data, self.kernel, width), WorkerLost, self.data.recover)

    def blocks(self, rows: Array, starts: Array, width: Width) -> Blocks:
        distinct, places = np.unique(rows, return_inverse=True)
        local = HostMatrix(self.data.take(distinct))
        return square_blocks(CpuEngine(self.kernel, local, width), local, places, starts)

    def entries(self, lines: Array, columns: Array) -> Array:
        """The rows come to the client, a bounded number at a time."""
        own, step = self.data.take(lines), 1 + int(_VISITING_ENTRIES / (self.data.mean_row_length + 1))
        result = np.empty((len(lines), len(columns)))
        for first in range(0, len(columns), step):
            local = HostMatrix(stacked([own, self.data.take(columns[first : first + step])]))
            sides = np.split(np.arange(local.shape[0]), [len(lines)])
            result[:, first : first + step] = entries_of(CpuEngine(self.kernel, local, FLOAT64), local, *sides)
        return result

    def product(self, targets: Array, sources: Array, coef: Array, width: Width) -> Array:
        """The shorter side visits the shards, a bounded number of rows at a time."""
        result, as_targets = np.zeros((coef.shape[1], len(targets))), len(targets) < len(sources)
        visitors, parts = (targets, self.data.split(sources)) if as_targets else (sources, self.data.split(targets))
        step = 1 + int(_VISITING_ENTRIES / (self.data.mean_row_length + 1))

        def visit(part: slice) -> list[Any]:
            rows = self.data.fetch(visitors[part])
            calls = [
                (self.kernel, width, own, rows, coef[mine if as_targets else part], as_targets) for mine, own in parts
            ]
            return self.data.call("product", calls)

        for first in range(0, len(visitors), step):
            part = slice(first, first + step)
            for (mine, _), sums in zip(parts, self.data.retrying(lambda part=part: visit(part)), strict=True):  # type: ignore[misc]
                result[:, part if as_targets else mine] += sums
        return result

    def products(
        self, targets: Array, target_starts: Array, sources: Array, source_starts: Array, coef: Array, width: Width
    ) -> Array:
        runs = [
            [slice(starts[p], starts[p + 1]) for starts in (target_starts, source_starts)]
            for p in range(len(target_starts) - 1)
        ]
        return np.concatenate([self.product(targets[a], sources[b], coef[b], width) for a, b in runs], axis=1)

    def make_room(self, size: float) -> None:
        """The row caches lie on the workers."""

    def close(self) -> None:
        """All that the workers hold belongs to the matrix."""


class ClusterBackend:
    """Its own workspace: the matrix that it is given is in place already."""

    def open(self, data: Matrix, cache_bytes: int) -> Workspace:
        assert isinstance(data, ShardedMatrix)
        self._data = data
        return self

    def gram(self, kernel: KernelFunction, classes: Array | None = None, reuse: Reuse = Reuse.NOTHING) -> Gram:
        return ShardedGram(self._data, kernel)

    def close(self) -> None:
        """Whoever loaded the matrix closes it."""
