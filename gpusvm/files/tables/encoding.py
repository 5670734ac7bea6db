"""From a table's columns to features, in the same way at training and at prediction."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusvm.data.matrix import dense
from gpusvm.files.archive import UnreadableFile
from gpusvm.files.streams import require_room
from gpusvm.files.tables.columns import TypedColumns
from gpusvm.files.tables.numbers import number_in
from gpusvm.files.tables.table import Table
from gpusvm.runtime.arrays import Array, Rows
from gpusvm.runtime.caller import warn_caller

# As a model file holds it. Each of "columns" has a "name" and a "fill" for missing cells; a text column its
# "categories" too, and a numeric one perhaps a "unit". "label" is a name, a list of several, or None.
Schema = dict[str, Any]

TYPO_HINT = ": mend the cell, or read the column as categories with --text"
_MOST_DENSE_CATEGORIES = 256
_MANY_CATEGORIES = 10
_CELLS_PER_BLOCK = 1 << 16
_LIKE_A_NUMBER = re.compile(r"\W{0,3}\d")


class Encoded(NamedTuple):
    features: Rows  # of the rows that are kept
    kept: Array
    filled: tuple[Array, Array]  # the rows of `features` in which a number was missing, and which of the numbers


def learn(
    typed: TypedColumns, labels: Sequence[int], used: Sequence[int], text: Collection[int], missing: str | None,
    unlabelled: Array | None = None,
) -> tuple[Schema, Encoded]:  # fmt: skip
    """`text` are the columns of categories. Empty rows and `unlabelled` ones are dropped."""
    table = typed.table
    columns = list[dict[str, Any]]()
    repeated = len(set(table.names)) < len(table.names)
    for k in used:
        if repeated:
            table.find(table.names[k])  # prediction will look for it by name
        unit = {"unit": typed.units[k]} if k in typed.units else {}
        columns.append({"name": table.names[k]} | (_learn_categories(typed, k) if k in text else unit))
    names = [table.names[k] for k in labels]
    label = names if len(names) > 1 else next(iter(names), None)
    layout = {"label": label, "named": table.has_header, "layout": table.names}
    schema = {"columns": columns, **layout, "missing": missing}
    codes = _codes(columns, typed, used)
    numeric = [k for k in used if k not in text]
    numbers = typed.matrix(numeric, TYPO_HINT)
    for column, mean in zip((entry for entry in columns if "fill" not in entry), means(numbers), strict=True):
        column["fill"] = mean
    dropped = [marks for marks in (table.empty, unlabelled) if marks is not None]
    return schema, _assemble(columns, table, used, numbers, codes, missing, np.any(dropped, axis=0))


def _learn_categories(typed: TypedColumns, k: int) -> dict[str, Any]:
    names, codes = typed.categories(k)
    name = typed.table.names[k]
    found = f"column {name!r} has {len(names):,} different texts in {len(codes):,} rows"
    numeric = 2 * sum(bool(_LIKE_A_NUMBER.match(text)) for text in names) > len(names)
    if len(names) > _MANY_CATEGORIES and k in typed.table.categorical and typed.is_numeric(k):
        warn_caller(f"{found}, which the file declares as categories: --number reads them as amounts")
    elif len(names) > _MANY_CATEGORIES and numeric and not typed.is_numeric(k):
        advice = "which look like numbers or dates but are read as categories: write them as numbers, or use --ignore"
        warn_caller(f"{found}, such as {names[len(names) // 2]!r}, {advice}")
    elif len(names) > max(_MANY_CATEGORIES, len(codes) // 2):
        warn_caller(f"{found}, so it looks like an id: leave it out with --ignore")
    return {"categories": names, "fill": names[np.bincount(codes[codes >= 0]).argmax()]}


def _blocks(numbers: Array) -> list[Array]:
    step = 1 + _CELLS_PER_BLOCK // max(1, numbers.shape[1])
    return [numbers[first : first + step] for first in range(0, len(numbers), step)]


def means(numbers: Rows) -> list[float]:
    n, width = numbers.shape
    if sp.issparse(numbers):
        absent = np.bincount(numbers.indices, np.isnan(numbers.data), width)
        sums = np.bincount(numbers.indices, np.where(np.isnan(numbers.data), 0, numbers.data), width)
    else:
        sums, absent = np.zeros((2, width))
        for block in _blocks(numbers):
            gaps = np.isnan(block)
            if gaps.any():
                block = np.where(gaps, 0, block)
                absent = absent + gaps.sum(axis=0)
            with np.errstate(invalid="ignore"):  # infinities are refused later, by their place
                sums += block.sum(axis=0)
    with np.errstate(invalid="ignore"):
        return (sums / (n - absent)).tolist()


def feature_names(schema: Schema) -> list[str]:
    return [
        f"{column['name']}={category}" if category else column["name"]
        for column in schema["columns"]
        for category in column.get("categories", [""])
    ]


def numeric_features(schema: Schema) -> Array:
    return np.flatnonzero(
        [category is None for column in schema["columns"] for category in column.get("categories", [None])]
    )


def label_names(schema: Schema) -> list[str]:
    label = schema.get("label")
    return [label] if isinstance(label, str) else label or []


def locate(schema: Schema, table: Table) -> tuple[list[int], list[int | None]]:
    """Where the model's columns and its labels stand in another table: by name if both have names."""
    labels = label_names(schema)
    wanted = [column["name"] for column in schema["columns"]]
    if schema["named"] and table.has_header:
        found = [table.find(name) for name in wanted]
        if None in found:
            lacking = ", ".join(repr(name) for name, place in zip(wanted, found, strict=True) if place is None)
            causes = "".join(f"; {fault}" for fault in table.faults.values())
            raise UnreadableFile(f"{table.source} lacks columns that the model needs: {lacking}{causes}")
        return [place for place in found if place is not None], [table.find(name) for name in labels]
    for layout in (schema["layout"], [name for name in schema["layout"] if name not in labels], wanted):
        if len(layout) == len(table.names):
            places = {name: k for k, name in reversed(list(enumerate(layout)))}
            return [places[name] for name in wanted], [places.get(name) for name in labels]
    raise UnreadableFile(
        f"{table.source} has {len(table.names)} columns, "
        f"and the model's table had {len(schema['layout'])} with the label"
    )


def missing_cell(table: Table, row: int, column: int) -> UnreadableFile:
    return table.error(row, column, "the cell is missing: use --missing drop or --missing mean")


def encode(schema: Schema, typed: TypedColumns, places: Sequence[int], missing: str | None) -> Encoded:
    """Numbers as they are, and one 0-or-1 feature for each category. An unknown category sets none."""
    columns = schema["columns"]
    table = typed.table
    numeric = [(column, k) for column, k in zip(columns, places, strict=True) if "categories" not in column]
    for column, k in numeric:
        typed.means[k] = column["fill"]
        if "unit" in column:
            typed.use_unit(k, column["unit"])
    codes = _codes(columns, typed, places)
    dropped = None if missing == "mean" else table.empty
    return _assemble(columns, table, places, typed.matrix([k for _, k in numeric]), codes, missing, dropped)


def _assemble(
    columns: list[dict[str, Any]], table: Table, places: Sequence[int], numbers: Rows,
    codes: dict[int, tuple[Array, Array]], missing: str | None, dropped: Any,
) -> Encoded:  # fmt: skip
    numeric = [k for k in range(len(columns)) if k not in codes]
    rows, slots = _filled_in(numbers, np.array([columns[k]["fill"] for k in numeric]))
    gaps = [(rows, np.array(numeric, int)[slots])]
    gaps += [(np.flatnonzero(absent), np.full(absent.sum(), k)) for k, (_, absent) in codes.items()]
    rows, owners = map(np.concatenate, zip(*gaps, strict=True))
    kept = np.ones(len(table.lines), bool) & ~np.asarray(False if dropped is None else dropped)
    if missing is None and (open_gaps := kept[rows]).any():
        first = np.lexsort((owners[open_gaps], rows[open_gaps]))[0]
        raise missing_cell(table, rows[open_gaps][first], places[owners[open_gaps][first]])
    kept[rows] &= missing != "drop"
    numbers = numbers if kept.all() else numbers[kept]
    is_kept = kept[rows[: len(slots)]]
    filled = kept.cumsum()[rows[: len(slots)][is_kept]] - 1, slots[is_kept]
    if not codes:
        return Encoded(numbers, kept, filled)
    parts = []
    done = 0
    for count, k in enumerate(codes):  # runs of numeric columns stay whole
        parts += [numbers[:, done : k - count], _one_hot(codes[k][0][kept], len(columns[k]["categories"]))]
        done = k - count
    parts.append(numbers[:, done:])
    if sp.issparse(numbers) or sum(len(columns[k]["categories"]) for k in codes) > _MOST_DENSE_CATEGORIES:
        return Encoded(sp.hstack([sp.csr_matrix(part) for part in parts], format="csr"), kept, filled)
    require_room(table.source, 16 * numbers.shape[0] * sum(part.shape[1] for part in parts))
    return Encoded(np.hstack([dense(part) for part in parts]), kept, filled)


def _filled_in(numbers: Rows, fills: Array) -> tuple[Array, Array]:
    """Put the fills in the missing cells, and return those cells' rows and columns."""
    if sp.issparse(numbers):
        gaps = np.flatnonzero(np.isnan(numbers.data))
        numbers.data[gaps] = fills[numbers.indices[gaps]]
        return numbers.indptr.searchsorted(gaps, "right") - 1, numbers.indices[gaps]
    whole = not any(np.isnan(block).any() for block in _blocks(numbers))
    rows, slots = np.zeros((2, 0), int) if whole else np.nonzero(np.isnan(numbers))
    numbers[rows, slots] = fills[slots]
    return rows, slots


def _spelling_key(text: str) -> str | float:
    text = re.sub(r"^b'(.*)'$", r"\1", text)  # bytes, as a data frame and older models spell them
    value = number_in(text, ".")
    return (
        re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", text).casefold()).strip(" .'")
        if math.isnan(value)
        else value
    )


def respelt(names: Sequence[str], known: Sequence[str], place: str) -> list[str]:
    """Each name as the model spells it, where that is beyond doubt: "Low." for "low", or 7.0 for 007."""
    keys = [_spelling_key(name) for name in known]
    exact = set(known)
    counts = Counter(keys)
    by_key = {key: name for key, name in zip(keys, known, strict=True) if counts[key] == 1}
    found = [name if name in exact else by_key.get(_spelling_key(name), name) for name in names]
    for name, known_name in [pair for pair in zip(names, found, strict=True) if pair[0] != pair[1]][:1]:
        warn_caller(f"{place} holds {name!r}, which is taken for the model's {known_name!r}")
    return found


def warn_of_unknown(names: Sequence[Any], place: str, outcome: str = "") -> None:
    if names:
        shown = ", ".join(map(repr, names[:3])) + (" and others" if len(names) > 3 else "")
        warn_caller(f"{place} holds {shown}, which the training data did not{outcome}")


def _codes(columns: list[dict[str, Any]], typed: TypedColumns, places: Sequence[int]) -> dict[int, tuple[Array, Array]]:
    """For each column of categories: each row's category or −1, and where it was missing."""
    found = {}
    for k, column in enumerate(columns):
        if "categories" in column:
            names, codes = typed.categories(places[k], known=column["categories"])
            place = f"column {column['name']!r}"
            names = respelt(names, column["categories"], place)
            number = {n: c for c, n in enumerate(column["categories"])}
            warn_of_unknown([name for name in names if name not in number], place)
            found[k] = np.array([*(number.get(name, -1) for name in names), number[column["fill"]]])[codes], codes < 0
    return found


def _one_hot(codes: Array, count: int) -> Rows:
    rows = np.flatnonzero(codes >= 0)
    return sp.csr_matrix((np.ones(len(rows)), (rows, codes[rows])), (len(codes), count))
