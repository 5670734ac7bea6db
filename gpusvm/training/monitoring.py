"""The monitor of a fit, with the listeners that its settings ask for."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from gpusvm.runtime.display import Display
from gpusvm.solver.monitor import Monitor, Progress
from gpusvm.training.settings import Settings


class _FitDisplay(Display):
    _worst = 0.0

    def __call__(self, progress: Progress) -> None:
        """Within a problem, the share is how far the violation has come down, on a log scale."""
        distance = math.log(max(progress.violation / progress.tol, 1))
        self._worst = max(self._worst, distance)
        within = 1 - distance / self._worst if distance else 0
        figures = f"violation {progress.violation:.2g} (tol {progress.tol:g}), {progress.n_support:,} support vectors"
        if progress.problems_total > 1:
            figures += f", {progress.problems_done:,} of {progress.problems_total:,} problems done"
        self.show((progress.problems_done + within) / max(1, progress.problems_total), figures, progress.seconds)


@contextmanager
def monitoring(settings: Settings) -> Iterator[Monitor]:
    monitor = Monitor(settings.max_time, [] if settings.callback is None else [settings.callback])
    display = _FitDisplay() if settings.verbose else None
    if display is not None:
        monitor.listeners.append(display)
    try:
        yield monitor
    finally:
        if display is not None:
            display.close()
