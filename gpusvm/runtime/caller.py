"""Warnings that name the user's line, however deep in the package they arise."""

from __future__ import annotations

import sys
import warnings

# The user's call may reach us through a pipeline or a search.
_PASSED_OVER = ("gpusvm", "sklearn", "joblib", "contextlib", "functools")


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
