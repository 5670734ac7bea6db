"""Machine code on disk, in place of Numba's own cache.

Numba's cache notices a change only in a function's own file, cannot read a folder that it cannot write, and loads
the whole compiler before it looks. Here a function's code is valid until anything that it refers to changes.

This needs private parts of Numba. If they are missing or fail, the code is compiled in every process, with a warning.
"""

from __future__ import annotations

import functools
import hashlib
import inspect
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import EnumType
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from gpusvm.runtime import signatures
from gpusvm.runtime.ahead import helpers
from gpusvm.runtime.caller import warn_caller
from gpusvm.runtime.display import announce_compilation

try:
    from numba.core.caching import NullCache
    from numba.core.compiler import CompileResult
    from numba.core.serialize import dumps
except ImportError:
    NullCache = object

_UNSUPPORTED = (
    f"gpusvm cannot keep compiled code with Numba {numba.__version__}, so every process compiles it again: "
    "upgrade gpusvm, or install an earlier Numba"
)
SEAL_BYTES = 24  # a file is its seal, and then a pickle
# The members of `numba.config` that change the code. The processor and its features are in the codegen's own key.
_SETTINGS = (
    "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "USING_SVML", "BOUNDSCHECK", "DEBUGINFO_DEFAULT",
    "EXTEND_VARIABLE_LIFETIMES", "ENABLE_PROFILING", "DEBUG_JIT", "DEBUG_NRT", "LLVM_REFPRUNE_PASS",
    "LLVM_REFPRUNE_FLAGS",
)  # fmt: skip
# The suffix names Python's version and its binary interface, which is another in a free-threaded build.
_VERSIONS = numba.__version__, llvmlite.__version__, np.__version__, sys.version_info[:2], EXTENSION_SUFFIXES[0]


@functools.cache
def folders() -> list[Path]:
    """The cache folders. Code is read from any of them, and written to the first one that is writable."""
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(named, "gpusvm")]
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    of_user = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME") or usual
    return [Path(__file__).parents[1] / "__pycache__", Path(os.path.expanduser(of_user), "gpusvm")]


def folder_to_write() -> Path | None:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:SEAL_BYTES]


@functools.cache
def _digest_of_module(name: str) -> str:
    """The module's loader reads the file, which may lie in a zip."""
    module: Any = sys.modules[name]
    return _digest(module.__loader__.get_data(module.__file__))


def _described(value: Any) -> Iterator[object]:
    if hasattr(value, "py_func"):
        yield fingerprint(value.py_func)
        for name, option in sorted(value.targetoptions.items()):
            yield name, sorted(option) if isinstance(option, set) else option
    elif hasattr(value, "_defn"):  # an intrinsic, whose code generator may use anything in its file
        yield _digest_of_module(value._defn.__globals__["__name__"])
    elif isinstance(value, type) and hasattr(value, "_fields"):
        yield value._fields
    elif isinstance(value, EnumType):
        yield dict(value.__members__)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, int | float | str | bytes | tuple | np.generic | np.dtype):
        yield value


@functools.cache
def fingerprint(function: Callable[..., Any]) -> str:
    """A digest of a function's code, and of the constants, records and compiled functions that it names."""
    code = function.__code__
    names = [*code.co_names, *function.__annotations__.values()]
    modules = [vars(value) for name in names if inspect.ismodule(value := function.__globals__.get(name))]
    scopes = [function.__globals__, *(scope for scope in modules if scope["__name__"].startswith("gpusvm"))]
    named = [part for scope in scopes for name in names for part in _described(scope.get(name))]
    return _digest(code.co_code, code.co_consts, code.co_names, function.__defaults__, named)


class CodeCache(NullCache):
    """One file for each function, signature, processor and compiler. With no index, processes may fill it together."""

    last_compiled = 0.0  # when any function was last compiled or loaded, by the monotonic clock

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def _name(self, signature: Any, codegen: Any) -> str:
        function = self._dispatcher.py_func
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        variant = _digest(str(signature), codegen.magic_tuple(), settings, _VERSIONS)
        return f"{function.__module__}.{function.__name__}.{variant}.code"

    def _seal(self, name: str, code: bytes) -> bytes:
        """It matches only if the source is unchanged and the file is whole. Damaged machine code would crash."""
        return _digest(name, hashlib.sha256(code).digest(), *_described(self._dispatcher)).encode()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba calls this before it compiles, and compiles only if the result is None."""
        if (found := self._read(signature, context)) is not None:
            return found
        announce_compilation()
        entry = signatures.entry(self._dispatcher.py_func, signature)
        first = signatures.listed(signatures.FIRST_FITS)
        if entry in first and folder_to_write():
            helpers.start(first)
        helpers.take(entry)
        return self._read(signature, context)

    def _read(self, signature: Any, context: Any) -> Any:
        for folder in folders():
            with suppress(Exception):  # the file is missing or damaged, or this Numba cannot load it
                name = self._name(signature, context.codegen())
                content = (folder / name).read_bytes()
                code = content[SEAL_BYTES:]
                if content.startswith(self._seal(name, code)):
                    CodeCache.last_compiled = time.monotonic()
                    return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        CodeCache.last_compiled = time.monotonic()
        try:
            name = self._name(signature, result.codegen)
            code = dumps(result._reduce())
            content = self._seal(name, code) + code
        except Exception:
            _warn_once(_UNSUPPORTED)
            return
        for folder in folders():
            partial = folder / f"{name}.{os.getpid()}"
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                try:
                    partial.write_bytes(content)
                    partial.replace(folder / name)
                    return
                finally:
                    partial.unlink(missing_ok=True)
        _warn_once(why_code_is_lost())


def install(dispatcher: Any) -> None:
    """Give a compiled function this cache, if the installed Numba has a place for it."""
    if NullCache is not object and hasattr(dispatcher, "_cache") and hasattr(CompileResult, "_rebuild"):
        dispatcher._cache = CodeCache(dispatcher)
    else:
        _warn_once(_UNSUPPORTED)


def why_code_is_lost() -> str:
    return (
        f"compiled code cannot be kept in {' or '.join(map(str, folders()))}, so every process compiles it again: "
        "set NUMBA_CACHE_DIR to a folder that can be written"
    )


@functools.cache
def _warn_once(message: str) -> None:
    warn_caller(message, RuntimeWarning)
