"""The rows of a delimited text file or of a workbook, as text cells with their line numbers."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpusvm.files.archive import UnreadableFile, refusing_damage
from gpusvm.files.streams import Source, marked_encoding

_DELIMITERS = ("\t", ";", "|", ",", " ")  # a tie goes to the earlier: commas may be decimal, spaces padding
_SAMPLED_LINES = 200
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')


@dataclass(frozen=True)
class Hints:
    """What the user said about a file. None leaves it to be told from the content."""

    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


class Cells(NamedTuple):
    rows: Iterator[tuple[int, list[str]]]
    delimiter: str | None  # None for a workbook


def _decoded(source: Source, encoding: str | None) -> str:
    raw, declared = source.file.read(), marked_encoding(source.head) or encoding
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
    if "\0" in text.rstrip("\0"):
        raise UnreadableFile(f"{source.name} is not text: it holds zero bytes")
    return text.rstrip("\0\x1a")


def _western(raw: bytes, place: str) -> str:
    """Western text has an accent here and there. Whole words of high bytes are some other code page."""
    if re.search(rb"\xc3[\x80-\xbf]", raw):
        raise UnreadableFile(f"{place}: the text is UTF-8 but for a stray byte here: mend it, or use --encoding")
    if re.search(rb"[\xc0-\xff]{3}|[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", raw):
        raise UnreadableFile(f"{place}: the text is neither UTF-8 nor Windows-1252: name its code page with --encoding")
    warnings.warn(
        f"{place}: the text is not UTF-8, so it is read as Windows-1252; --encoding names another",
        stacklevel=2,
    )
    return raw.decode("cp1252")


def _split(lines: Iterable[str], delimiter: str, name: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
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


def _evenness(lines: list[str], delimiter: str) -> float:
    """The share of lines that this delimiter cuts into the same number of cells."""
    counts = [len(row) for _, row in _split(lines, delimiter, "", strict=False) if any(map(str.strip, row))]
    usual = Counter(count for count in counts if count > 1).most_common(1)
    share = usual[0][1] / len(counts) if usual else 0.0
    return share * (0.7 if delimiter == " " else 1)  # a title's words must not outvote a real delimiter


def text_cells(source: Source, hints: Hints) -> Cells:
    text = _decoded(source, hints.encoding)
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(hints.delimiter or "", hints.delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, tab or space, not {delimiter!r}")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own hint
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is None:
        sample = list(itertools.islice(io.StringIO(text[: 1 << 22], newline=""), _SAMPLED_LINES))
        scores = {candidate: _evenness(sample, candidate) for candidate in _DELIMITERS}
        best = max(scores.values())
        delimiter = next(candidate for candidate in _DELIMITERS if scores[candidate] >= 0.8 * best)
    lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text))
    return Cells(_split(lines, delimiter, source.name, strict=True), delimiter)


def workbook_cells(content: bytes, name: str, hints: Hints) -> Cells:
    import openpyxl

    def rows_of(sheet: Any) -> Iterator[tuple[int, list[str]]]:
        sheet.reset_dimensions()  # the stated ones are often wrong
        with refusing_damage(name, "workbook", SyntaxError):
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                yield number, ["" if value is None else str(value) for value in row]

    with refusing_damage(name, "workbook", SyntaxError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    if hints.sheet is not None and hints.sheet not in book.sheetnames:
        raise UnreadableFile(f"{name} has no sheet {hints.sheet!r}, only {', '.join(book.sheetnames)}")
    sheets = (
        [book[hints.sheet]]
        if hints.sheet
        else [sheet for sheet in book.worksheets if any(any(row) for _, row in rows_of(sheet))]
    )
    if len(sheets) > 1:
        warnings.warn(f"{name} has several sheets: reading {sheets[0].title!r}; --sheet names another", stacklevel=2)
    return Cells(rows_of(sheets[0]) if sheets else iter(()), None)
