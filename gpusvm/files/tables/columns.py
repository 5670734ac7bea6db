"""A table's columns as numbers or as categories."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import scipy.sparse as sp

from gpusvm.files.libsvm_data import number_text
from gpusvm.files.tables.numbers import MISSING_NUMBER, MISSING_TEXT, Readings, among, readings_of, without_unit
from gpusvm.files.tables.table import TEXT, Table
from gpusvm.runtime.arrays import Array, Rows
from gpusvm.runtime.caller import warn_caller
from gpusvm.runtime.forks import cached_property

_FEW_CATEGORIES = 10  # so few may be 1st, 2nd and 3rd; more are measurements
_CLEARLY_NEARER = 30  # times: the two readings of 1.234 are a thousand times apart
_CELLS_PER_BLOCK = 1 << 16


class TypedColumns:
    def __init__(self, table: Table, decimal: str | None = None) -> None:
        self.table = table
        self._decimal = decimal
        self._readings: dict[int, Readings] = {}
        self._distincts: dict[int, tuple[Array, Array]] = {}
        self.units: dict[int, str] = {}  # that are taken off a column's cells
        self.means: dict[int, float] = {}  # that a model saw in training
        self.marks: set[str] = set()  # that decided a number

    def _is_text(self, column: int) -> bool:
        return not isinstance(self.table.columns[column], int)

    def _distinct(self, column: int) -> tuple[Array, Array]:
        """A column's different cells as text, and each row's place among them."""
        if column not in self._distincts:
            cells = self.table.column(column)
            inverse: Array
            if self._is_text(column):
                places: dict[str, int] = {}
                blocks = (cells[first : first + _CELLS_PER_BLOCK] for first in range(0, len(cells), _CELLS_PER_BLOCK))
                found = (places.setdefault(cell, len(places)) for block in blocks for cell in block.tolist())
                inverse = np.fromiter(found, np.int32, len(cells))
                texts = list(places)
            else:
                values, inverse = np.unique(cells, return_inverse=True)
                texts = ["" if np.isnan(value) else number_text(value) for value in values.tolist()]
            self._distincts[column] = np.array(texts, TEXT), inverse
        return self._distincts[column]

    def _read(self, column: int) -> Readings:
        if column not in self._readings:
            cells, inverse = self._distinct(column)
            self._readings[column] = Readings(*(part[inverse] for part in readings_of(cells)))
        return self._readings[column]

    def is_numeric(self, column: int) -> bool:
        return not self._is_text(column) or self._read(column).is_numeric

    def is_spelt(self, column: int) -> bool:
        """Whether its numbers would lose something as floats, as 007 and a card's number do."""
        cells = self._distinct(column)[0].tolist() if self._is_text(column) else ()
        return any(cell.isdecimal() and len(cell) > 1 and (cell[0] == "0" or int(cell[:20]) > 2**53) for cell in cells)

    def find_unit(self, column: int) -> None:
        """Take off the unit that most of a column's cells have."""
        if not self._is_text(column) or not self._read(column).unreadable.any():
            return
        cells = self.table.column(column)
        split = {
            cell: without_unit(cell)[1] for cell in self._distinct(column)[0].tolist() if cell not in MISSING_NUMBER
        }
        units = Counter(unit.strip() for unit in split.values() if unit)
        if 2 * units.total() <= len(split) or len(split) < 2:
            return
        usual = units.most_common(1)[0][0]
        if len({unit.removesuffix("s") for unit in units}) == 1:
            self.use_unit(column, usual)
        elif len(split) > _FEW_CATEGORIES and (
            2 * units[usual] > len(split) or any(u != u.strip() for u in split.values())
        ):
            row = next(k for k, cell in enumerate(cells.tolist()) if split.get(cell, "").strip() not in ("", usual))
            problem = f"{cells[row]!r} is not in {usual!r}, as other cells are: use one unit, or --text for categories"
            raise self.table.error(row, column, problem)

    def use_unit(self, column: int, unit: str) -> None:
        if self._is_text(column):
            cells, inverse = self._distinct(column)
            stem = unit.removesuffix("s")
            split = [(cell, *without_unit(cell)) for cell in cells.tolist()]
            bare = [text if cell_unit.strip().removesuffix("s") == stem else cell for cell, text, cell_unit in split]
            self._readings[column] = Readings(*(part[inverse] for part in readings_of(np.array(bare, TEXT))))
            self.units[column] = unit

    @cached_property
    def _marks_of_file(self) -> list[str]:
        numeric = [self._read(k) for k in range(len(self.table.names)) if self._is_text(k) and self.is_numeric(k)]
        scanned = self.table.dialect.get("decimal")
        return [mark for mark in ".," if mark == scanned or any(readings.votes_for(mark) for readings in numeric)]

    def _mark_of(self, column: int) -> str:
        """Take the decimal mark from the first that settles it: the user, the column, file, model or delimiter."""
        readings = self._read(column)
        points = readings.votes_for(".")
        commas = readings.votes_for(",")
        doubtful = np.flatnonzero((readings.point != readings.comma) & ~np.isnan(readings.point))
        if self._decimal or points or commas:
            mark: str | None = self._decimal or ("." if points >= commas else ",")
        elif not len(doubtful):
            return "."
        elif len(self._marks_of_file) == 1:
            mark = self._marks_of_file[0]
        else:
            mark = self._mark_of_model(column, readings) or self._mark_of_delimiter(column, readings, doubtful)
        if mark is None:
            row = doubtful[0]
            values = f"{self.table.column(column)[row]!r} may be {readings.point[row]:g} or {readings.comma[row]:g}"
            raise self.table.error(row, column, f"{values}: say which with --decimal . or --decimal ,")
        self.marks.add(mark)
        return mark

    def _mark_of_model(self, column: int, readings: Readings) -> str | None:
        if not self.means.get(column):
            return None
        point, comma = (abs(np.log(np.nanmean(np.abs(values)) / abs(self.means[column]))) for values in readings[:2])
        near = np.log(_CLEARLY_NEARER) / 2
        return "." if point < near < comma else "," if comma < near < point else None

    def _mark_of_delimiter(self, column: int, readings: Readings, doubtful: Array) -> str | None:
        cells = self.table.column(column)
        delimiter = self.table.dialect.get("delimiter")
        # No program writes 3.750 with its last zero, or as a small number, beside a plain 950: it is a thousand.
        whole = np.abs(readings.point[readings.point == readings.comma])
        largest = np.fmin(np.abs(readings.point), np.abs(readings.comma))[doubtful].max()
        grouped = len(whole) and (whole.max() > 2 * largest or np.strings.endswith(cells[doubtful], "0").any())
        mark = "," if delimiter == ";" else "."
        if self._marks_of_file or grouped or mark not in cells[doubtful[0]]:
            return None
        if mark == ",":
            reading = f"{cells[doubtful[0]]!r} is read as {readings.comma[doubtful[0]]:g}"
            warn_caller(f"{self.table.source}: {reading}; --decimal . makes it thousands")
        return mark

    def numbers(self, column: int, hint: str = "") -> Array:
        """NaN where a cell is missing."""
        if column in self.table.faults:
            raise self.table.faults[column]
        if not self._is_text(column):
            values = self.table.column(column)
            for row in np.flatnonzero(np.isinf(values))[:1]:
                raise self.table.error(row, column, f"{values[row]} is not a finite number")
            return values
        readings = self._read(column)
        mark = self._mark_of(column)
        values = readings.point if mark == "." else readings.comma
        for row in np.flatnonzero(np.isnan(values) & ~readings.missing)[:1]:
            cell = self.table.column(column)[row][:40]
            problem = (
                f"is not a number{hint}"
                if readings.unreadable[row]
                else f"does not go with the decimal mark {mark!r} of its column"
            )
            raise self.table.error(row, column, f"{cell!r} {problem}")
        return values

    def matrix(self, places: Sequence[int], hint: str = "") -> Rows:
        """Return these columns as numbers. The result may reuse the table's memory, so call this last."""
        table = self.table
        count = len(places)
        parsed = {k: self.numbers(place, hint) for k, place in enumerate(places) if self._is_text(place)}
        slots = [0 if k in parsed else table.columns[place] for k, place in enumerate(places)]
        numbers = table.numbers
        if sp.issparse(numbers) and not parsed:
            return numbers[:, slots]
        if len(parsed) == count:
            return np.stack(list(parsed.values()), axis=1) if parsed else np.zeros((len(table.lines), 0))
        numbers = numbers.toarray() if sp.issparse(numbers) else numbers
        shape = (len(numbers), count)
        step = 1 + _CELLS_PER_BLOCK // numbers.shape[1]
        in_place = count <= numbers.shape[1] <= 2 * count
        result = numbers.reshape(-1)[: shape[0] * count].reshape(shape) if in_place else np.empty(shape)
        chosen = np.array(slots) if slots != list(range(count)) else slice(count)
        for first in range(0, len(numbers), step):
            result[first : first + step] = block = numbers[first : first + step, chosen].copy()
            for row, k in np.argwhere(np.isinf(block))[:1] if np.isinf(block).any() else ():
                if k not in parsed:
                    raise table.error(first + row, places[k], f"{block[row, k]} is not a finite number")
        for k, values in parsed.items():
            result[:, k] = values
        table.numbers = None
        return result

    def categories(
        self, column: int, fold_truth_values: bool = True, known: Collection[str] | None = None
    ) -> tuple[list[str], Array]:
        """The distinct texts in order, and each row's number among them, or −1 where it is missing.

        `known` are a model's categories. They decide whether "NA" is one, so that every format predicts alike.
        """
        if column in self.table.faults:
            raise self.table.faults[column]
        cells, inverse = self._distinct(column)
        marks = ("",) if known is None and self.table.marks_missing else MISSING_TEXT
        missing = among(cells, tuple(mark for mark in marks if mark not in (known or ())))
        present = cells[~missing].tolist()
        plain = {cell: " ".join(unicodedata.normalize("NFC", cell).split()) for cell in set(present)}
        if fold_truth_values:  # Excel saves them in capitals
            plain = {cell: text.lower() if text.lower() in ("true", "false") else text for cell, text in plain.items()}
        names = sorted(set(plain.values()))
        self._warn_of_lookalikes(column, names)
        number = {name: k for k, name in enumerate(names)}
        codes = np.full(len(cells), -1)
        codes[~missing] = [number[plain[cell]] for cell in present]
        return names, codes[inverse]

    def _warn_of_lookalikes(self, column: int, names: list[str]) -> None:
        """They stay apart, since 'a' and 'A' may be different codes."""
        seen: dict[str, str] = {}
        for name in names:
            if (other := seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
                warn_caller(
                    f"column {self.table.names[column]!r} holds both {other!r} and {name!r}, which count as different"
                )
                return
