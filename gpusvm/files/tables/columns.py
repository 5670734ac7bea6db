"""A table's columns as numbers or as categories."""

from __future__ import annotations

import unicodedata
import warnings
from functools import cached_property

import numpy as np

from gpusvm.files.tables.numbers import MISSING_TEXT, Readings, among, readings_of
from gpusvm.files.tables.table import Table
from gpusvm.runtime.arrays import Array


class TypedColumns:
    def __init__(self, table: Table, decimal: str | None = None) -> None:
        self.table, self._decimal = table, decimal
        self._readings: dict[int, Readings] = {}

    def _read(self, column: int) -> Readings:
        if column not in self._readings:
            self._readings[column] = readings_of(self.table.columns[column])
        return self._readings[column]

    def is_numeric(self, column: int) -> bool:
        return self._read(column).is_numeric

    @cached_property
    def _mark_of_file(self) -> str | None:
        numeric = [self._read(k) for k in range(len(self.table.names)) if self.is_numeric(k)]
        marks = [mark for mark in ".," if any(readings.votes_for(mark) for readings in numeric)]
        return marks[0] if len(marks) == 1 else None

    def _mark_of(self, column: int) -> str:
        """The user's word; else the column's own evidence; else the file's; else the delimiter's."""
        readings = self._read(column)
        points, commas = readings.votes_for("."), readings.votes_for(",")
        if self._decimal or points or commas:
            return self._decimal or ("." if points >= commas else ",")
        doubtful = np.flatnonzero((readings.point != readings.comma) & ~np.isnan(readings.point))
        if not len(doubtful):
            return "."
        cell = self.table.columns[column][doubtful[0]]
        if self.table.delimiter in (",", None) and "," not in cell:
            return "."
        mark = self._mark_of_file or ({";": ","} if "," in cell else {"\t": ".", " ": ".", "|": "."}).get(
            self.table.delimiter or ""
        )
        if mark is None:
            values = f"{readings.point[doubtful[0]]:g} or {readings.comma[doubtful[0]]:g}"
            raise self.table.error(
                doubtful[0], column, f"{cell!r} may be {values}: say which with --decimal . or --decimal ,"
            )
        return mark

    def numbers(self, column: int, hint: str = "") -> Array:
        """NaN where a cell is missing."""
        readings, mark = self._read(column), self._mark_of(column)
        values = readings.point if mark == "." else readings.comma
        for row in np.flatnonzero(np.isnan(values) & ~readings.missing)[:1]:
            cell = self.table.columns[column][row][:40]
            problem = (
                f"is not a number{hint}"
                if readings.unreadable[row]
                else f"does not go with the decimal mark {mark!r} of its column"
            )
            raise self.table.error(row, column, f"{cell!r} {problem}")
        return values

    def categories(self, column: int, fold_truth_values: bool = True) -> tuple[list[str], Array]:
        """The distinct texts in order, and each row's number among them, or −1 where it is missing."""
        cells = self.table.columns[column]
        missing = among(cells, MISSING_TEXT)
        present = cells[~missing].tolist()
        plain = {cell: " ".join(unicodedata.normalize("NFC", cell).split()) for cell in set(present)}
        if fold_truth_values:  # Excel saves them in capitals
            plain = {cell: text.lower() if text.lower() in ("true", "false") else text for cell, text in plain.items()}
        names = sorted(set(plain.values()))
        self._warn_of_lookalikes(column, names)
        number = {name: k for k, name in enumerate(names)}
        codes = np.full(len(cells), -1)
        codes[~missing] = [number[plain[cell]] for cell in present]
        return names, codes

    def _warn_of_lookalikes(self, column: int, names: list[str]) -> None:
        """They stay apart, since 'a' and 'A' may be different codes."""
        seen: dict[str, str] = {}
        for name in names:
            if (other := seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
                warnings.warn(
                    f"column {self.table.names[column]!r} holds both {other!r} and {name!r}, which count as different",
                    stacklevel=2,
                )
                return
