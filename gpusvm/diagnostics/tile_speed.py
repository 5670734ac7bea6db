"""The speed of the fused product in each shape of the dense tile, on a GPU."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from gpusvm.backends.cuda.backend import CudaWorkspace
from gpusvm.backends.cuda.dense import DenseTiles
from gpusvm.backends.cuda.operands import SourceRows
from gpusvm.backends.cuda.tensor_probe import trusts_tensor_cores
from gpusvm.backends.cuda.timing import kernel_times
from gpusvm.backends.local.tasks import task_table
from gpusvm.data.kernel_function import RBF, KernelFunction
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime.arrays import FLOAT32, FLOAT64

_FEATURES = 16, 128, 784, 2000
_SOURCES = 2048
_REPEATS = 5


def tile_figures(number: int, n: int) -> Iterator[dict[str, Any]]:
    """For n targets, or as many as an eighth of the free memory holds. They are the sources over and over."""
    rng = np.random.default_rng(0)
    for d in _FEATURES:
        data = HostMatrix(rng.standard_normal((min(n, _SOURCES), d), np.float32))
        m = data.shape[0]
        coef = rng.standard_normal((m, 2), np.float32)
        with closing(CudaWorkspace(number, None, data, 0, shared=False)) as workspace:
            device = workspace.device
            count = int(min(n, device.budget.limit // (32 * max(d, 32))))
            source = SourceRows(device.upload_data(data.values, device.budget))
            for splits in {False, trusts_tensor_cores(device, workspace.plan)}:
                tiles = DenseTiles(device, workspace.plan, KernelFunction(RBF.name, 0.5 / d), data, FLOAT32, splits)
                rows = tiles.packer.pack(data, source, np.arange(count) % m, "targets")
                out = device.upload(np.zeros(2 * count), FLOAT64, "result")
                for shape in list(tiles.shapes):
                    tiles.shapes = [shape]
                    for repeats in (1, _REPEATS):  # the first loads the CUDA kernel
                        with kernel_times() as times:
                            for _ in range(repeats):
                                tiles.launch(
                                    "product", rows, rows, task_table(1, 0, count, 0, m, 0, count), coef, 2, out
                                )
                            device.fetch(out[:1])
                    seconds = times["dense_product float32"]["seconds"] / _REPEATS
                    name = f"{'tensor' if splits else 'plain'}, {shape.targets} x {shape.sources}"
                    yield {"tile": name, "features": d, "tflops": 2 * d * count * m / seconds / 1e12}
