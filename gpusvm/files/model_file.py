"""gpusvm's own model files, which docs/files.md describes, and reading a model of either format."""

from __future__ import annotations

import os
import re
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusvm.data.kernel_function import KernelFunction
from gpusvm.files.archive import UnreadableFile, read_archive, refusing_damage, write_archive
from gpusvm.files.atomic import PathLike
from gpusvm.files.libsvm_model import read_libsvm_model
from gpusvm.files.model_checks import require_consistent
from gpusvm.files.scalers import only_scales
from gpusvm.files.streams import is_regular, opened
from gpusvm.model import Certificate, Model
from gpusvm.model.fitted import Target
from gpusvm.runtime.arrays import Array, Rows

VERSION = 3

_SCALARS = ("form", "n_features", "one_vs_rest", "precision", "tol", "first_index", "preprocessing")
_ARRAYS = ("coef", "intercepts", "n_support", "support", "prob_a", "prob_b", "density_marks")
_CSR_PARTS = ("data", "indices", "indptr")


@dataclass(frozen=True)
class Stored:
    """A model, and what an estimator needs besides to be the one that was saved."""

    model: Model
    estimator: str | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    fitted: dict[str, Any] = field(default_factory=dict)
    open_width: bool = False  # whether rows may have more features than the model knows of
    format: str = "gpusvm, version 2"


def write_model(path: PathLike, stored: Stored) -> None:
    header, arrays = _parts_of(stored.model)
    for target in stored.model.targets:
        _label_header(np.array(target.labels, object))
    header["labels"] = None if stored.model.labels is None else _label_header(stored.model.labels)
    header |= {name: getattr(stored, name) for name in ("estimator", "parameters", "fitted", "open_width")}
    version = _version_for(stored.model, stored.estimator)
    header["preprocessing"] = _without_arrays(header["preprocessing"], arrays if version > 2 else None)
    write_archive(path, "model", version, header, arrays)


def _without_arrays(value: Any, arrays: dict[str, Array] | None) -> Any:
    """Move the steps' arrays to `arrays`, and leave their names. Version 2 has them as lists."""
    if isinstance(value, dict):
        return {key: _without_arrays(item, arrays) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_arrays(item, arrays) for item in value]
    if not isinstance(value, np.ndarray):
        return value
    if arrays is None:
        return value.tolist()
    name = f"steps.{len(arrays)}"
    arrays[name] = value
    return {"array": name}


def _with_arrays(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, list):
        return [_with_arrays(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    return arrays[value["array"]] if "array" in value else {k: _with_arrays(item, arrays) for k, item in value.items()}


def _version_for(model: Model, estimator: str | None = None) -> int:
    """The earliest that holds the model, so that earlier releases read all that they can."""
    is_wrapped = model.one_vs_rest and estimator == "OneVsRestClassifier"
    is_new = model.kernel.kind.libsvm_name is None or not model.formulation.in_libsvm
    is_new |= model.is_weights_alone or not only_scales(model.preprocessing)
    return VERSION if model.targets or is_wrapped or is_new else 2


def as_plain_data(model: Model) -> tuple[dict[str, Any], dict[str, Array]]:
    """For a pickle, which can hold labels of any type."""
    header, arrays = _parts_of(model)
    return header | {
        "version": _version_for(model),
        "labels": model.labels,
        "sparse_array": isinstance(model.vectors, sp.sparray),
    }, arrays


def from_plain_data(header: dict[str, Any], arrays: dict[str, Array]) -> Model:
    if header["version"] > VERSION:
        raise ValueError(f"this pickle holds a model of format version {header['version']}: upgrade gpusvm")
    model = _model_of(header, arrays, header["labels"])
    return replace(model, vectors=sp.csr_array(model.vectors)) if header["sparse_array"] else model


def _parts_of(model: Model) -> tuple[dict[str, Any], dict[str, Array]]:
    """All but the labels."""
    arrays = {name: getattr(model, name) for name in _ARRAYS if getattr(model, name) is not None}
    arrays |= _arrays_of("vectors", model.vectors) | _arrays_of("weights", model.weights)
    if model.certificate is not None:
        figures = model.certificate.arrays() | {"converged": model.certificate.converged}
        arrays["status"] = figures.pop("status")  # under a name that earlier releases pass over
        arrays |= {f"certificate.{name}": part for name, part in figures.items()}
    arrays |= {f"state.{name}": part for name, part in (model.state or {}).items()}
    header = {name: getattr(model, name) for name in _SCALARS} | {"kernel": asdict(model.kernel)}
    if model.targets:
        header["targets"] = [{"name": name, "labels": list(labels)} for name, labels in model.targets]
    return header, arrays


def _arrays_of(name: str, rows: Rows | None) -> dict[str, Array]:
    if sp.issparse(rows):
        return {f"{name}.{part}": getattr(rows, part) for part in _CSR_PARTS}
    return {} if rows is None else {name: rows.astype(np.float64, copy=False)}


def _rows_of(name: str, arrays: dict[str, Any], width: int) -> Rows:
    if name in arrays:
        return arrays[name]
    parts = tuple(arrays[f"{name}.{part}"] for part in _CSR_PARTS)
    return sp.csr_matrix(parts, (len(parts[2]) - 1, width))


def _label_header(labels: Array) -> dict[str, Any]:
    values = [label.item() if isinstance(label, np.generic) else label for label in labels.tolist()]
    if not all(isinstance(value, str | int | float) for value in values) or labels.dtype.kind in "mM":
        raise ValueError(f"a model file holds labels that are numbers or text, not {labels.dtype}")
    return {"dtype": "U" if labels.dtype.kind == "U" else labels.dtype.name, "values": values}


def is_model_file(path: PathLike) -> bool:
    """By its first bytes. A pipe cannot be looked at twice, and counts as one."""
    if not is_regular(path):
        return True
    with opened(path) as source:
        is_archive = source.head.startswith(b"PK") and source.head[30:41] == b"header.json"
        return is_archive or bool(re.match(rb"\W*(svm_type|kernel_type)\s", source.head.replace(b"\0", b"")))


def read_model(path: PathLike) -> Stored:
    with opened(path) as source:
        if not source.head.startswith(b"PK"):
            return Stored(read_libsvm_model(source), open_width=True, format="LIBSVM")
    if os.fspath(path) == "-" or not os.path.isfile(path):
        raise UnreadableFile(f"{source.name}: a model in gpusvm's own format must be read from a file")
    header, arrays = read_archive(path, "model", VERSION)
    with refusing_damage(path, "gpusvm model"):
        header["preprocessing"] = _with_arrays(header["preprocessing"], arrays)
        model = _model_of(header, arrays, _labels_of(header["labels"]))
        require_consistent(model)
        extras = dict(header["parameters"]), dict(header["fitted"]), header["open_width"]
        return Stored(model, header["estimator"], *extras, f"gpusvm, version {header['version']}")


def _labels_of(labels: dict[str, Any] | None) -> Array | None:
    if labels is not None and labels["dtype"] != "U" and np.dtype(labels["dtype"]).kind not in "iubfO":
        raise ValueError(f"its labels have the type {labels['dtype']}")
    return None if labels is None else np.array(labels["values"], labels["dtype"])


def _model_of(header: dict[str, Any], arrays: dict[str, Any], labels: Array | None) -> Model:
    weighted = any(name.startswith("weights") for name in arrays)
    certificate, state = (
        {name.removeprefix(prefix): part for name, part in arrays.items() if name.startswith(prefix)}
        for prefix in ("certificate.", "state.")
    )
    return Model(
        kernel=KernelFunction(**header["kernel"]),
        vectors=_rows_of("vectors", arrays, header["n_features"]),
        weights=_rows_of("weights", arrays, header["n_features"]) if weighted else None,
        labels=labels,
        targets=tuple(Target(each["name"], tuple(each["labels"])) for each in header.get("targets", ())),
        certificate=Certificate.from_stored(status=arrays.get("status"), **certificate) if certificate else None,
        state=state or None,
        **{name: header[name] for name in _SCALARS},
        **{name: arrays[name] for name in _ARRAYS if name in arrays},
    )
