"""The modules that released pickles name and that have since moved. Today's pickles name only the package."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "gpusvm.kernel_function": "gpusvm.data.kernel_function",
    "gpusvm.estimators.approximate": "gpusvm.estimators.linear",
    "gpusvm.estimators.grid_search": "gpusvm.estimators.search.grid",
}


class _Forwarder:
    """An import hook, which is asked only when no file has the name."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return ModuleType(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = importlib.import_module(MOVED[module.__name__]).__getattribute__


def install() -> None:
    sys.meta_path.append(_Forwarder())
