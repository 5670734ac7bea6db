"""Results go to standard output, in LIBSVM's lines or as JSON; everything else goes to standard error."""

from __future__ import annotations

import errno
import importlib.util
import io
import json
import math
import os
import sys
from argparse import Namespace
from typing import Any


class _WindowsPipe(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno == errno.EINVAL:
                raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from None
            raise


def recognise_closed_pipe() -> None:
    """Windows reports a write to a closed pipe as an invalid argument. Make it a BrokenPipeError, as elsewhere."""
    if os.name == "nt" and sys.stdout is not None and not sys.stdout.isatty():
        pipe = io.BufferedWriter(_WindowsPipe(sys.stdout.fileno(), "w", closefd=False))
        sys.stdout = io.TextIOWrapper(pipe, sys.stdout.encoding, sys.stdout.errors, line_buffering=True)


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def fail(message: str, status: int = 1) -> int:
    print(f"gpusvm: error: {_one_line(message)}", file=sys.stderr)
    return status


def warn(message: str) -> None:
    print(f"gpusvm: warning: {_one_line(message)}", file=sys.stderr)


def note(flags: Namespace, message: str) -> None:
    if not getattr(flags, "quiet", False):
        print(f"gpusvm: {_one_line(message)}", file=sys.stderr)


def _jsonable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(figures: dict[str, Any]) -> str:
    return json.dumps(_jsonable(figures))


def report(flags: Namespace, lines: list[str], figures: dict[str, Any], even_if_quiet: bool = False) -> None:
    if flags.json:
        print(as_json(figures))
    elif lines and (even_if_quiet or not getattr(flags, "quiet", False)):
        encoding = sys.stdout.encoding or "utf-8"
        print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding))


def require_extra(extra: str, module: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ImportError(f"this needs {module}: install gpusvm with the extra [{extra}]")
