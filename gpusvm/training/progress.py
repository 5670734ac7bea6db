"""Shows a fit's progress on standard error: a bar in terminals and notebooks, plain lines elsewhere."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpusvm.solver.monitor import Monitor, Progress
from gpusvm.training.settings import Settings

_SECONDS_BETWEEN_LINES = 5.0


class Display:
    """A share between 0 and 1, and a line of figures."""

    def __init__(self, silent: bool = False) -> None:
        self._silent = silent
        self._bar: Any = None
        self._due = _SECONDS_BETWEEN_LINES
        self._unshown = ""
        if not silent and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from tqdm.auto import tqdm

            self._bar = tqdm(total=1000, bar_format="{percentage:3.0f}%|{bar}| {elapsed} {desc}", miniters=0)

    def show(self, share: float, figures: str, seconds: float) -> None:
        if self._bar is not None:
            self._bar.set_description_str(figures, refresh=False)
            self._bar.update(max(0, int(1000 * min(share, 1)) - self._bar.n))
            return
        self._unshown = f"[{seconds:.1f} s] {figures}"
        if seconds >= self._due:
            self._due = seconds + _SECONDS_BETWEEN_LINES
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._unshown and not self._silent:
            print(self._unshown, file=sys.stderr, flush=True)
            self._unshown = ""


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
