"""The state of a running fit on disk. β is all of it: the solver rebuilds the rest."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from gpusvm.files.archive import read_archive, refusing_damage, write_archive
from gpusvm.files.atomic import PathLike, reason, remove_partials, require_output
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.caller import warn_caller

VERSION = 1
_FIRST_INTERVAL = 0.5  # seconds
_LONGEST_INTERVAL = 30.0  # seconds
_MOST_TIME_SAVING = 0.05


class Checkpoint:
    """Saves often at first, and then at intervals that grow with the fit."""

    def __init__(self, path: PathLike, identity: dict[str, Any], shape: tuple[int, int]) -> None:
        """`identity` tells this fit from others, and `shape` is that of its table of β."""
        require_output(path)
        remove_partials(path)
        self._path = path
        self._identity = identity
        self._shape = shape
        self._snapshot: Callable[[], Array] | None = None
        self._due = _FIRST_INTERVAL
        self._has_warned = False

    def load(self) -> Array | None:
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
        return beta

    def watch(self, snapshot: Callable[[], Array]) -> None:
        self._snapshot = snapshot

    def save(self) -> None:
        """A write that fails costs the checkpoint, and never the fit."""
        if self._snapshot is None:
            return
        beta = self._snapshot().reshape(-1)
        cells = np.flatnonzero(beta)
        try:
            write_archive(
                self._path, "checkpoint", VERSION, {"fit": self._identity}, {"cells": cells, "beta": beta[cells]}
            )
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                warn_caller(f"the fit goes on without a new checkpoint: {reason(error)}")

    def save_if_due(self, seconds: float) -> None:
        if seconds >= self._due:
            began = time.monotonic()
            self.save()
            interval = min(max(_FIRST_INTERVAL, seconds / 10), _LONGEST_INTERVAL)
            self._due = seconds + max(interval, (time.monotonic() - began) / _MOST_TIME_SAVING)

    def remove(self) -> None:
        with suppress(OSError):
            os.remove(self._path)


def _same(stored: object, value: object) -> bool:
    """gamma='scale' may differ in its last digits between machines."""
    if isinstance(stored, float) and isinstance(value, float):
        return stored == value or (math.isfinite(value) and abs(stored - value) <= 1e-12 * abs(value))
    return stored == value
