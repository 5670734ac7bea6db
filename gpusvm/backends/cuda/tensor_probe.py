"""A process trusts a GPU's tensor cores only after their tile has agreed with the plain one on a small probe.

NVIDIA's manual leaves their rounding open, and a card may be newer than gpusvm.
"""

from __future__ import annotations

import numpy as np

from gpusvm import thresholds
from gpusvm.backends.cuda.card import card_of
from gpusvm.backends.cuda.dense import DenseTiles
from gpusvm.backends.cuda.device import Device
from gpusvm.backends.cuda.memory_plan import MemoryPlan
from gpusvm.backends.local.tasks import task_table
from gpusvm.data.kernel_function import RBF, KernelFunction
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime.arrays import FLOAT32
from gpusvm.runtime.caller import warn_caller

_ROWS = 32  # every lane of a product, in few enough bytes for the least memory plan
_FEATURES = 70  # past two chunks
MOST_ROUNDINGS = thresholds.TENSOR_ROUNDINGS  # a lost lo is worth some thousands
_verdicts: dict[int, bool] = {}


def roundings_between_tiles(device: Device, plan: MemoryPlan) -> float:
    """The largest difference of an entry, in float32's roundings of 1."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((_ROWS, _FEATURES)) * 2.0 ** rng.integers(-3, 1, (_ROWS, 1))  # so the units differ
    data = HostMatrix(X.astype(FLOAT32), sparse=False)
    rows = np.arange(_ROWS)
    entries = []
    for splits in (False, True):
        tiles = DenseTiles(device, plan, KernelFunction(RBF.name, 0.5 / _FEATURES), data, FLOAT32, splits)
        packed = tiles.packer.pack(data, None, rows, "targets")
        out = device.scratch("work", _ROWS**2, FLOAT32)
        tiles.launch("rows", packed, packed, task_table(1, 0, _ROWS, 0, _ROWS, 0, _ROWS), rows, out)
        entries.append(device.fetch(out).copy())
    return float(np.abs(entries[0] - entries[1]).max() / np.finfo(FLOAT32).epsneg)


def trusts_tensor_cores(device: Device, plan: MemoryPlan) -> bool:
    if not card_of(device.number).has_tensor_tile:
        return False
    if device.number not in _verdicts:
        with device.lock:
            roundings = roundings_between_tiles(device, plan)
        _verdicts[device.number] = roundings <= MOST_ROUNDINGS  # NaN fails
        if not _verdicts[device.number]:
            warn_caller(
                f"the tensor cores of GPU {device.number} differ from its ordinary units by {roundings:.3g} roundings, "
                "so gpusvm does without them: results stay right, but wide data is slower. Please report this, with "
                "what `gpusvm check` prints",
                RuntimeWarning,
            )
    return _verdicts[device.number]
