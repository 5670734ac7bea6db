"""From a table's columns to features, in the same way at training and at prediction."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusvm.data.matrix import dense
from gpusvm.files.archive import UnreadableFile
from gpusvm.files.tables.columns import TypedColumns
from gpusvm.files.tables.table import Table
from gpusvm.runtime.arrays import Array, Rows

# As a model file holds it. Each of "columns" has a "name" and a "fill" for missing cells, and a text
# column its "categories" too.
Schema = dict[str, Any]

TYPO_HINT = ": mend the cell, or read the column as categories with --text"
_MOST_DENSE_CATEGORIES = 256


class Encoded(NamedTuple):
    features: Rows  # of the rows that are kept
    kept: Array


def learn_schema(
    typed: TypedColumns, label: int | None, used: Sequence[int], text: Sequence[int], missing: str | None
) -> Schema:
    table, columns = typed.table, []
    for k in used:
        table.find(table.names[k])  # prediction will look for it by name
        if k not in text and typed.is_numeric(k):
            values = typed.numbers(k, TYPO_HINT)
            if np.isnan(values).all():
                raise table.error(0, k, "the whole column is empty: leave it out with --ignore")
            columns.append({"name": table.names[k], "fill": float(np.nanmean(values))})
            continue
        names, codes = typed.categories(k)
        if not names:
            raise table.error(0, k, "the whole column is empty: leave it out with --ignore")
        if len(names) > max(10, len(codes) // 2):
            warnings.warn(
                f"column {table.names[k]!r} has {len(names):,} different texts in {len(codes):,} rows, so it looks "
                "like an id: leave it out with --ignore",
                stacklevel=2,
            )
        columns.append(
            {
                "name": table.names[k],
                "categories": names,
                "fill": names[np.bincount(codes[codes >= 0]).argmax()],
            }
        )
    return {
        "columns": columns,
        "label": None if label is None else table.names[label],
        "named": table.has_header,
        "layout": table.names,
        "missing": missing,
    }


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


def locate(schema: Schema, table: Table) -> tuple[list[int], int | None]:
    """Where the model's columns and its label stand in another table: by name if both have names."""
    wanted = [column["name"] for column in schema["columns"]]
    if schema["named"] and table.has_header:
        found = [table.find(name) for name in wanted]
        if None in found:
            lacking = ", ".join(repr(name) for name, place in zip(wanted, found, strict=True) if place is None)
            raise UnreadableFile(f"{table.source} lacks columns that the model needs: {lacking}")
        return [place for place in found if place is not None], None if schema["label"] is None else table.find(
            schema["label"]
        )
    for layout in (schema["layout"], [name for name in schema["layout"] if name != schema["label"]], wanted):
        if len(layout) == len(table.names):
            return [layout.index(name) for name in wanted], layout.index(schema["label"]) if schema[
                "label"
            ] in layout else None
    raise UnreadableFile(
        f"{table.source} has {len(table.names)} columns, "
        f"and the model's table had {len(schema['layout'])} with the label"
    )


def missing_cell(table: Table, row: int, column: int) -> UnreadableFile:
    return table.error(row, column, "the cell is missing: use --missing drop or --missing mean")


def encode(schema: Schema, typed: TypedColumns, places: Sequence[int], missing: str | None) -> Encoded:
    """Numbers as they are, and one 0-or-1 feature for each category. An unknown category sets none."""
    values, absent = [], np.zeros((len(places), len(typed.table.lines)), bool)
    for k, (column, place) in enumerate(zip(schema["columns"], places, strict=True)):
        if "categories" in column:
            codes, absent[k] = _category_codes(column, typed, place)
            values.append(codes)
        else:
            numbers = typed.numbers(place)
            absent[k] = np.isnan(numbers)
            values.append(np.where(absent[k], column["fill"], numbers))
    incomplete: Array = np.logical_or.reduce(absent)
    if missing is None and incomplete.any():
        raise missing_cell(typed.table, int(incomplete.argmax()), places[int(absent[:, incomplete.argmax()].argmax())])
    kept = ~incomplete if missing == "drop" else np.ones(len(incomplete), bool)
    parts: list[Rows] = [
        _one_hot(part[kept], len(column["categories"])) if "categories" in column else part[kept, None]
        for column, part in zip(schema["columns"], values, strict=True)
    ]
    if sum(part.shape[1] for part in parts if sp.issparse(part)) > _MOST_DENSE_CATEGORIES:
        return Encoded(sp.hstack([sp.csr_matrix(part) for part in parts], format="csr"), kept)
    return Encoded(np.hstack([dense(part) for part in parts]), kept)


def _category_codes(column: dict[str, Any], typed: TypedColumns, place: int) -> tuple[Array, Array]:
    names, codes = typed.categories(place)
    number = {name: k for k, name in enumerate(column["categories"])}
    if unknown := [name for name in names if name not in number]:
        shown = ", ".join(map(repr, unknown[:3])) + (" and others" if len(unknown) > 3 else "")
        warnings.warn(f"column {column['name']!r} holds {shown}, which the training data did not", stacklevel=2)
    return np.array([*(number.get(name, -1) for name in names), number[column["fill"]]])[codes], codes < 0


def _one_hot(codes: Array, count: int) -> Rows:
    rows = np.flatnonzero(codes >= 0)
    return sp.csr_matrix((np.ones(len(rows)), (rows, codes[rows])), (len(codes), count))
