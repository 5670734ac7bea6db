"""A data file's content as a training set, or as rows for a model that exists."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusvm.files import scaling
from gpusvm.files.archive import UnreadableFile
from gpusvm.files.atomic import PathLike
from gpusvm.files.data_file import Arrays, read_data
from gpusvm.files.libsvm_data import TextRows
from gpusvm.files.scalers import prepared
from gpusvm.files.tables import encoding
from gpusvm.files.tables.cells import Hints
from gpusvm.files.tables.columns import TypedColumns
from gpusvm.files.tables.table import Table
from gpusvm.model import Model
from gpusvm.runtime.arrays import Array, Rows
from gpusvm.runtime.sparse import with_width


@dataclass(frozen=True)
class Request:
    """The user's word on how to read a data file."""

    path: PathLike
    kind: str | None = None
    hints: Hints = field(default_factory=Hints)
    label: str | None = None
    missing: str | None = None
    ignore: Sequence[str] = ()
    text: Sequence[str] = ()
    scale: bool = False


@dataclass
class Dataset:
    name: str
    X: Rows
    y: Array | None  # numbers or text; NaN or "" where a row to predict has no label
    lines: Array  # of the kept rows
    kept: Array | None = None  # which of the file's rows are in X, if not all
    first_index: int = 1
    preprocessing: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)
    serials: Array | None = None  # of a precomputed kernel's rows


def feature_namer(preprocessing: dict[str, Any] | None, first_index: int) -> Callable[[int], str]:
    schema = (preprocessing or {}).get("table")
    return (lambda column: str(column + first_index)) if schema is None else encoding.feature_names(schema).__getitem__


def training_set(request: Request, precomputed: bool, needs_label: bool, numeric_label: bool) -> Dataset:
    name, content = read_data(request.path, request.kind, request.hints, [request.label] if request.label else [])
    if isinstance(content, Table):
        dataset = _table_for_training(content, request, needs_label, numeric_label)
    elif isinstance(content, Arrays):
        if content.labels is None and needs_label:
            raise UnreadableFile(f"{name} has no array y of labels")
        dataset = Dataset(name, content.features, content.labels, np.arange(content.features.shape[0]) + 1)
    elif precomputed:
        serials = _serial_numbers(content, name)
        dataset = Dataset(
            name,
            content.features[:, serials].toarray(),
            content.leading[:, 0],
            content.lines,
            serials=serials,
        )
    else:
        first_index = 0 if content.uses_index_zero else 1
        X = with_width(content.features, max(1, content.features.shape[1] - first_index), -first_index)
        dataset = Dataset(name, X, content.leading[:, 0], content.lines, first_index=first_index)
    if precomputed and (request.scale or dataset.preprocessing):
        raise ValueError("a precomputed kernel comes in LIBSVM's format or as .npz, and cannot be scaled")
    if request.scale:
        schema = (dataset.preprocessing or {}).get("table")
        learnt = scaling.learn_scaling(dataset.X, None if schema is None else encoding.numeric_features(schema))
        dataset.X, dataset.preprocessing = (
            scaling.scaled(dataset.X, learnt),
            {"table": schema, "scaling": learnt},
        )
    elif not precomputed and (wild := scaling.wildly_different(dataset.X)):
        feature = feature_namer(dataset.preprocessing, dataset.first_index)(wild[0])
        warnings.warn(
            f"the features' ranges differ wildly (feature {feature} spans "
            f"{wild[1]:,.6g} to {wild[2]:,.6g}): try --scale",
            stacklevel=2,
        )
    return dataset


def _serial_numbers(rows: TextRows, name: str) -> Array:
    """Index 0 holds each row's serial number, which is the index at which all rows hold their entry with it."""
    serials, width = rows.features[:, 0].toarray()[:, 0], rows.features.shape[1]
    for row in np.flatnonzero((serials < 1) | (serials >= width) | (serials % 1 != 0))[:1]:
        raise UnreadableFile(
            f"{name}, line {rows.lines[row]}: a precomputed kernel's row must begin with 0:N, "
            f"its serial number from 1 to {width - 1}"
        )
    return serials.astype(np.int64)


def _labels_in(typed: TypedColumns, column: int, numeric: bool, hint: str = "") -> Array:
    if numeric:
        return typed.numbers(column, hint)
    names, codes = typed.categories(column, fold_truth_values=False)
    return np.array([*names, ""])[codes]


def is_absent(labels: Array) -> Array:
    return labels == "" if labels.dtype.kind == "U" else np.isnan(labels.astype(np.float64))


def _table_for_training(table: Table, request: Request, needs_label: bool, numeric_label: bool) -> Dataset:
    typed = TypedColumns(table, request.hints.decimal)
    label = table.column_named(request.label) if request.label else len(table.names) - 1 if needs_label else None
    ignored, text = ([table.column_named(name) for name in names] for names in (request.ignore, request.text))
    used = [k for k in range(len(table.names)) if k != label and k not in ignored]
    if not used:
        raise UnreadableFile(
            f"{table.source} has no column besides the label: if its cells did not split, use --delimiter"
        )
    schema = encoding.learn_schema(typed, label, used, text, request.missing)
    X, kept = encoding.encode(schema, typed, used, request.missing)
    y = None
    if label is not None:
        y = _labels_in(
            typed,
            label,
            numeric_label or (label not in text and typed.is_numeric(label)),
            "" if numeric_label else encoding.TYPO_HINT,
        )
        if is_absent(y).any() and request.missing is None:
            raise encoding.missing_cell(table, int(is_absent(y).argmax()), label)
        X, kept = X[~is_absent(y)[kept]], kept & ~is_absent(y)
    if not kept.any():
        raise UnreadableFile(
            f"{table.source}: every row has a missing cell: try --missing mean, or --ignore the emptiest column"
        )
    notes = [*table.notes, _account(table, schema, kept, request.label is None)]
    return Dataset(
        table.source,
        X,
        None if y is None else y[kept],
        table.lines[kept],
        kept,
        1,
        {"table": schema, "scaling": None},
        notes,
    )


def _account(table: Table, schema: encoding.Schema, kept: Array, label_is_default: bool) -> str:
    text = [column["name"] for column in schema["columns"] if "categories" in column]
    label = (
        "no label"
        if schema["label"] is None
        else f"the label is column {schema['label']!r}" + " (the last; --label names another)" * label_is_default
    )
    parts = [
        f"{kept.sum():,} rows" + ("" if table.has_header else " with no header"),
        label,
        f"{len(schema['columns']) - len(text)} numeric columns",
    ]
    parts += [f"one-hot encoded: {', '.join(text)}"] * bool(text) + [
        f"{(~kept).sum():,} rows with missing cells dropped"
    ] * (not kept.all())
    return f"{table.source}: {'; '.join(parts)}"


def rows_for(model: Model, request: Request) -> tuple[Dataset, Model]:
    """The file's rows as the model's features, and the model, widened if the file has features that it never saw."""
    preprocessing = model.preprocessing or {}
    schema = preprocessing.get("table")
    known = [
        *(schema["layout"] if schema and schema["named"] else ()),
        *([request.label] if request.label else ()),
    ]
    name, content = read_data(request.path, request.kind, request.hints, known)
    if isinstance(content, Table):
        dataset = _table_for_model(content, model, schema, request)
    elif schema is not None and len(schema["columns"]) != len(encoding.numeric_features(schema)):
        raise UnreadableFile(
            f"{name} is not a table, and the model needs the columns {', '.join(c['name'] for c in schema['columns'])}"
        )
    elif isinstance(content, Arrays):
        dataset = Dataset(name, content.features, content.labels, np.arange(content.features.shape[0]) + 1)
    else:
        dataset = Dataset(name, _aligned(content, model, name), content.leading[:, 0], content.lines)
    if dataset.X.shape[1] != model.n_features and not (
        isinstance(content, TextRows) or (model.certificate is None and dataset.X.shape[1] > model.n_features)
    ):
        raise UnreadableFile(f"{name} has {dataset.X.shape[1]} features, and the model {model.n_features}")
    dataset.X = prepared(dataset.X, preprocessing)
    return dataset, model.widened(dataset.X.shape[1])


def _aligned(rows: TextRows, model: Model, name: str) -> Rows:
    """Indices mean what they meant in training. As in LIBSVM, one that is new still counts in distances."""
    features, first = rows.features, model.first_index
    width = max(model.n_features, features.shape[1] - first)
    if model.kernel.name == "precomputed":
        if features.shape[1] - 1 <= model.support.max(initial=-1):
            raise UnreadableFile(f"{name}: the model needs kernel entries up to index {model.support.max() + 1}")
        return with_width(features, width + 1)[:, 1:]
    if not (first and rows.uses_index_zero):
        return with_width(features, width, -first)
    warnings.warn(
        f"{name} uses index 0, which the training data did not: if its indices start at 0, they are off by one",
        stacklevel=2,
    )
    moved = sp.csr_matrix(
        (features.data, np.where(features.indices == 0, width, features.indices - 1), features.indptr),
        (features.shape[0], width + 1),
    )
    return moved.sorted_indices()


def _table_for_model(table: Table, model: Model, schema: encoding.Schema | None, request: Request) -> Dataset:
    typed = TypedColumns(table, request.hints.decimal)
    if schema is None:  # the model knows only how many numbers to expect
        if request.missing == "mean":
            raise ValueError("--missing mean needs a model that was trained on a table")
        label = (
            table.column_named(request.label)
            if request.label
            else len(table.names) - 1
            if len(table.names) == model.n_features + 1
            else None
        )
        places = [k for k in range(len(table.names)) if k != label]
        schema = {"columns": [{"name": table.names[k], "fill": 0.0} for k in places], "missing": None}
    else:
        places, label = encoding.locate(schema, table)
        label = table.column_named(request.label) if request.label else label
    X, kept = encoding.encode(schema, typed, places, request.missing or schema["missing"])
    numeric = model.labels is None or model.labels.dtype.kind not in "UO"
    y = (
        None
        if label is None or (model.form == "one_class" and not typed.is_numeric(label))
        else _labels_in(typed, label, numeric)[kept]
    )
    notes = table.notes + [f"{(~kept).sum():,} rows with missing cells get an empty prediction"] * (not kept.all())
    return Dataset(table.source, X, y, table.lines[kept], kept, notes=notes)


def with_origin(model: Model, dataset: Dataset) -> Model:
    """The model, told how its training file was read."""
    if dataset.serials is not None:
        return replace(model, support=dataset.serials[model.support] - 1, n_features=int(dataset.serials.max()))
    return replace(model, first_index=dataset.first_index, preprocessing=dataset.preprocessing)
