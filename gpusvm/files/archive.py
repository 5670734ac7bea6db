"""An uncompressed zip of one JSON header and raw little-endian arrays.

It holds no pickle, every part has a checksum, and no claim in it can allocate more than the file's size.
"""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpusvm.files.atomic import PathLike, atomic_write
from gpusvm.runtime.arrays import Array

_HEADER = "header.json"
_SYMPTOMS = (
    zipfile.BadZipFile, zlib.error, OSError, EOFError, ArithmeticError, AttributeError, LookupError, RuntimeError,
    TypeError, ValueError,
)  # fmt: skip
_ELEMENT_TYPES = ("<f8", "<f4", "<i8", "<i4", "|b1")


class UnreadableFile(ValueError):
    """Its message names the file and the cause."""


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    stored = {name: np.ascontiguousarray(array, array.dtype.newbyteorder("<")) for name, array in arrays.items()}
    layout = {name: {"dtype": array.dtype.str, "shape": array.shape} for name, array in stored.items()}
    text = json.dumps({"format": f"gpusvm {kind}", "version": version, **header, "arrays": layout}, indent=1)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in stored.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as part:
                part.write(array.reshape(-1).view(np.uint8).data)


@contextmanager
def refusing_damage(path: PathLike, kind: str, *others: type[Exception]) -> Iterator[None]:
    """Whatever goes wrong while a stored file is taken apart, the error names the file."""
    symptoms: tuple[type[Exception], ...] = (*_SYMPTOMS, *others)
    try:
        yield
    except UnreadableFile:
        raise
    except symptoms as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise UnreadableFile(f"{os.fspath(path)} is damaged or is not a {kind}: {cause}") from None


def read_archive(path: PathLike, kind: str, newest_version: int) -> tuple[dict[str, Any], dict[str, Array]]:
    with open(path, "rb") as file, refusing_damage(path, f"gpusvm {kind}"), zipfile.ZipFile(file) as archive:
        if any(part.compress_type != zipfile.ZIP_STORED for part in archive.infolist()):
            raise ValueError("its parts are compressed")
        if sum(max(part.file_size, part.compress_size) for part in archive.infolist()) > os.path.getsize(path):
            raise ValueError("its parts are longer than the file")
        header = json.loads(archive.read(_HEADER))
        if header["format"] != f"gpusvm {kind}":
            raise ValueError(f"it is a {header['format']}")
        if header["version"] > newest_version:
            raise UnreadableFile(
                f"{os.fspath(path)} has format version {header['version']}, and this gpusvm reads up to "
                f"{newest_version}: upgrade gpusvm"
            )
        arrays = {}
        for name, layout in header["arrays"].items():
            if layout["dtype"] not in _ELEMENT_TYPES:
                raise ValueError(f"{name} has the element type {layout['dtype']}")
            arrays[name] = np.frombuffer(archive.read(name), layout["dtype"]).reshape(layout["shape"]).copy()
        return header, arrays
