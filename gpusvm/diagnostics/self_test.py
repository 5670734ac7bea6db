"""Runs every routine of a backend against plain NumPy. On a GPU that reaches every CUDA kernel."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from gpusvm.backends import gpu_number, select
from gpusvm.backends.interface import Backend, Gram
from gpusvm.backends.matrix import HostMatrix, dense
from gpusvm.diagnostics.throughput import Shape, generate
from gpusvm.inputs import as_matrix
from gpusvm.kernel_function import KERNEL_NAMES, KernelFunction
from gpusvm.prediction.predictor import Predictor
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array, Width
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.train import train

_SHAPES = Shape("dense", 9, 9), Shape("dense, many features", 130, 130), Shape("sparse", 5000, 20)
_ROWS, _ROUNDINGS = 131, 200


class Comparison(NamedTuple):
    name: str
    error: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.error <= self.limit  # NaN fails


def _twin(X: Array, kernel: KernelFunction) -> Array:
    dots = X @ X.T
    if kernel.name == "rbf":
        return np.exp(-kernel.gamma * (dots.diagonal()[:, None] + dots.diagonal() - 2 * dots))
    inner = kernel.gamma * dots + kernel.coef0
    return {"linear": dots, "poly": inner**kernel.degree, "sigmoid": np.tanh(inner)}[kernel.name]


def _relative(found: Array, expected: Array) -> float:
    return float(np.abs(found - expected).max() / np.abs(expected).max())


def _errors(gram: Gram, K: Array, width: Width) -> Iterator[tuple[str, float]]:
    rng, rows = np.random.default_rng(0), np.arange(len(K))
    coef, v = rng.standard_normal((len(K), 3)), rng.standard_normal(len(K))
    block = gram.blocks(rows, np.array([0, len(K)]), width).values.reshape(len(K), -1)[:, : len(K)]
    yield "kernel rows", _relative(block, K)
    yield "products", _relative(gram.product(rows, rows, coef, width), (K @ coef).T)
    with closing(gram.gradient(width)) as gradient:
        flags = rng.integers(4, size=len(K)).astype(np.uint8)
        gradient.reset(rows, v, v, np.zeros_like(flags))
        gradient.update(rows, flags, rows, coef[:, :2])
        updated, g_bar = gradient.read()
        yield "gradient update", _relative(np.stack((updated, g_bar)), v + (K @ coef[:, :2] * (-1, 1)).T)
        winners = [
            [
                np.where((flags >> line & 1 > 0) & (rows % 3 == k), updated * (1 - 2 * line), -np.inf).argmax()
                for k in range(3)
            ]
            for line in range(2)
        ]
        yield "reduction", float((gradient.violators(3, 1, rows[:1]).positions != winners).sum())


def _routines(backend: Backend) -> Iterator[Comparison]:
    for shape in _SHAPES:
        X = generate(shape, _ROWS)[0]
        for width in (FLOAT32, FLOAT64):
            errors: dict[str, list[float]] = {}
            with closing(backend.open(HostMatrix(X), 1 << 20)) as workspace:
                for kernel in (KernelFunction(name, 0.5, 0.3) for name in KERNEL_NAMES[:4]):
                    with closing(workspace.gram(kernel)) as gram:
                        for routine, error in _errors(gram, _twin(dense(X), kernel), width):
                            errors.setdefault(routine, []).append(error)
            limit = _ROUNDINGS * float(np.finfo(width).epsneg)
            yield from (
                Comparison(f"{name}, {shape.name}, {width}", float(np.max(all_four)), limit)
                for name, all_four in errors.items()
            )


def _whole_fit(device: str) -> Iterator[Comparison]:
    """The small cap makes a few hundred rows take many rounds."""
    X, y = generate(_SHAPES[0], 400)
    decisions = []
    for where in (device, "cpu"):
        settings = Settings(tol=1e-5, device=where, max_device_memory=4)
        model = train(HostMatrix(X), Examples(y, np.ones(len(y)), np.arange(2)), settings).model
        decisions.append(Predictor(model, where).map(X, np.asarray)[:, 0])
    yield Comparison("a model trained on both backends", _relative(*decisions), 1e-3)


def comparisons(device: str) -> Iterator[Comparison]:
    yield from _routines(select(device))
    if (number := gpu_number(device)) is not None:
        from gpusvm.backends.cuda.probe import device_copy

        X = generate(_SHAPES[1], _ROWS)[0]
        figures = as_matrix(device_copy(X, number)).figures
        expected = np.stack((X.sum(axis=1), X.var(axis=1) * X.shape[1], ((X - X.mean(axis=0)) ** 2).sum(axis=1)))
        yield Comparison(
            "figures of rows on the device",
            _relative(np.stack((figures.sums, figures.scatter, figures.spread)), expected),
            1e-12,
        )
        yield from _whole_fit(device)
