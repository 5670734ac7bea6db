"""The CUDA sources, and the parameter lists that they declare. This module needs no CuPy."""

from __future__ import annotations

import functools
import operator
import re
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpusvm.data.kernel_function import Kernel
from gpusvm.runtime.arrays import FLOAT32, DType

_PACKAGE: Any = files("gpusvm")  # a folder, or a path within a zip
# A wheel has the folder inside the package, and a checkout has it beside the package.
FOLDER = _PACKAGE / "kernels"
if not FOLDER.is_dir():
    FOLDER = (_PACKAGE.resolve() if isinstance(_PACKAGE, Path) else _PACKAGE).parent / "kernels"

_DECLARATION = re.compile(r'extern "C" __global__ void __launch_bounds__\([^)]*\)\s+(\w+)\(([^)]*)\)')
_C_TYPES = {"int": np.int32, "offset_t": np.int64, "double": np.float64, "unsigned": np.uint8}


class Parameter(NamedTuple):
    name: str
    dtype: DType | None  # None for void*
    scalar: Callable[[Any], Any] | None  # makes the NumPy scalar that a value is passed as; None for an array


@functools.cache
def source_of(file: str) -> str:
    """The file's text with its headers pasted in, so that CuPy's cache on disk notices a change in a header."""
    text = (FOLDER / file).read_text(encoding="utf-8")
    text = re.sub(r'#include "(.+)"', lambda match: source_of(match[1]), text)
    return text.encode("ascii", "replace").decode()  # CuPy writes the source out in the locale's encoding


def variant(kernel: str, /, **macros: int) -> str:
    """The name under which a CUDA kernel is launched with these macros fixed at compile time."""
    return " ".join((kernel, *(f"-D{macro}={value:d}" for macro, value in macros.items())))


def formula_macros(kind: Kernel, differences: bool) -> dict[str, int]:
    """What kernels/formula.cuh is compiled with."""
    return {"TERM": kind.term, "PROFILE": kind.profile, "DIFFERENCES": differences}


def options_for(name: str, dtype: DType) -> tuple[str, ...]:
    """The compiler's options for a CUDA kernel or a variant of one."""
    return (f"-DREAL={'float' if dtype == FLOAT32 else 'double'}", *name.split()[1:])


@functools.cache
def declarations() -> dict[str, tuple[str, str]]:
    """Each CUDA kernel's file and parameter list."""
    sources = sorted(path.name for path in FOLDER.iterdir() if path.name.endswith(".cu"))
    return {name: (file, listed) for file in sources for name, listed in _DECLARATION.findall(source_of(file))}


@functools.cache
def parameters_of(name: str, dtype: DType) -> tuple[Parameter, ...]:
    parameters = []
    for declared in declarations()[name.split()[0]][1].split(","):
        words = [word for word in re.findall(r"\w+", declared) if word != "const"]
        kind = None if words[0] == "void" else dtype if words[0] == "real" else np.dtype(_C_TYPES[words[0]])
        parameters.append(Parameter(words[-1], kind, None if kind is None or "*" in declared else _scalar_of(kind)))
    return tuple(parameters)


@functools.cache
def _scalar_of(dtype: DType) -> Callable[[Any], Any]:
    """The conversion goes through a Python number, so that a value too large for the dtype raises an error."""
    number = float if dtype.kind == "f" else operator.index
    return functools.lru_cache(1024, typed=True)(lambda value: dtype.type(number(value)))
