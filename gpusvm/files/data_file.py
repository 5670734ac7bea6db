"""Opens any data file that the command line takes, and tells its kind from its content."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusvm.data.inputs import float_rows
from gpusvm.files.archive import UnreadableFile, refusing_damage
from gpusvm.files.atomic import PathLike
from gpusvm.files.libsvm_data import TextRows, read_rows
from gpusvm.files.streams import Source, marked_encoding, opened, whole_lines
from gpusvm.files.tables.cells import Hints, text_cells, workbook_cells
from gpusvm.files.tables.table import Table, find_table
from gpusvm.runtime.arrays import Array, Rows

_PAIR = re.compile(r"(qid|[+-]?[\d.]+):\S*")
_NUMBER = re.compile(r"[+-]?[\d.]+([eE][+-]?\d+)?")


class Arrays(NamedTuple):
    features: Rows
    labels: Array | None


def is_libsvm_text(head: bytes) -> bool:
    """Most lines with more than a label must have index:value pairs for most of the rest."""
    text = head.decode(marked_encoding(head) or "utf-8", "replace")
    lines = [words for line in text.splitlines()[:200] if (words := line.partition("#")[0].split())]
    longer = [words for words in lines if len(words) > 1 or not _NUMBER.fullmatch(words[0])]

    def has_pairs(words: list[str]) -> bool:
        plain = _NUMBER.fullmatch(words[0].replace(",", "")) or not any("," in word or ";" in word for word in words)
        return bool(plain) and 2 * sum(1 for word in words if _PAIR.fullmatch(word)) >= len(words)

    return 2 * sum(map(has_pairs, longer)) >= len(longer)


def read_data(
    path: PathLike, kind: str | None, hints: Hints, known: Collection[str] = ()
) -> tuple[str, TextRows | Arrays | Table]:
    """The file's name for messages, and its content. `known` are column names that may be in its header."""
    with opened(path) as source:
        if source.head.startswith(b"\xd0\xcf\x11\xe0"):
            raise UnreadableFile(f"{source.name} is an old or encrypted Excel file: save it as xlsx or CSV")
        if source.head.startswith(b"PK\x03\x04"):
            return source.name, _read_zip(source, hints, known)
        if kind == "table" or (kind is None and not is_libsvm_text(source.head)):
            return source.name, find_table(text_cells(source, hints), source.name, hints.header, known)
        rows = read_rows(whole_lines(source), source.name)
        if not len(rows.lines):
            raise UnreadableFile(f"{source.name} holds no rows")
        return source.name, rows


def _read_zip(source: Source, hints: Hints, known: Collection[str]) -> Arrays | Table:
    content = source.file.read()
    with refusing_damage(source.name, "workbook or an .npz file"):
        names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    if "[Content_Types].xml" in names:
        return find_table(workbook_cells(content, source.name, hints), source.name, hints.header, known)
    if not all(name.endswith(".npy") for name in names):
        raise UnreadableFile(f"{source.name} is a zip file, but neither an xlsx workbook nor an .npz file")
    with (
        refusing_damage(source.name, "usable .npz file", MemoryError),
        np.load(io.BytesIO(content), allow_pickle=False) as arrays,
    ):
        x_name = next((name for name in ("X", "x", "data", "features", "arr_0") if name in arrays), None)
        y_name = next((name for name in ("y", "Y", "target", "labels", "arr_1") if name in arrays), None)
        if x_name is None:
            raise ValueError(f"it has no array X, only {', '.join(arrays)}")
        features = float_rows(
            sp.load_npz(io.BytesIO(content)) if "format" in arrays and "shape" in arrays else arrays[x_name]
        )
        labels = None if y_name is None else arrays[y_name].reshape(-1)
        if 0 in features.shape or (labels is not None and len(labels) != features.shape[0]):
            raise ValueError(
                f"X has shape {features.shape}" + ("" if labels is None else f" and y {len(labels)} values")
            )
        if labels is not None and labels.dtype.kind == "f" and not np.isfinite(labels).all():
            raise ValueError(f"y is not finite at row {np.isfinite(labels).argmin()}")
        return Arrays(features, labels.astype(str) if labels is not None and labels.dtype.kind == "S" else labels)
