"""A table of any format: named columns of text or of numbers, and where each row stood in its file."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from gpusvm.data.matrix import dense
from gpusvm.files.archive import UnreadableFile
from gpusvm.files.tables.hints import name_key
from gpusvm.runtime.arrays import Array, Rows
from gpusvm.runtime.forks import cached_property

TEXT = np.dtypes.StringDType()
PADDING = " \t\r\n\xa0\u2007\u202f\u3000\u200b\ufeff"


@dataclass
class Table:
    source: str
    names: list[str]  # "1", "2", … if there is no header
    has_header: bool
    columns: list[Array | int]  # trimmed text, or a column of `numbers`
    lines: Array
    numbers: Rows = None  # NaN where a cell is missing
    empty: Array | None = None  # marks the rows that have no cell filled
    dialect: dict[str, str] = field(default_factory=dict)  # how it was read, under the flags' names
    notes: list[str] = field(default_factory=list)
    categorical: set[int] = field(default_factory=set)  # by the file's own word
    default_label: int = -1
    outputs: list[int] = field(default_factory=list)  # the labels, by the file's own word
    marks_missing: bool = False  # the format has its own mark for a missing cell, so "NA" is a text like any other
    faults: dict[int, UnreadableFile] = field(default_factory=dict)  # raised only if the column is used

    def column(self, k: int) -> Array:
        column = self.columns[k]
        return dense(self.numbers[:, [column]])[:, 0] if isinstance(column, int) else column

    def error(self, row: int, column: int, problem: str) -> UnreadableFile:
        name = repr(self.names[column]) if self.has_header else self.names[column]
        unit = "line" if self.dialect.get("format") in ("text", "ARFF", "JSON Lines") else "row"
        return UnreadableFile(f"{self.source}, {unit} {self.lines[row]}, column {name}: {problem}")

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places = defaultdict(list)
        for k, name in enumerate(self.names):
            places[name_key(name)].append(k)
        return places

    def find(self, name: str) -> int | None:
        loose = self._places.get(name_key(name), [])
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
