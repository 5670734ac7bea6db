"""The state of a running fit on disk. β is all of it: the solver rebuilds the rest."""

from __future__ import annotations

import hashlib
import math
import os
import time
from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from gpusvm.backends.matrix import Matrix
from gpusvm.kernel_function import KernelFunction
from gpusvm.runtime.arrays import Array
from gpusvm.solver.monitor import Progress
from gpusvm.storage.archive import read_archive, refusing_damage, write_archive
from gpusvm.storage.atomic import PathLike, remove_partials, require_output
from gpusvm.training.layout import table_shape
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.solution import Start

VERSION = 1
_FIRST_INTERVAL, _LONGEST_INTERVAL = 0.5, 30.0  # seconds
_MOST_TIME_SAVING = 0.05


class Checkpoint:
    """A listener that saves often at first, and then at intervals that grow with the fit."""

    def __init__(
        self, path: PathLike, data: Matrix, kernel: KernelFunction, examples: Examples, settings: Settings
    ) -> None:
        require_output(path)
        remove_partials(path)
        self._path, self._shape = path, table_shape(settings.form, examples)
        # Only what defines the optimum: a fit may go on with another tolerance, limit or device.
        self._identity = {
            "data": f"{data.shape} {data.checksum():016x}",
            "labels": hashlib.sha256(examples.y.astype("<f8").tobytes()).hexdigest(),
            "weights": hashlib.sha256(examples.weights.astype("<f8").tobytes()).hexdigest(),
            "form": settings.form,
            **{name: float(getattr(settings, name)) for name in ("C", "nu", "epsilon")},
            **{"kernel" if name == "name" else name: value for name, value in asdict(kernel).items()},
        }
        self._snapshot: Callable[[], Array] | None = None
        self._due = _FIRST_INTERVAL

    def load(self) -> Start | None:
        if not os.path.exists(self._path):
            return None
        header, arrays = read_archive(self._path, "checkpoint", VERSION)
        with refusing_damage(self._path, "gpusvm checkpoint"):
            differing = [name for name, value in self._identity.items() if not _same(header["fit"][name], value)]
            beta = np.zeros(self._shape)
            if not differing:
                beta.reshape(-1)[arrays["cells"]] = np.asarray_chkfinite(arrays["beta"])
        if differing:
            raise ValueError(
                f"the checkpoint {os.fspath(self._path)} belongs to another fit (it differs in "
                f"{', '.join(differing)}): delete it, or name another path"
            )
        return Start(beta)

    def watch(self, snapshot: Callable[[], Array]) -> None:
        self._snapshot = snapshot

    def save(self) -> None:
        if self._snapshot is not None:
            beta = self._snapshot().reshape(-1)
            cells = np.flatnonzero(beta)
            write_archive(
                self._path,
                "checkpoint",
                VERSION,
                {"fit": self._identity},
                {"cells": cells, "beta": beta[cells]},
            )

    def __call__(self, progress: Progress) -> None:
        if progress.seconds >= self._due:
            began = time.monotonic()
            self.save()
            interval = min(max(_FIRST_INTERVAL, progress.seconds / 10), _LONGEST_INTERVAL)
            self._due = progress.seconds + max(interval, (time.monotonic() - began) / _MOST_TIME_SAVING)

    def remove(self) -> None:
        if os.path.exists(self._path):
            os.remove(self._path)


def _same(stored: object, value: object) -> bool:
    """gamma='scale' may differ in its last digits between machines."""
    if isinstance(stored, float) and isinstance(value, float):
        return stored == value or (math.isfinite(value) and abs(stored - value) <= 1e-12 * abs(value))
    return stored == value
