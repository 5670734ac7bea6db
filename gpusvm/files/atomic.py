"""Files that are either the old one or the whole new one, whenever the process dies."""

from __future__ import annotations

import glob
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_LONGEST_STEM = 50  # letters of up to four bytes, in a name of at most 255
_RENAMES_OPEN_FILES = os.name != "nt"
_SECONDS_TO_LOCK = 5  # an empty file this young may be one whose writer has yet to lock it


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
    partial = target.with_name(f".{target.name[:_LONGEST_STEM]}.{os.urandom(4).hex()}.part")
    try:
        return target, partial, open(partial, "xb")
    except OSError as error:
        raise type(error)(f"cannot write {os.fspath(path)}: {error.strerror}") from None


def _lock(file: BinaryIO) -> bool:
    """False if another process holds it. Windows needs no lock, since it does not delete an open file."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        pass
    return True


def remove_partials(path: PathLike) -> None:
    """Clear up after processes that were killed while they wrote this path. A live writer holds its lock."""
    target = Path(os.path.realpath(path))
    for partial in target.parent.glob(f".{glob.escape(target.name[:_LONGEST_STEM])}.{'[0-9a-f]' * 8}.part"):
        with suppress(OSError):
            with open(partial, "rb") as file:
                status = os.fstat(file.fileno())
                abandoned = (status.st_size or time.time() - status.st_mtime > _SECONDS_TO_LOCK) and _lock(file)
            if abandoned:
                partial.unlink()


@contextmanager
def _naming_failure(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, BrokenPipeError) or error.errno is None:
            raise
        name = "standard output" if os.fspath(path) == "-" else os.fspath(path)
        raise type(error)(error.errno, f"cannot write it: {error.strerror}", name) from None


def reason(error: OSError) -> str:
    return f"{error.filename}: {error.strerror}" if error.filename else str(error)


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
    with _naming_failure(path):
        if os.fspath(path) in ("-", "/dev/stdout"):
            sys.stdout.flush()
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif _is_stream(path):
            with open(path, "wb") as stream:
                yield stream
        else:
            remove_partials(path)
            target, partial, file = _open_beside(path)
            try:
                with file:
                    _lock(file)
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                    if target.exists():
                        with suppress(OSError):  # not every file system has modes
                            shutil.copymode(target, partial)
                    if _RENAMES_OPEN_FILES:  # while the lock holds
                        os.replace(partial, target)
                if not _RENAMES_OPEN_FILES:
                    os.replace(partial, target)
            finally:
                partial.unlink(missing_ok=True)
