"""A process for work that may crash, outlast its time, or change CuPy's allocator.

This module imports nothing that starts CUDA, which reads its environment variables only once.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any


class WorkFailed(Exception):
    pass


class Worker:
    """Runs one generator at a time. After a failure the next gets a new process, as CUDA's errors are sticky."""

    def __init__(self, environment: dict[str, str]) -> None:
        self._environment = environment
        self._process: Any = None

    def results(self, work: Callable[[], Iterator[Any]], seconds: float) -> Iterator[Any]:
        """Yield what `work` yields, none of which may be None. Raises TimeoutError or WorkFailed."""
        deadline = time.monotonic() + seconds
        if self._process is None:
            self._start()
        try:
            self._connection.send(work)
            while self._connection.poll(max(0.0, deadline - time.monotonic())):
                if (result := self._connection.recv()) is None:
                    return
                if isinstance(result, WorkFailed):
                    raise result
                yield result
            raise TimeoutError
        except (EOFError, ConnectionError):
            self._process.join(max(0.0, deadline - time.monotonic()))
            status = self._process.exitcode
            self.close()
            raise WorkFailed(f"its process ended with status {status}") from None
        except BaseException:
            self.close()
            raise

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, self._environment), daemon=True)
        process.start()
        theirs.close()
        self._process = process

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._connection.close()
            self._process = None


def _serve(connection: Any, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    os.dup2(2, 1)  # standard output is for the report
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends this process
    while True:
        work = connection.recv()
        try:
            for result in work():
                connection.send(result)
            connection.send(None)
        except Exception as error:
            traceback.print_exc()
            connection.send(WorkFailed(f"{type(error).__name__}: {error}"))
