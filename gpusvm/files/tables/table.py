"""Finds the table among a file's cells: past titles and empty rows, with or without a header."""

from __future__ import annotations

import itertools
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from gpusvm.files.archive import UnreadableFile
from gpusvm.files.tables.cells import Cells
from gpusvm.files.tables.numbers import MISSING_NUMBER, is_number
from gpusvm.runtime.arrays import Array

_SAMPLED_ROWS, _CELLS_PER_CHUNK = 200, 1 << 18
_PADDING = " \t\r\n\xa0\u2007\u202f\u3000\u200b\ufeff"
_TEXT = np.dtypes.StringDType()

Row = tuple[int, list[str]]


def name_key(name: str) -> str:
    """Column names match whatever their case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFC", name).replace("_", " ").split()).casefold()


@dataclass
class Table:
    source: str
    names: list[str]  # "1", "2", … if there is no header
    has_header: bool
    columns: list[Array]  # trimmed text
    lines: Array
    delimiter: str | None
    notes: list[str] = field(default_factory=list)

    def error(self, row: int, column: int, problem: str) -> UnreadableFile:
        name = repr(self.names[column]) if self.has_header else self.names[column]
        return UnreadableFile(
            f"{self.source}, {'line' if self.delimiter else 'row'} {self.lines[row]}, column {name}: {problem}"
        )

    def find(self, name: str) -> int | None:
        loose = [k for k, own in enumerate(self.names) if name_key(own) == name_key(name)]
        found = [k for k in loose if self.names[k] == name] or loose
        if len(found) > 1:
            raise UnreadableFile(f"{self.source}: {len(found)} columns are named {name!r}: give each its own name")
        return found[0] if found else None

    def column_named(self, name: str) -> int:
        """By name, or else by number from 1."""
        found = self.find(name)
        if found is None and name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        if found is None:
            known = (
                f"its columns are {', '.join(self.names[:30])}"
                if self.has_header
                else f"it has no header, and {len(self.names)} columns"
            )
            raise UnreadableFile(f"{self.source} has no column {name!r}: {known}")
        return found


def _filled(row: list[str]) -> int:
    return sum(1 for cell in row if cell)


def _extent(row: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def _count_titles(sample: list[Row], known: Collection[str], ragged: bool) -> int:
    """Leading rows that are much emptier than the table, or are cut differently, and are not data."""
    keys = {name_key(name) for name in known if not name.isdecimal()}
    matches = [len(keys & set(map(name_key, row))) for _, row in sample[:20]]
    if max(matches) > 1:
        return matches.index(max(matches))
    body = [row for _, row in sample[len(sample) // 2 :]]
    filled, length = max(map(_filled, body)), Counter(map(len, body)).most_common(1)[0][0]
    for count, (_, row) in enumerate(sample):
        sparse = _filled(row) < filled and 2 * _filled(row) <= filled + 1
        odd = not ragged and not _extent(row) <= length <= len(row) + 1
        first = next(cell for cell in row if cell)
        if is_number(first) or not (sparse or odd or (first.startswith("#") and _filled(row) < filled)):
            return count
    return 0


def _is_header(first: list[str], body: list[list[str]], known: Collection[str]) -> bool | None:
    """Text above numbers marks a header. None if the signs disagree."""
    columns = [[row[k] for row in body if k < len(row) and row[k] not in MISSING_NUMBER] for k in range(len(first))]
    if {name_key(name) for name in known if not name.isdecimal()} & {
        name_key(cell) for cell, below in zip(first, columns, strict=True) if cell not in below
    }:
        return True
    numeric = [2 * sum(map(is_number, below)) > len(below) for below in columns]
    above_numbers = [
        cell for cell, is_numeric in zip(first, numeric, strict=True) if is_numeric and cell not in MISSING_NUMBER
    ]
    numbers = [cell for cell in above_numbers if is_number(cell)]
    above_text = [
        (cell, below)
        for cell, below, is_numeric in zip(first, columns, numeric, strict=True)
        if cell and not is_numeric
    ]
    novel = bool(above_text) and all(cell not in below for cell, below in above_text)
    if not above_numbers:
        return novel and not any(map(is_number, first))
    counting = (
        len(numbers) > 1
        and all(map(str.isdecimal, numbers))
        and all(int(b) - int(a) == 1 for a, b in itertools.pairwise(numbers))
    )
    if len(numbers) == len(above_numbers):  # data, unless the columns are numbered
        return counting and (novel or len(numbers) > 5)
    return True if not numbers or counting or (novel and 2 * len(numbers) < len(above_numbers)) else None


def find_table(cells: Cells, source: str, header: bool | None, known: Collection[str] = ()) -> Table:
    """`known` are column names that the caller expects, which give a header away."""
    rows = (row for row in cells.rows if "".join(row[1]).strip(_PADDING))
    sample = [(line, [cell.strip(_PADDING) for cell in row]) for line, row in itertools.islice(rows, _SAMPLED_ROWS)]
    if not sample:
        raise UnreadableFile(f"{source} holds no rows")
    titles = _count_titles(sample, known, cells.delimiter is None)
    notes = [f"line {line} is taken for a title, and skipped" for line, _ in sample[:titles]]
    (line, first), *body = sample[titles:]
    header = _is_header(first, [row for _, row in body], known) if header is None else header
    if header is None:
        word = next(cell for cell in first if cell not in MISSING_NUMBER and not is_number(cell))
        raise UnreadableFile(
            f"{source}, line {line}: {word!r} among numbers is a typo, "
            "or this is a header: say which with --header yes|no"
        )
    if titles and not header and any(is_number(cell) for _, row in sample[:titles] for cell in row):
        raise UnreadableFile(f"{source}, line {sample[0][0]}: this row is neither a title nor as long as the others")
    width = _extent(first) if header and cells.delimiter else max(_extent(row) for _, row in sample[titles:])
    if not header and cells.delimiter:
        width = min(width, Counter(len(row) for _, row in sample[titles:]).most_common(1)[0][0])
    lines, columns = _columns(itertools.chain(sample[titles + header :], rows), width, source, cells.delimiter)
    given = [unicodedata.normalize("NFC", cell) for cell in [*first, *[""] * width][:width]] if header else [""] * width
    used = [k for k in range(width) if given[k] or (columns[k] != "").any() or (not header and 0 < k < width - 1)]
    if header and len(used) > 1 and not given[used[0]] and len(set(columns[used[0]].tolist())) == len(lines):
        notes.append("the first column has no name and is taken for row names, so it is left out")
        used.pop(0)
    names = [given[k] or str(place + 1) for place, k in enumerate(used)]
    table = Table(source, names, header, [columns[k] for k in used], lines, cells.delimiter, notes)
    return _without_repeated_header(table) if header else table


def _columns(rows: Iterable[Row], width: int, source: str, delimiter: str | None) -> tuple[Array, list[Array]]:
    lines, chunks, rows = [], [], iter(rows)
    while chunk := list(itertools.islice(rows, max(1, _CELLS_PER_CHUNK // width))):
        for line, row in chunk:
            if len(row) != width:
                if (len(row) < width and delimiter) or "".join(row[width:]).strip(_PADDING):
                    hint = "; quote the cells that hold the delimiter" if len(row) > width and delimiter else ""
                    raise UnreadableFile(
                        f"{source}, line {line}: {len(row)} cells, where the table has {width} columns{hint}"
                    )
                row[:] = [*row, *[""] * width][:width]
            lines.append(line)
        chunks.append(np.strings.strip(np.array([row for _, row in chunk], _TEXT), _PADDING))
    if not chunks:
        raise UnreadableFile(f"{source} has a header but no rows")
    return np.array(lines), [np.concatenate([chunk[:, k] for chunk in chunks]) for k in range(width)]


def _without_repeated_header(table: Table) -> Table:
    """Files that were joined end to end have one."""
    repeats = np.arange(len(table.lines))
    for column, name in zip(table.columns, table.names, strict=True):
        repeats = repeats[column[repeats] == name]
    if len(table.names) > 1 and 0 < len(repeats) < len(table.lines):
        table.notes.append(f"line {table.lines[repeats[0]]} repeats the header, and is skipped")
        table.columns, table.lines = (
            [np.delete(column, repeats) for column in table.columns],
            np.delete(table.lines, repeats),
        )
    return table
