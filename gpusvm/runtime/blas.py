"""How many threads BLAS may use."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

from gpusvm.runtime.forks import free_in_children

_lock = threading.Lock()
_limit = ExitStack()
_users = 0
free_in_children(_lock)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy brings a BLAS of its own, which must be loaded to be found

    return ThreadpoolController()


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    with _thread_pools().limit(limits=count, user_api="blas"):
        yield


@contextmanager
def serial_blas() -> Iterator[None]:
    """BLAS's idle threads spin, and would take the cores from the team, which shares out the products itself.

    The limit holds for the whole process, so the last thread to leave lifts it.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(blas_threads(1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
