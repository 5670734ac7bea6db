"""The one way in which this package compiles a function with Numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from gpusvm.runtime.code_cache import CodeCache
from gpusvm.runtime.compiler import Compiler

# Compiled code never allocates, so it needs no reference counts (`_nrt`), which cost more than a short loop.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "pipeline_class": Compiler}


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL, and its machine code is kept on disk."""
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    dispatcher._cache = CodeCache(dispatcher)
    return dispatcher


def compiled_sums(function: Callable[..., Any]) -> Callable[..., Any]:
    """Lets the compiler regroup sums, so that they vectorise.

    A loop that sums must store nothing. One that stores is vectorised only where its arrays lie far enough apart,
    and the sum's last bit would depend on their addresses.
    """
    return compiled(function, fastmath={"reassoc", "contract"})


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A subroutine that takes vectors, which a call would pass through memory."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
