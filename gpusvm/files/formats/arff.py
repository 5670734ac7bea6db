"""Weka's ARFF, dense and sparse, and KEEL's dialect of it. SciPy's reader knows neither sparse rows nor strings."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusvm.files.archive import UnreadableFile
from gpusvm.files.formats.typed import compact
from gpusvm.files.tables.cells import lines_of
from gpusvm.files.tables.numbers import MISSING_TEXT
from gpusvm.files.tables.table import TEXT, Table
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.caller import warn_caller

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_START = re.compile(r"(?:\s*%[^\r\n]*[\r\n])*+\s*@(?:relation|attribute)\b", re.IGNORECASE)
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_TOKEN = re.compile(rf"{_QUOTED}|%.*|[{{}}]|[^\s,{{}}%]+")
_PLAIN = re.compile(r"[^\s'\"{}%]*")
_ROLE = re.compile(r"@(input|output)s?\s+(.*)", re.IGNORECASE)
_ESCAPES = {"t": "\t", "n": "\n", "r": "\r", "u001E": "\x1e"}
_MISSING = ("?", "<null>", "")  # unless it is quoted; the second is KEEL's


class _Attribute(NamedTuple):
    name: str
    values: list[str] | None  # None for numbers; empty for any text


def is_arff(head: str) -> bool:
    return bool(_START.match(head))


def _tokens(line: str) -> list[str]:
    return line.split(",") if _PLAIN.fullmatch(line) else [token for token in _TOKEN.findall(line) if token[0] != "%"]


def _unquoted(token: str) -> str:
    if token[:1] not in ("'", '"'):
        return token
    return re.sub(r"\\(u001E|.)", lambda match: _ESCAPES.get(match[1], match[1]), token[1:-1]).strip()


def _header(lines: Iterator[tuple[int, str]], name: str) -> tuple[list[_Attribute], dict[str, list[int]]]:
    """The attributes, and the places of those that KEEL lists as "input" and as "output"."""
    found: list[_Attribute] = []
    roles: dict[str, list[int]] = {}
    for number, line in lines:
        if line.lower().startswith("@data") and found:
            return found, roles
        if role := _ROLE.fullmatch(line):
            places = {attribute.name.lower(): k for k, attribute in enumerate(found)}
            listed = [_unquoted(token) for token in _tokens(role[2]) if token]
            if unknown := [title for title in listed if title.lower() not in places]:
                raise UnreadableFile(f"{name}, line {number}: no attribute is named {', '.join(map(repr, unknown))}")
            roles.setdefault(role[1].lower(), []).extend(places[title.lower()] for title in listed)
            continue
        if line.lower().startswith("@relation"):
            continue
        match = _ATTRIBUTE.fullmatch(line)
        kind, *values = (_tokens(match[2]) if match else None) or [""]
        kind = kind.partition("[")[0]  # KEEL adds the range
        if match is None or kind.lower() not in ("{", "numeric", "real", "integer", "string", "date"):
            raise UnreadableFile(
                f"{name}, line {number}: expected @attribute, a name, and numeric, string, date or {{…}}"
            )
        values = [_unquoted(value) for value in takewhile("}".__ne__, values)] if kind == "{" else []
        # Two categories named 0 and 1 are one feature, and sparse files have thousands of those.
        numeric = kind.lower() in ("numeric", "real", "integer") or values == ["0", "1"]
        found.append(_Attribute(_unquoted(match[1]), None if numeric else values))
    raise UnreadableFile(f"{name} has no line @data")


def _cells(line: str, width: int, place: str) -> dict[int, str]:
    tokens = _tokens(line)
    if "{" in tokens[1:]:
        raise UnreadableFile(f"{place}: the row has a weight in braces, which the command line cannot use: remove it")
    if tokens[0] != "{":
        if len(tokens) != width:
            raise UnreadableFile(f"{place}: {len(tokens)} cells, where the table has {width} columns")
        return dict(enumerate(tokens))
    keys = tokens[1:-1:2]
    values = tokens[2:-1:2]
    sound = tokens[-1] == "}" and len(set(keys)) == len(keys) == len(values)
    if not (sound and all(key.isdecimal() and int(key) < width for key in keys)):
        raise UnreadableFile(f"{place}: expected {{index value, …}}, with each index once and below {width}")
    return dict(zip(map(int, keys), values, strict=True))


def _number(cell: str, attribute: _Attribute, place: str) -> float:
    try:
        if cell in _MISSING or math.isfinite(value := float(_unquoted(cell))):
            return math.nan if cell in _MISSING else value
    except ValueError:
        pass
    raise UnreadableFile(f"{place}, column {attribute.name!r}: {cell[:40]!r} is not a number")


def _texts(cells: list[str | None], attribute: _Attribute, name: str) -> Array:
    """None is a cell that a sparse row leaves out, which means the first category."""
    declared = attribute.values or []
    texts = {cell: "" if cell in _MISSING else _unquoted(cell) for cell in set(cells) if cell is not None}
    undeclared = set(texts.values()) - set(declared) if declared else set()
    texts |= {cell: "" for cell, text in texts.items() if text in undeclared and text in MISSING_TEXT}
    for text in sorted(undeclared - set(MISSING_TEXT))[:1]:
        warn_caller(f"{name}: column {attribute.name!r} holds {text!r}, which it does not declare")
    first = next(iter(declared), "")
    return np.array([first if cell is None else texts[cell] for cell in cells], TEXT)


def read_arff(text: str, name: str) -> Table:
    lines = (
        (k, stripped) for k, line in enumerate(lines_of(text), 1) if (stripped := line.strip()) and stripped[0] != "%"
    )
    attributes, roles = _header(lines, name)
    numbers = []
    indices = list[int]()
    ends = [0]
    places = []
    texts: dict[int, list[str | None]] = {
        k: [] for k, attribute in enumerate(attributes) if attribute.values is not None
    }
    for number, line in lines:
        cells = _cells(line, len(attributes), place := f"{name}, line {number}")
        for k, column in texts.items():
            column.append(cells.pop(k, None))
        numbers += [_number(cell, attributes[k], place) for k, cell in cells.items()]
        indices += cells
        ends.append(len(indices))
        places.append(number)
    if not places:
        raise UnreadableFile(f"{name} has a header but no rows")
    matrix = sp.csr_matrix((numbers, indices, ends), (len(places), len(attributes)), np.float64).sorted_indices()
    outputs = roles.get("output", [])
    kept = sorted({*roles.get("input", range(len(attributes))), *(outputs or [len(attributes) - 1])})
    columns = [_texts(texts[k], attributes[k], name) if k in texts else k for k in kept]
    table = Table(name, [attributes[k].name for k in kept], True, columns, np.array(places), compact(matrix))
    table.dialect = {"format": "ARFF"}
    table.marks_missing = True
    table.categorical = {place for place, k in enumerate(kept) if k in texts}
    table.outputs = [kept.index(k) for k in dict.fromkeys(outputs)]
    table.default_label = max(table.outputs, default=-1)
    unlisted = sorted(set(range(len(attributes))) - set(kept))
    table.notes = [f"column {attributes[k].name!r} is not among the @inputs, and is left out" for k in unlisted]
    return table
