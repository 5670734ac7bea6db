"""A data file's content as rows for a model that exists. The model's own schema helps to read it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gpusvm.files import scalers
from gpusvm.files.archive import UnreadableFile
from gpusvm.files.data_file import naming_lack_of_memory, read_data
from gpusvm.files.dataset import Dataset, Request, is_absent
from gpusvm.files.formats.arrays import Arrays
from gpusvm.files.libsvm_data import TextRows, number_text
from gpusvm.files.tables import encoding
from gpusvm.files.tables.columns import TypedColumns
from gpusvm.files.tables.hints import Hints
from gpusvm.files.tables.numbers import number_in
from gpusvm.files.tables.roles import is_id
from gpusvm.files.tables.table import Table
from gpusvm.model import Model
from gpusvm.model.fitted import Target
from gpusvm.model.targets import TAG
from gpusvm.runtime.arrays import Array, Rows
from gpusvm.runtime.caller import warn_caller
from gpusvm.runtime.sparse import with_width


def rows_for(
    whole: Model, request: Request, feature_names: Sequence[str] = (), targets: Sequence[Target] = ()
) -> tuple[Dataset, Model]:
    """The file's rows as the model's features, and the model, widened if the file has features that it never saw.

    `feature_names` are those of the data frame that a model from Python was fitted on. `targets` are those that
    have a truth of their own, which the quantiles of one y do not.
    """
    preprocessing = whole.preprocessing or {}
    scalers.require_applicable(preprocessing)
    # The file holds what the first step takes, which may be wider or narrower than the model's vectors.
    model = replace(whole, n_features=scalers.input_width(preprocessing, whole.n_features) or whole.n_features)
    schema = preprocessing.get("table")
    name, content = read_data(request.path, request.kind, _hints(model, schema, request, feature_names))
    if isinstance(content, Table):
        with naming_lack_of_memory(request.path):
            dataset = _of_table(content, model, schema, request, feature_names, targets)
    elif schema is not None and len(schema["columns"]) != len(encoding.numeric_features(schema)):
        raise UnreadableFile(
            f"{name} is not a table, and the model needs the columns {', '.join(c['name'] for c in schema['columns'])}"
        )
    elif isinstance(content, Arrays):
        dataset = Dataset(name, content.features, content.labels, np.arange(content.features.shape[0]) + 1)
    elif schema is None and are_tags(targets):
        dataset = Dataset(name, _aligned(content, model, name), None, content.lines, has_tags=True)
        dataset.targets = _tags_for(content, targets, name)
    else:
        y = content.single_labels(name, "the model was not trained on a multi-label file")
        dataset = Dataset(name, _aligned(content, model, name), y, content.lines)
    may_differ = isinstance(content, TextRows) or (model.certificate is None and dataset.X.shape[1] > model.n_features)
    if dataset.X.shape[1] != model.n_features and not (may_differ and scalers.only_scales(preprocessing)):
        raise UnreadableFile(f"{name} has {dataset.X.shape[1]} features, and the model {model.n_features}")
    dataset.X = scalers.prepared(dataset.X, preprocessing)
    if dataset.y is not None and model.labels is not None:
        dataset.y = _as_model_spells(dataset.y, model.labels, name)
    return dataset, whole.widened(dataset.X.shape[1])


def are_tags(targets: Sequence[Target]) -> bool:
    return {target.labels for target in targets} == {TAG}


def _tags_for(rows: TextRows, targets: Sequence[Target], name: str) -> dict[str, Array]:
    """The model's tags, and then any others. A file with no label at all does not hold the truth."""
    tags = rows.tags()
    known = dict.fromkeys((target.name for target in targets), np.zeros(len(rows.lines), np.int8))
    encoding.warn_of_unknown([tag for tag in tags if tag not in known], name, ", so those tags count as missed")
    return known | tags if tags else {}


def _aligned(rows: TextRows, model: Model, name: str) -> Rows:
    """Indices mean what they meant in training. As in LIBSVM, one that is new still counts in distances."""
    features = rows.features
    first = model.first_index
    width = max(model.n_features, features.shape[1] - first)
    if model.kernel.kind.is_given:
        if features.shape[1] - 1 <= model.support.max(initial=-1):
            raise UnreadableFile(f"{name}: the model needs kernel entries up to index {model.support.max() + 1}")
        return with_width(features, width + 1)[:, 1:]
    if not (first and rows.uses_index_zero):
        return with_width(features, width, -first)
    warn_caller(f"{name} uses index 0, which the training data did not: if its indices start at 0, they are off by one")
    moved = sp.csr_matrix(
        (features.data, np.where(features.indices == 0, width, features.indices - 1), features.indptr),
        (features.shape[0], width + 1),
    )
    return moved.sorted_indices()


def _hints(model: Model, schema: encoding.Schema | None, request: Request, feature_names: Sequence[str]) -> Hints:
    columns, named = (schema["columns"], schema["named"]) if schema else ([], False)
    labels = [] if model.labels is None or model.labels.dtype.kind not in "UO" else list(map(str, model.labels))
    labels += [label for target in model.targets for label in target.labels if isinstance(label, str)]
    return replace(
        request.hints,
        names=[*(schema["layout"] if schema and named else feature_names), *request.labels],
        needed=[column["name"] for column in columns] if named else feature_names,
        values=frozenset([*labels, *(value for column in columns for value in column.get("categories", ()))]),
    )


def _places_without_schema(
    typed: TypedColumns, model: Model, request: Request, names: Sequence[str], targets: Sequence[Target]
) -> tuple[list[int], Sequence[int | None]]:
    """The model knows how many numbers to expect, and perhaps their names. One more column is each label."""
    table = typed.table
    if request.missing == "mean":
        raise ValueError("--missing mean needs a model that was trained on a table")
    labels = [table.column_named(name) for name in request.labels]
    count = len(targets) or 1
    others = range(len(table.names))
    if table.has_header and request.hints.row_names is not False and len(others) > model.n_features:
        others = [k for k in others if table.names[k] in names or not is_id(typed, k)]  # type: ignore[assignment]
    if table.has_header and any(table.find(name) is not None for name in names):
        places = encoding.locate({"columns": [{"name": name} for name in names], "named": True, "label": None}, table)[
            0
        ]
        rest = sorted(set(others) - set(places))
        return places, rest if len(rest) == count else [table.find(target.name) for target in targets]
    if not labels and len(others) == model.n_features + count:
        named = [k for k in others if table.has_header and table.names[k] in {target.name for target in targets}]
        last = list(others[-count:]) if table.default_label < 0 or targets else [table.default_label]
        # Targets from an array are named 0, 1, …, as pandas names an array's features.
        labels = named if len(named) == count and not targets[0].name.isdecimal() else last
    return [k for k in others if k not in labels], labels


def _truth(typed: TypedColumns, label: int, model: Model, classes: Iterable[object]) -> Array | None:
    if model.formulation.classifies:
        texts, codes = typed.categories(label, fold_truth_values=False, known=set(map(str, classes)))
        return np.array([*texts, ""])[codes]
    if model.formulation.is_unsupervised and not typed.is_numeric(label):
        return None
    typed.find_unit(label)
    return typed.numbers(label)


def _truths(
    typed: TypedColumns, labels: Sequence[int | None], model: Model, targets: Sequence[Target], kept: Array
) -> dict[str, Array]:
    """Columns that bear the targets' names go by those, and others by their order."""
    table = typed.table
    named = [table.find(target.name) for target in targets] if table.has_header else []
    places = named if set(labels) <= set(named) else labels
    if len(places) != len(targets):
        raise ValueError(f"the model has {len(targets)} targets: give --label for each, or for none")
    truths = {}
    for (name, classes), k in zip(targets, places, strict=True):
        if k is not None and k in labels and (y := _truth(typed, k, model, classes)) is not None:
            source = f"{table.source} for {name!r}"
            truths[name] = _as_model_spells(y[kept], np.array(classes), source) if classes else y[kept]
    return truths


def _of_table(
    table: Table,
    model: Model,
    schema: encoding.Schema | None,
    request: Request,
    names: Sequence[str],
    targets: Sequence[Target],
) -> Dataset:
    typed = TypedColumns(table, request.hints.decimal)
    y = None
    if schema is None:
        places, labels = _places_without_schema(typed, model, request, names, targets)
        # Missing cells stay NaN for a pipeline's own imputer.
        imputes = any(step["kind"] == "SimpleImputer" for step in scalers.steps_of(model.preprocessing))
        columns = [{"name": table.names[k], "fill": np.nan} for k in places]
        schema = {"columns": columns, "missing": "mean" if imputes else None}
    else:
        places, labels = encoding.locate(schema, table)
    labels = [table.column_named(name) for name in request.labels] or labels
    if not targets and len(request.labels) > 1:
        raise ValueError("the model has one target, so it takes one --label")
    if not targets and len(labels) == 1 and labels[0] is not None:
        y = _truth(typed, labels[0], model, () if model.labels is None else model.labels)
    X, kept, _ = encoding.encode(schema, typed, places, request.missing or schema["missing"])
    notes = table.notes + [f"{(~kept).sum():,} rows with missing cells get an empty prediction"] * (not kept.all())
    dataset = Dataset(table.source, X, None if y is None else y[kept], table.lines[kept], kept, notes=notes)
    dataset.targets = _truths(typed, labels, model, targets, kept) if targets and labels else {}
    return dataset


def _as_model_spells(y: Array, labels: Array, name: str) -> Array:
    """The file's labels in the type of the model's. One that the model never saw gets a warning, and matches none."""
    present = ~is_absent(y)
    place = f"the label column of {name}"
    distinct, inverse = np.unique(y[present], return_inverse=True)
    if labels.dtype.kind in "iuf":
        values = distinct if y.dtype.kind != "U" else np.array([_value(text) for text in distinct.tolist()])
        unknown = ~np.isin(values, labels)
        spelt = np.full(len(y), np.nan)
        spelt[present] = np.where(np.isnan(values), np.inf, values)[inverse]
    else:
        known = [str(label) for label in labels.tolist()]
        texts = encoding.respelt(
            [value if isinstance(value, str) else number_text(value) for value in distinct.tolist()], known, place
        )
        codes = np.full(len(y), -1)
        unknown = ~np.isin(np.array(texts, str), known)
        codes[present] = inverse
        spelt = np.array([*texts, ""])[codes]
    shown = ", ".join(map(repr, labels[:5].tolist())) + ", …" * (len(labels) > 5)
    if distinct.tolist() != [0]:  # which LIBSVM's users write for "not known"
        encoding.warn_of_unknown(
            distinct[unknown].tolist(), place, f", so those rows count as wrong: the classes are {shown}"
        )
    return spelt


def _value(text: str) -> float:
    value = number_in(text, ".")
    return number_in(text, ",") if np.isnan(value) else value
