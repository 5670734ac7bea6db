"""A data file's content as a training set."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusvm.files import scaling
from gpusvm.files.archive import UnreadableFile
from gpusvm.files.data_file import naming_lack_of_memory, read_data
from gpusvm.files.dataset import Dataset, Request, feature_namer, is_absent
from gpusvm.files.formats.arrays import Arrays
from gpusvm.files.libsvm_data import TextRows
from gpusvm.files.tables import encoding
from gpusvm.files.tables.columns import TypedColumns
from gpusvm.files.tables.roles import Roles, roles_of
from gpusvm.files.tables.table import Table
from gpusvm.runtime.arrays import Array, Rows
from gpusvm.runtime.caller import warn_caller
from gpusvm.runtime.sparse import with_width

_WHOLE = re.compile(r"[+-]?\d+(\.0)?")
_FEW_CLASSES = 20  # more than this, with fewer than two rows each, are hardly classes


def read_training_set(request: Request, precomputed: bool, needs_label: bool, numeric_label: bool) -> Dataset:
    """As the file has it, unscaled."""
    name, content = read_data(request.path, request.kind, replace(request.hints, names=request.labels))
    if isinstance(content, Table):
        with naming_lack_of_memory(request.path):
            return _of_table(content, request, needs_label, numeric_label)
    if len(request.labels) > 1:
        raise UnreadableFile(f"{name} is not a table, so it has no columns for several --label flags to name")
    if isinstance(content, Arrays):
        if content.labels is None and needs_label:
            raise UnreadableFile(f"{name} has no array y of labels")
        lines = np.arange(content.features.shape[0]) + 1
        return Dataset(name, content.features, content.labels, lines, dialect={"format": "npz"})
    dataset = Dataset(name, None, None, content.lines, dialect={"format": "LIBSVM"})
    if numeric_label or not content.label_sets:
        dataset.y = content.single_labels(name, "a regression needs one number")
    elif needs_label:
        dataset.targets = _tags(content, name)
        dataset.has_tags = True
        dataset.notes = [f"{name}: {len(content.lines):,} multi-label rows with {len(dataset.targets):,} tags"]
    if precomputed:
        dataset.serials = _serial_numbers(content, name)
        dataset.X = content.features[:, dataset.serials].toarray()
    else:
        dataset.first_index = first = 0 if content.uses_index_zero else 1
        dataset.X = with_width(content.features, max(1, content.features.shape[1] - first), -first)
    return dataset


def training_set(request: Request, precomputed: bool, needs_label: bool, numeric_label: bool) -> Dataset:
    dataset = read_training_set(request, precomputed, needs_label, numeric_label)
    if precomputed and (request.scale or dataset.preprocessing):
        raise ValueError("a precomputed kernel comes in LIBSVM's format or as .npz, and cannot be scaled")
    if request.scale:
        learnt = _scaling_of(dataset, dataset.X)
        dataset.unscaled = dataset.X if request.has_folds else None
        dataset.X = scaling.scaled(dataset.X, learnt)
        dataset.preprocessing = {"table": (dataset.preprocessing or {}).get("table"), "scaling": learnt}
    elif not precomputed and (wild := scaling.wildly_different(dataset.X)):
        feature = feature_namer(dataset.preprocessing, dataset.first_index)(wild[0])
        warn_caller(
            f"the features' ranges differ wildly (feature {feature} spans "
            f"{wild[1]:,.6g} to {wild[2]:,.6g}): try --scale"
        )
    return dataset


def _scaling_of(dataset: Dataset, X: Rows) -> dict[str, Any]:
    schema = (dataset.preprocessing or {}).get("table")
    return scaling.learn_scaling(X, None if schema is None else encoding.numeric_features(schema))


def as_a_fold_sees(dataset: Dataset, train: Array) -> Rows:
    """All rows, filled in and scaled by the means of these alone."""
    X = dataset.X if dataset.unscaled is None else dataset.unscaled
    if dataset.filled is not None:
        gaps = sp.csr_array((np.ones(len(dataset.filled[0])), dataset.filled), X.shape)
        measured = (sp.csr_array(X) if sp.issparse(X) else X) - gaps * X
        means = measured[train].sum(axis=0) / (len(train) - gaps[train].sum(axis=0)).clip(min=1)
        X = sp.csr_matrix(measured + gaps * means) if sp.issparse(X) else measured + gaps * means
    return X if dataset.unscaled is None else scaling.scaled(X, _scaling_of(dataset, X[train]))


def _tags(rows: TextRows, name: str) -> dict[str, Array]:
    if not (tags := rows.tags()):
        raise UnreadableFile(f"{name} has no labels: a label must come before a row's pairs")
    if not any(rows.label_sets.values()):
        warn_caller(
            f"{name}, line {min(rows.label_sets)} has no label, so the file is read as multi-label, "
            "though no row has two labels"
        )
    return tags


def _serial_numbers(rows: TextRows, name: str) -> Array:
    """Index 0 holds each row's serial number, which is the index at which all rows hold their entry with it."""
    serials = rows.features[:, 0].toarray()[:, 0]
    width = rows.features.shape[1]
    for row in np.flatnonzero((serials < 1) | (serials >= width) | (serials % 1 != 0))[:1]:
        raise UnreadableFile(
            f"{name}, line {rows.lines[row]}: a precomputed kernel's row must begin with 0:N, "
            f"its serial number from 1 to {width - 1}"
        )
    return serials.astype(np.int64)


def _holds_numbers(typed: TypedColumns, label: int) -> bool:
    """Declared classes become numbers, which LIBSVM's model format needs, only if each is a whole one of its own."""
    if label not in typed.table.categorical:
        return typed.is_numeric(label)
    names = typed.categories(label)[0]
    return len({float(name) for name in names if _WHOLE.fullmatch(name)}) == len(names)


def _labels(typed: TypedColumns, label: int, roles: Roles, request: Request, numeric: bool) -> Array:
    if numeric:
        typed.find_unit(label)
    forced = label in [typed.table.column_named(name) for name in request.hints.number]
    if numeric or forced or (label not in roles.text and _holds_numbers(typed, label) and not typed.is_spelt(label)):
        return typed.numbers(label, "" if numeric else encoding.TYPO_HINT)
    names, codes = typed.categories(label, fold_truth_values=False)
    if len(names) > max(_FEW_CLASSES, len(codes) // 2):
        warn_caller(
            f"the label, column {typed.table.names[label]!r}, has {len(names):,} classes in {len(codes):,} rows: "
            "--label names another column"
        )
    return np.array([*names, ""])[codes]


def _of_table(table: Table, request: Request, needs_label: bool, numeric_label: bool) -> Dataset:
    typed = TypedColumns(table, request.hints.decimal)
    roles = roles_of(typed, request.hints, request.labels, request.ignore, needs_label)
    columns = [_labels(typed, label, roles, request, numeric_label) for label in roles.labels]
    y = columns[0] if len(columns) == 1 else None
    drops = bool(columns) and (y is None or request.missing is not None)
    unlabelled = np.all([is_absent(column) for column in columns], axis=0) if drops else None
    schema, (X, kept, filled) = encoding.learn(typed, *roles, request.missing, unlabelled)
    if y is not None and (absent := is_absent(y) & kept).any():
        raise encoding.missing_cell(table, int(absent.argmax()), roles.labels[0])
    if not kept.any():
        raise UnreadableFile(
            f"{table.source}: every row has a missing cell: try --missing mean, or --ignore the emptiest column"
        )
    notes = [*table.notes, _account(table, schema, kept, not (request.labels or table.outputs))]
    rows = slice(None) if kept.all() else kept
    marks = " and ".join(sorted(typed.marks | set(table.dialect.get("decimal", ""))))
    dataset = Dataset(table.source, X, None if y is None else y[rows], table.lines[rows], kept, notes=notes)
    if y is None:
        dataset.targets = {
            name: column[rows] for name, column in zip(encoding.label_names(schema), columns, strict=True)
        }
        if len(dataset.targets) < len(columns):
            raise UnreadableFile(f"{table.source}: two label columns have the same name: give each its own")
    dataset.preprocessing = {"table": schema, "scaling": None}
    dataset.filled = (filled[0], encoding.numeric_features(schema)[filled[1]]) if len(filled[0]) else None
    dataset.dialect = table.dialect | ({"decimal": marks or "."} if table.dialect["format"] == "text" else {})
    return dataset


def _account(table: Table, schema: encoding.Schema, kept: Array, label_is_default: bool) -> str:
    text = [column["name"] for column in schema["columns"] if "categories" in column]
    label = (
        "no label"
        if schema["label"] is None
        else f"the labels are columns {', '.join(map(repr, schema['label']))}"
        if isinstance(schema["label"], list)
        else f"the label is column {schema['label']!r}" + " (the last; --label names another)" * label_is_default
    )
    parts = [
        f"{kept.sum():,} rows" + ("" if table.has_header else " with no header"),
        label,
        f"{len(schema['columns']) - len(text)} numeric columns",
    ]
    parts += [f"{column['name']} in {column['unit']}" for column in schema["columns"] if "unit" in column]
    parts += [f"one-hot encoded: {', '.join(text)}"] * bool(text) + [
        f"{(~kept).sum():,} rows with missing cells dropped"
    ] * (not kept.all())
    return f"{table.source}: {'; '.join(parts)}"
