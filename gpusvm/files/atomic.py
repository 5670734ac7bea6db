"""Files that are either the old one or the whole new one, whenever the process dies."""

from __future__ import annotations

import glob
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


def _is_stream(path: PathLike) -> bool:
    """/dev/null, /dev/stdout and pipes are written to, never replaced."""
    special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    return special or os.fspath(path) in ("-", "/dev/stdout")


def _open_beside(path: PathLike) -> tuple[Path, Path, BinaryIO]:
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {os.fspath(path)}: it is a folder")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {os.fspath(path)}: it is read-only")
    partial = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.part")
    try:
        return target, partial, open(partial, "xb")
    except OSError as error:
        raise type(error)(f"cannot write {os.fspath(path)}: {error.strerror}") from None


def remove_partials(path: PathLike) -> None:
    """Clear up after a process that was killed while it wrote this path."""
    target = Path(os.path.realpath(path))
    for partial in target.parent.glob(f".{glob.escape(target.name[:100])}.{'[0-9a-f]' * 8}.part"):
        partial.unlink(missing_ok=True)


def require_output(path: PathLike, *inputs: PathLike) -> None:
    """Fail now rather than after the work whose result would go there, or at the cost of an input."""
    for source in inputs:
        if os.path.isfile(path) and os.path.isfile(source) and os.path.samefile(path, source):
            raise ValueError(f"writing {os.fspath(path)} would overwrite the input {os.fspath(source)}")
    if not _is_stream(path):
        _, partial, file = _open_beside(path)
        file.close()
        partial.unlink()


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    if os.fspath(path) in ("-", "/dev/stdout"):
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if _is_stream(path):
        with open(path, "wb") as stream:
            yield stream
        return
    target, partial, file = _open_beside(path)
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
