"""Tells a fit that is slow from one that will not end."""

from __future__ import annotations

import math
from collections.abc import Callable

_LEAST_WINDOW, _WINDOW_PER_VARIABLE = 2_000_000, 500
_LEAST_PATIENCE, _VARIABLES_PER_PATIENCE = 8, 50
_VIOLATION_SHRINKS_TO = 0.7


class StallGuard:
    """Judges progress once in each window of pair steps.

    A fit goes on if its least violation fell markedly, or if its objective falls fast enough to close the
    duality gap within `patience` more windows. Both limits grow with the problem. Work is counted, not
    timed, so the verdict repeats.
    """

    def __init__(self, n_variables: int) -> None:
        self._window = max(_LEAST_WINDOW, _WINDOW_PER_VARIABLE * n_variables)
        self._patience = max(_LEAST_PATIENCE, n_variables // _VARIABLES_PER_PATIENCE)
        self._work = 0
        self._gain = 0.0
        self._least = self._least_before = math.inf

    def is_stalled(self, work: int, violation: float, gain: float, gap: Callable[[], float]) -> bool:
        self._work += work
        self._gain += gain
        self._least = min(self._least, violation)
        if self._work < self._window:
            return False
        moving = self._least < _VIOLATION_SHRINKS_TO * self._least_before or self._gain * self._patience > gap()
        self._work, self._gain, self._least_before = 0, 0.0, self._least
        return not moving
