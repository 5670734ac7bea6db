"""The rows of delimited text or of a workbook, as text cells with their line numbers."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

from gpusvm.files.archive import UnreadableFile, refusing_damage
from gpusvm.files.streams import Source, marked_encoding
from gpusvm.files.tables.hints import Hints
from gpusvm.runtime.caller import warn_caller

Row: TypeAlias = tuple[int, list[str]]

_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_BYTES_PER_LETTER = 6  # the bytes, the text, and 16 for each cell


def decoded(source: Source, encoding: str | None) -> tuple[str, str]:
    """The text, and the encoding that it had."""
    raw = source.read_all(_BYTES_PER_LETTER)
    declared = marked_encoding(source.head) or encoding
    try:
        codecs.lookup(declared or "utf-8")
        text = raw.decode(declared or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if declared is not None:
            raise UnreadableFile(f"{source.name}, line {line}: the text is not valid {declared}") from None
        text = _western(raw, f"{source.name}, line {line}")
        declared = "windows-1252"
    if "\0" in text.rstrip("\0"):
        raise UnreadableFile(f"{source.name} is not text: it holds zero bytes")
    return text.rstrip("\0\x1a"), declared or "utf-8"


def _western(raw: bytes, place: str) -> str:
    """Western text has an accent here and there. Whole words of high bytes are some other code page."""
    if re.search(rb"\xc3[\x80-\xbf]", raw):
        raise UnreadableFile(f"{place}: the text is UTF-8 but for a stray byte here: mend it, or use --encoding")
    if re.search(rb"[\xc0-\xff]{3}|[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", raw):
        raise UnreadableFile(f"{place}: the text is neither UTF-8 nor Windows-1252: name its code page with --encoding")
    warn_caller(f"{place}: the text is not UTF-8, so it is read as Windows-1252; --encoding names another")
    return raw.decode("cp1252")


def lines_of(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text))


def split(lines: Iterable[str], delimiter: str, name: str, strict: bool) -> Iterator[Row]:
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            yield (
                number,
                [word or quoted.replace('""', '"') for quoted, word in _WORD.findall(line)]
                if '"' in line
                else line.split(),
            )
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            if strict and reader.line_num > start and sum(cell.count(delimiter) for cell in row) >= max(2, len(row)):
                raise UnreadableFile(f"{name}, line {start}: a quote opens here and swallows the lines that follow")
            yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise UnreadableFile(f"{name}, line {start}: {error}; is a quote left open?") from None


def _cell_text(value: Any) -> str:
    """A stored number gets a fourth decimal, so that 1.234 is never taken for a grouped thousand."""
    text = "" if value is None else str(value)
    return text + "0" * (isinstance(value, float) and text[-4:-3] == "." and text[-3:].isdigit())


def workbook_cells(content: bytes, name: str, hints: Hints) -> tuple[str, Iterator[Row]]:
    """The sheet's name, and its rows."""
    import openpyxl

    def rows_of(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # the stated ones are often wrong
        with refusing_damage(name, "workbook", SyntaxError):
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                yield number, [_cell_text(value) for value in row]

    with refusing_damage(name, "workbook", SyntaxError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    if hints.sheet is not None and hints.sheet not in book.sheetnames:
        raise UnreadableFile(f"{name} has no sheet {hints.sheet!r}, only {', '.join(book.sheetnames)}")
    if hints.sheet in [chart.title for chart in book.chartsheets]:
        others = ", ".join(sheet.title for sheet in book.worksheets)
        raise UnreadableFile(f"{name}: the sheet {hints.sheet!r} is a chart, and has no cells: use one of {others}")
    sheets = (
        [book[hints.sheet]]
        if hints.sheet
        else [sheet for sheet in book.worksheets if any(any(row) for _, row in rows_of(sheet))]
    )
    if len(sheets) > 1:
        warn_caller(f"{name} has several sheets: reading {sheets[0].title!r}; --sheet names another")
    return (sheets[0].title, rows_of(sheets[0])) if sheets else ("", iter(()))
