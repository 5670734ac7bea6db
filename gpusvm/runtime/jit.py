"""The one way in which this package compiles a function with Numba.

Whatever needs a private part of Numba is optional. Without all of it, a function is compiled by plain `numba.njit`.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

from gpusvm.runtime import code_cache
from gpusvm.runtime.forks import free_in_children

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
with suppress(ImportError, AttributeError):
    from gpusvm.runtime.compiler import Compiler

    _OPTIONS["pipeline_class"] = Compiler


def _if_supported(**options: bool) -> dict[str, bool]:
    """Keep those of these options that the installed Numba knows. They only affect speed."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# Compiled code never allocates, so it needs no reference counts (`_nrt`), which cost more than a short loop.
_OPTIONS |= _if_supported(_nrt=False, no_cfunc_wrapper=True)
_REGROUPING = {"reassoc", "contract"}
_SWITCHING = threading.RLock()
_IS_DISABLED = numba.config.DISABLE_JIT
free_in_children(global_compiler_lock)


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Set NUMBA_DISABLE_JIT aside for this package alone, whose vector code has no meaning in Python."""
    with _SWITCHING:
        before = numba.config.DISABLE_JIT
        numba.config.DISABLE_JIT = 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = before


def _njit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    decorate = numba.njit(**_OPTIONS, **options)
    if not _IS_DISABLED:
        return decorate(function)
    dispatcher = _jit_enabled()(decorate)(function)
    dispatcher.compile = _jit_enabled()(dispatcher.compile)  # Numba compiles its own built-ins through `njit`
    return dispatcher


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL, and its machine code is kept on disk."""
    dispatcher = _njit(function, **options)
    code_cache.install(dispatcher)
    return dispatcher


def compiled_sums(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `compiled`, but the compiler may regroup sums, so that they vectorise.

    A loop that sums must store nothing. One that stores is vectorised only where its arrays lie far enough apart,
    and the sum's last bit would depend on their addresses.
    """
    return compiled(function, fastmath=_REGROUPING)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls."""
    return _njit(function, **_if_supported(no_cpython_wrapper=True))


def inlined(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a subroutine that is always inlined, because a call would pass its vectors through memory."""
    return _njit(function, **_if_supported(no_cpython_wrapper=True, forceinline=True), **options)


def inlined_sums(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `inlined`, with the freedom of `compiled_sums`."""
    return inlined(function, fastmath=_REGROUPING)
