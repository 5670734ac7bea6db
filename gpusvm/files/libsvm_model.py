"""LIBSVM's model files."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusvm.data.inputs import MAX_CLASSES
from gpusvm.data.kernel_function import KERNELS, KernelFunction
from gpusvm.files.archive import refusing_damage
from gpusvm.files.atomic import PathLike, atomic_write
from gpusvm.files.libsvm_data import TextRows, number_text, read_rows, row_lines
from gpusvm.files.model_checks import require_consistent
from gpusvm.files.streams import Source, whole_lines
from gpusvm.model import Model
from gpusvm.model.formulations import FORMULATIONS
from gpusvm.runtime.arrays import Array, Rows
from gpusvm.runtime.sparse import with_width

_KERNEL_OF_TYPE = {kind.libsvm_name: kind for kind in KERNELS.values() if kind.libsvm_name}
_KEYWORDS = (
    "svm_type",
    "kernel_type",
    "degree",
    "gamma",
    "coef0",
    "nr_class",
    "total_sv",
    "rho",
    "label",
    "probA",
    "probB",
    "prob_density_marks",
    "nr_sv",
)
_OF_PAIRS = ("rho", "probA", "probB")  # these are empty in a model of one class
_LINE = re.compile(rb"([^\r\n]*)(\r\n|\r|\n|$)")


def libsvm_obstacle(model: Model) -> str | None:
    """The reason why LIBSVM's format cannot hold this model, or None if it can."""
    if model.kernel.kind.libsvm_name is None:
        return f"it has no {model.kernel.name} kernel"
    if not model.formulation.in_libsvm:
        return f"it has no SVM type {model.form}"
    if model.preprocessing is not None:
        return "it has no place for column names, encodings or scaling"
    if model.targets:
        return "it has no models of several targets"
    if model.one_vs_rest and len(model.intercepts) > 1:
        return "it has no one-vs-rest models"
    labels = model.labels
    if labels is not None and (
        labels.dtype.kind not in "iubf" or any(x % 1 or abs(x) >= 2**31 for x in labels.tolist())
    ):
        return "its labels are 32-bit integers"
    return None


def write_libsvm_model(path: PathLike, model: Model) -> None:
    if obstacle := libsvm_obstacle(model):
        raise ValueError(f"LIBSVM's format cannot hold this model, as {obstacle}: use gpusvm's own format")
    model = model if model.weights is None else model.with_weights_as_vectors()
    coefficients = [" ".join(map(number_text, column)) for column in model.coef.T.tolist()]
    with atomic_write(path) as file:
        for line in itertools.chain(_header_lines(model), row_lines(coefficients, _written_vectors(model))):
            file.write(line.encode())


def _header_lines(model: Model) -> Iterator[str]:
    kernel = model.kernel
    labels = model.labels
    counts = model.n_support
    if model.one_vs_rest and labels is not None:  # positive for the second class, so that one goes first
        labels = labels[::-1]
        counts = np.array([counts[0], 0])
    values: dict[str, Any] = {
        "svm_type": model.form,
        "kernel_type": kernel.kind.libsvm_name,
        **kernel.parameters,
        "nr_class": 2 if labels is None else len(labels),
        "total_sv": model.coef.shape[1],
        "rho": 0 - model.intercepts,
        "label": None if labels is None else labels.astype(np.int64),
        "probA": model.prob_a,
        "probB": model.prob_b,
        "prob_density_marks": model.density_marks,
        "nr_sv": None if labels is None else counts,
    }
    for keyword, value in values.items():
        if value is not None:
            yield (
                f"{keyword} "
                f"{value if isinstance(value, str) else ' '.join(map(number_text, np.ravel(value).tolist()))}\n"
            )
    yield "SV\n"


def _written_vectors(model: Model) -> Rows:
    """Rows whose columns are the indices to write.

    The format states neither the first index nor the number of features, so the first vector spells out its entries at
    index 0 and at the last index even where they are zero. That changes no kernel value.
    """
    n = model.coef.shape[1]
    if model.kernel.kind.is_given:
        return sp.csr_matrix((model.support + 1.0, np.zeros(n, np.int32), np.arange(n + 1)), (n, 1))
    last = model.n_features - 1 + model.first_index
    rows = with_width(sp.csr_matrix(model.vectors, dtype=np.float64), last + 1, model.first_index).tocoo()
    used = rows.col[rows.data != 0]
    marks = [index for index in {last, last if model.first_index else 0} if n and not (used == index).any()]
    rows.eliminate_zeros()
    at = np.append(rows.row, np.zeros(len(marks), int)), np.append(rows.col, np.array(marks, int))
    return sp.csr_matrix((np.append(rows.data, np.zeros(len(marks))), at), rows.shape)


def read_libsvm_model(source: Source) -> Model:
    with refusing_damage(source.name, "LIBSVM model"):
        chunks = _complete_lines(whole_lines(source))
        header, rest, line = _read_header(chunks)
        k = int(header["nr_class"][0])
        total = int(header["total_sv"][0])
        if not 1 <= k <= MAX_CLASSES:
            raise ValueError(f"nr_class is {k}, not between 1 and {MAX_CLASSES}")
        rows = read_rows(itertools.chain([rest] if rest else [], chunks), source.name, max(1, k - 1), line + 1)
        if len(rows.lines) != total:
            raise ValueError(f"its header promises {total:,} support vectors, but it holds {len(rows.lines):,}")
        model = _model_of(header, rows)
        require_consistent(model)
        return model


def _complete_lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """A file cut within its last line has the right number of vectors, and only the line end tells."""
    for chunk in chunks:
        yield chunk
        if not chunk.endswith((b"\n", b"\r")):
            raise ValueError("its last line has no end, so it may be cut short; if it is whole, add a line break")


def _read_header(chunks: Iterator[bytes]) -> tuple[dict[str, list[str]], bytes, int]:
    """The keywords' values, what follows the line SV in its chunk, and that line's number."""
    header: dict[str, list[str]] = {}
    number = 0
    for chunk in chunks:
        for match in _LINE.finditer(chunk):
            number += bool(match[0])
            keyword, *values = match[1].decode(errors="replace").split() or [""]
            if keyword == "SV":
                return header, chunk[match.end() :], number
            if keyword and (keyword not in _KEYWORDS or not (values or keyword in _OF_PAIRS)):
                raise ValueError(f"line {number} begins with {keyword[:30]!r}, where a keyword and its value belong")
            header[keyword] = values
    raise ValueError("it ends before its support vectors")


def _model_of(header: dict[str, list[str]], rows: TextRows) -> Model:
    def reals(keyword: str) -> Array | None:
        return np.array(header[keyword], np.float64) if keyword in header else None

    kind = _KERNEL_OF_TYPE.get(header["kernel_type"][0])
    if kind is None:
        raise ValueError(f"the kernel type {header['kernel_type'][0]!r} is unknown")
    formulation = FORMULATIONS.get(header["svm_type"][0])
    if formulation is None or not formulation.in_libsvm:
        raise ValueError(f"the SVM type {header['svm_type'][0]!r} is unknown")
    n = len(rows.lines)
    parameters: dict[str, Any] = {key: (int if key == "degree" else float)(header[key][0]) for key in kind.parameters}
    first_index = 0 if rows.uses_index_zero and not kind.is_given else 1
    if kind.is_given:
        support = rows.features[:, 0].toarray()[:, 0].clip(0, 2**31).astype(np.int64) - 1
        n_features = int(support.max(initial=0)) + 1
        vectors = np.zeros((n, 0))
    else:
        support = np.arange(n)
        n_features = max(1, rows.features.shape[1] - first_index)
        vectors = with_width(rows.features, n_features, -first_index)
        vectors.eliminate_zeros()
    return Model(
        form=formulation.name,
        kernel=KernelFunction(kind.name, **parameters),
        vectors=vectors,
        coef=np.ascontiguousarray(rows.leading.T[: int(header["nr_class"][0]) - 1]),
        intercepts=-np.array(header["rho"], np.float64),
        n_support=np.array(header["nr_sv"] if formulation.classifies else [n], np.int64),
        support=support,
        n_features=n_features,
        labels=np.array(header["label"], np.int64) if formulation.classifies else None,
        first_index=first_index,
        prob_a=reals("probA"),
        prob_b=reals("probB"),
        density_marks=reals("prob_density_marks"),
    )
