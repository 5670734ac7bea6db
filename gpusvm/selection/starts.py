"""Where the fits of a search start: at their own fold's solution for a neighbouring candidate.

No other solution will do. One that saw the fold's held-out rows survives within `tol`, and favours their labels.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

from gpusvm import thresholds
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.training.settings import Settings, growth
from gpusvm.training.solution import Start

_MOST_KEPT = 6  # candidates come in the order of gamma and then of C, so this reaches back over a usual row of a grid
_MOST_KEPT_CELLS = 1 << 20  # of β, for all folds: 8 MB
_FEW_FOLDS = 10  # so many keep their last solution whatever its size


class _Solved(NamedTuple):
    kernel: KernelFunction
    settings: Settings
    start: Start


class Starts:
    """Each fold's latest solutions. Only the last keeps its Kβ."""

    def __init__(self, n_folds: int) -> None:
        self._solved = [deque[_Solved]() for _ in range(n_folds)]

    def start_for(self, fold: int, kernel: KernelFunction, settings: Settings) -> Start | None:
        solved = self._solved[fold]
        if not solved:
            return None
        nearest = solved[-1]
        if nearest.kernel != kernel:
            nearest = min(solved, key=lambda each: _distance(each, kernel, settings))
            if _distance(nearest, kernel, settings) > math.log(thresholds.FURTHEST_START):
                return None
            nearest = nearest._replace(start=Start(nearest.start.beta))
        return nearest.start.scaled(growth(nearest.settings.C, settings.C) if settings.formulation.has_c else 1)

    def keep(self, fold: int, kernel: KernelFunction, settings: Settings, start: Start) -> None:
        solved = self._solved[fold]
        if solved:
            solved[-1] = solved[-1]._replace(start=Start(solved[-1].start.beta))
        solved.append(_Solved(kernel, settings, start.scaled(1)))  # a copy: a view would hold all its tables
        room = _MOST_KEPT_CELLS // (len(self._solved) * start.beta.size)
        if len(solved) > min(_MOST_KEPT, max(room, len(self._solved) <= _FEW_FOLDS)):
            solved.popleft()


def _distance(solved: _Solved, kernel: KernelFunction, settings: Settings) -> float:
    """On a log scale. β changes about half as fast with C as with gamma."""
    old = solved.settings
    if replace(solved.kernel, gamma=kernel.gamma) != kernel or not (kernel.gamma and solved.kernel.gamma):
        return math.inf
    steps = (kernel.gamma / solved.kernel.gamma, math.sqrt(settings.C / old.C), settings.nu / old.nu)
    return sum(abs(math.log(step)) for step in steps)
