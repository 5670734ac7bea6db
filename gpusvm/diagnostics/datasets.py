"""The benchmarks' public data sets, with their splits and parameters. docs/benchmarks.md says where each is from."""

from __future__ import annotations

import functools
import gzip
import lzma
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_breast_cancer, load_svmlight_file
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.preprocessing import normalize, scale

from gpusvm.runtime.arrays import Array, Rows

FASHION = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))

# name: (estimator, parameters)
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "a9a": ("SVC", {"C": 1, "gamma": 0.05}),
    "w8a": ("SVC", {"C": 8, "gamma": 0.05}),
    "letter": ("SVC", {"C": 16, "gamma": 0.125}),
    "housing": ("SVR", {"C": 10, "gamma": 0.5, "epsilon": 0.1}),
    "a9a-hard": ("SVC", {"C": 100, "gamma": 0.5}),
    "text": ("SVC", {"C": 4, "gamma": 1}),
    "fashion": ("SVC", {"C": 10, "gamma": 0.01}),
    "fashion-binary": ("SVC", {"C": 10, "gamma": 0.01}),
    "fashion-60k": ("SVC", {"C": 10, "gamma": 0.01}),
    "flights": ("SVC", {"C": 1, "gamma": 0.125}),
    "banking": ("SVC", {"C": 10, "gamma": 1}),
    "kin40k": ("SVR", {"C": 10, "gamma": 0.25, "epsilon": 0.05}),
    "hiv": ("SVC", {"C": 4, "kernel": "tanimoto"}),
    "hiv-counts": ("SVC", {"C": 4, "kernel": "minmax"}),
    "cancer-linear": ("SVC", {"C": 100, "kernel": "linear"}),
    "guide-linear": ("SVC", {"C": 10, "kernel": "linear"}),
    "housing-linear": ("SVR", {"C": 10, "kernel": "linear"}),
    "housing-poly": ("SVR", {"C": 1, "kernel": "poly", "gamma": 0.125, "coef0": 1}),
    "a9a-linear": ("SVC", {"C": 100, "kernel": "linear"}),
    "text-linear": ("SVC", {"C": 1, "kernel": "linear"}),
    "housing-smooth": ("SVR", {"C": 1000, "gamma": 0.1}),
    "a9a-smooth": ("SVC", {"C": 1000, "gamma": 0.005}),
}
COMPARED = list(CASES)[:8]


class Data(NamedTuple):
    X: Rows
    y: Array
    X_test: Rows
    y_test: Array


def _sparse(path: Path, width: int) -> tuple[Rows, Array]:
    with lzma.open(path) as file:
        X, y = load_svmlight_file(file, n_features=width, zero_based=False)
    return type(X)((X.data, X.indices.astype("i4"), X.indptr.astype("i4")), X.shape), y


def _cells(path: Path) -> Array:
    with lzma.open(path, "rt") as file:
        return np.loadtxt(file, str, delimiter=",", skiprows=1)


def _shuffled(X: Rows, y: Array, n_train: int) -> Data:
    train, test = np.split(np.random.RandomState(0).permutation(len(y)), [n_train])
    return Data(X[train], y[train], X[test], y[test])


def _images(part: str, count: int, binary: bool) -> tuple[Rows, Array]:
    pixels, classes = (
        gzip.decompress((FASHION / f"{part}-{kind}-ubyte.gz").read_bytes()) for kind in ("images-idx3", "labels-idx1")
    )
    y = np.frombuffer(classes[8 : 8 + count], np.uint8).astype(int)
    X = np.frombuffer(pixels[16 : 16 + 784 * count], np.uint8).reshape(count, 784) / 255
    return X, np.isin(y, (0, 2)).astype(int) if binary else y


@functools.lru_cache(maxsize=1)
def load(name: str, folder: Path | str) -> Data:
    folder = Path(folder)
    if name.startswith("a9a"):
        return Data(*_sparse(folder / "a9a.xz", 123), *_sparse(folder / "a9a.t.xz", 123))
    if name.startswith("fashion"):
        binary = name == "fashion-binary"
        return Data(
            *_images("train", 60_000 if name == "fashion-60k" else 20_000, binary), *_images("t10k", 10_000, binary)
        )
    if name == "cancer-linear":
        return Data(*load_breast_cancer(return_X_y=True) * 2)
    if name == "flights":
        table = _cells(folder / "flights.csv.xz").astype(float)
        return _shuffled(scale(table[:, :8]), (table[:, 8] > 15).astype(int), 300_000)
    if name == "kin40k":
        with np.load(folder / "kin40k.npz") as stored:
            return _shuffled(scale(stored["X"].astype(float)), stored["y"].astype(float), 37_000)
    if name.startswith("hiv"):
        with np.load(folder / "hiv.npz") as stored:
            X = stored["X"]
            return _shuffled(sp.csr_matrix(X if name == "hiv-counts" else X > 0, dtype=float), stored["y"], 33_000)
    if name == "bibtex":
        with np.load(folder / "bibtex.npz") as stored:
            X = normalize(sp.csr_matrix(stored["X"], dtype=float))
            return Data(X[:4880], stored["y"][:4880], X[4880:], stored["y"][4880:])
    if name == "banking":
        with np.load(folder / "banking77.npz") as stored:
            (X, T), (y, t) = (np.split(stored[part].astype(kind), [10_003]) for part, kind in ("Xf", "yl"))
        return Data(X, y, T, t)
    if name in ("svmguide1", "guide-linear"):
        (X, y), (T, t) = (_sparse(folder / f"svmguide1{part}.xz", 4) for part in ("", ".t"))
        if name == "guide-linear":
            return Data(X.toarray(), y, T.toarray(), t)
        low, span = X.toarray().min(axis=0), np.ptp(X.toarray(), axis=0)
        return Data(2 * (X.toarray() - low) / span - 1, y, 2 * (T.toarray() - low) / span - 1, t)
    if name == "w8a":
        return _shuffled(*_sparse(folder / "w8a.xz", 300), 45_000)
    if name == "letter":
        table = _cells(folder / "letter.csv.xz")
        return _shuffled(scale(table[:, 1:].astype(float)), np.unique(table[:, 0], return_inverse=True)[1], 16_000)
    if name.startswith("housing"):
        cells = _cells(folder / "housing.csv.xz")
        table = cells[(cells != "").all(axis=1), :9].astype(float)
        return _shuffled(scale(table[:, :8]), table[:, 8] / 100_000, 18_000)
    sides = [
        lzma.decompress((folder / f"rt-polarity.{side}.xz").read_bytes()).strip().split(b"\n")
        for side in ("pos", "neg")
    ]
    X = TfidfVectorizer(ngram_range=(1, 2), encoding="latin-1").fit_transform(sides[0] + sides[1]).sorted_indices()
    return _shuffled(X, (np.arange(X.shape[0]) < len(sides[0])).astype(int), 9_600)
