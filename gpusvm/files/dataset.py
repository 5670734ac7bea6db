"""What the commands ask of a data file, and what they get."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpusvm.files.atomic import PathLike
from gpusvm.files.tables import encoding
from gpusvm.files.tables.hints import Hints
from gpusvm.model import Model
from gpusvm.runtime.arrays import Array, Rows


@dataclass(frozen=True)
class Request:
    """The user's word on how to read a data file."""

    path: PathLike
    kind: str | None = None
    hints: Hints = field(default_factory=Hints)
    labels: Sequence[str] = ()
    missing: str | None = None
    ignore: Sequence[str] = ()
    scale: bool = False
    has_folds: bool = False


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
    dialect: dict[str, str] = field(default_factory=dict)
    targets: dict[str, Array] = field(default_factory=dict)  # several columns like `y`, in its place
    has_tags: bool = False  # the targets are the labels of a multi-label file, as 0 and 1
    unscaled: Rows | None = None  # X before --scale, kept only for folds
    filled: tuple[Array, Array] | None = None  # the rows and features of the cells that got their column's mean

    @property
    def has_learnt_from_rows(self) -> bool:
        return self.unscaled is not None or self.filled is not None


def feature_namer(preprocessing: dict[str, Any] | None, first_index: int) -> Callable[[int], str]:
    schema = (preprocessing or {}).get("table")
    return (lambda column: str(column + first_index)) if schema is None else encoding.feature_names(schema).__getitem__


def is_absent(labels: Array) -> Array:
    return labels == "" if labels.dtype.kind == "U" else np.isnan(labels.astype(np.float64))


def with_origin(model: Model, dataset: Dataset) -> Model:
    """The model, told how its training file was read."""
    if dataset.serials is not None:
        return replace(model, support=dataset.serials[model.support] - 1, n_features=int(dataset.serials.max()))
    return replace(model, first_index=dataset.first_index, preprocessing=dataset.preprocessing)
