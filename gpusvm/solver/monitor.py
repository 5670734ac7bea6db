"""What watches a fit from outside: the clock, the user's callback, progress displays and checkpoints."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpusvm.runtime.arrays import Array
from gpusvm.runtime.naming import public
from gpusvm.runtime.threads import current_team
from gpusvm.solver.problems import Outcome


@public
@dataclass(frozen=True)
class Progress:
    """The state of a fit. The first four figures belong to the binary problem that last took a step."""

    violation: float
    tol: float
    n_support: int
    n_iter: int
    problems_done: int
    problems_total: int
    seconds: float


Listener = Callable[[Progress], object]


class Monitor:
    """Listeners are called one at a time, on any of the fit's threads. One that returns True stops the fit."""

    def __init__(self, max_time: float | None = None, listeners: Sequence[Listener] = ()) -> None:
        self.listeners = list(listeners)
        self.stop: Outcome | None = None
        self._started = time.monotonic()
        self._max_time = max_time
        self._done = self._total = 0
        self._lock = threading.Lock()

    def seconds_left(self) -> float | None:
        if self.stop is not None:
            return 0.0
        return None if self._max_time is None else self._max_time - (time.monotonic() - self._started)

    def expect(self, problems: int) -> None:
        with self._lock:
            self._total += problems

    def reopen(self, problems: int) -> None:
        with self._lock:
            self._done = max(0, self._done - problems)

    def report(self, violation: float, tol: float, beta: Array, n_iter: int, finished: int = 0) -> None:
        current_team().check()
        seconds = time.monotonic() - self._started
        if self._max_time is not None and seconds >= self._max_time:
            self.stop = self.stop or Outcome.MAX_TIME
        if not self.listeners:
            return
        with self._lock:
            self._done += finished
            progress = Progress(
                float(violation), tol, int(np.count_nonzero(beta)), int(n_iter), self._done, self._total, seconds
            )
            for listener in self.listeners:
                if listener(progress):
                    self.stop = self.stop or Outcome.CALLBACK
