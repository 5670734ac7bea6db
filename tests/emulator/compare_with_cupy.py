"""Prints how the stand-in differs from the real CuPy. It needs a process in which `cupy` is the real one."""

import importlib
import inspect
import json
import re
from unittest.mock import MagicMock

import cupy_backends.cuda.libs

from tests.emulator.stand_in import MODULES

cupy_backends.cuda.libs.cublas = MagicMock()  # gemm is plain Python; only its import needs the library itself


def parameters(thing):
    """By introspection, or for compiled classes from the first line of the docstring."""
    line = re.match(r"[\w.]+\((.*?)\)( -> .*)?$", (thing.__doc__ or "").strip().split("\n")[0])
    try:
        names = list(inspect.signature(thing).parameters)
    except ValueError:
        names = None
    if line and (names is None or "args" in names):
        names = [part.split("=")[0].split(":")[0].split()[-1] for part in line[1].split(",") if part.strip()]
    return names and [name.lstrip("*") for name in names if name != "self"]


def members():
    for module, names in MODULES.items():
        for name, ours in names.items():
            real = getattr(importlib.import_module(module), name, None)
            yield f"{module}.{name}", ours, real
            for member, value in vars(ours).items() if isinstance(ours, type) else ():
                if not member.startswith("_") or member in ("__enter__", "__dlpack_device__"):
                    yield f"{module}.{name}.{member}", value, getattr(real, member, None)


problems, compared = [], 0
for label, ours, real in members():
    if real is None:
        problems.append(f"{label} does not exist")
    elif callable(ours) and not label.endswith("Error") and parameters(real) is not None:
        compared += 1
        mine = parameters(ours) or []
        if parameters(real)[: len(mine)] != mine:
            problems.append(f"{label} takes {parameters(real)}, not {mine}")
print(json.dumps([problems, compared]))
