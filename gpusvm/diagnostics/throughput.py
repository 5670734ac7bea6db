"""A backend's speed on generated data."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusvm.backends import select
from gpusvm.backends.interface import SEATS, Backend, Request
from gpusvm.data.kernel_function import RBF, KernelFunction
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime.arrays import FLOAT32, Array, DType, Rows, one_run
from gpusvm.runtime.threads import team_of
from gpusvm.solver.monitor import Progress
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.train import train

_CHANGED_ROWS = 512


class Shape(NamedTuple):
    name: str
    columns: int
    nonzeros: int


SHAPES = (
    Shape("dense, 8 features", 8, 8),
    Shape("dense, 784 features", 784, 784),
    Shape("sparse, 14 of 128", 128, 14),
    Shape("sparse, 64 of 1,000,000", 1_000_000, 64),
)


class Workload(NamedTuple):
    update: Callable[[], object]  # one round's update of the gradient, to its end
    reduce: Callable[[], object]
    entries: int


def generate(shape: Shape, n: int) -> tuple[Rows, Array]:
    """Rows of about unit length, and labels that they predict with noise. Low sparse columns are commoner."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((n, shape.nonzeros)) / np.sqrt(shape.nonzeros)
    X: Rows = values
    if shape.nonzeros < shape.columns:
        edges = np.maximum(
            np.geomspace(1, shape.columns, shape.nonzeros + 1).astype(np.int64), 2 * np.arange(shape.nonzeros + 1)
        )
        columns = rng.integers(edges[:-1], edges[1:], values.shape)
        X = sp.csr_matrix((values.ravel(), columns.ravel(), np.arange(n + 1) * shape.nonzeros), (n, shape.columns))
    return X, (values[:, :4].sum(axis=1) * np.sqrt(shape.nonzeros) + rng.standard_normal(n) > 0).astype(np.int64)


@contextmanager
def workload(backend: Backend, shape: Shape, n: int, dtype: DType = FLOAT32) -> Iterator[Workload]:
    """With no row cache, so that every entry is computed."""
    changed = np.arange(min(n, _CHANGED_ROWS))
    coef = np.random.default_rng(1).standard_normal((len(changed), 2))
    flags = np.full(n, 3, np.uint8)
    request = Request.of(1, [SEATS], [256], goal=np.inf)  # it asks for the extremes alone
    with (
        closing(backend.open(HostMatrix(generate(shape, n)[0]), 0)) as workspace,
        closing(workspace.gram(KernelFunction(RBF.name, 0.5))) as gram,
        closing(gram.gradient(dtype)) as gradient,
    ):
        gradient.reset(np.arange(n), one_run(n), np.zeros(n), np.zeros(n), flags)

        def reduce() -> object:
            return gradient.working_sets(request)()

        def update() -> object:
            gradient.update(changed << 8 | flags[changed], changed, one_run(len(changed)), coef)
            return reduce()  # waits for the device, as the next round would

        update()
        yield Workload(update, reduce, n * len(changed))


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def median_seconds(work: Callable[[], object], budget: float) -> float:
    times: list[float] = []
    while not times or sum(times) < budget:
        times.append(seconds_of(work))
    return float(np.median(times))


def rounds_per_second(backend: Backend, shape: Shape, n: int, budget: float, settings: Settings) -> float:
    """Over the first rounds of a real fit, not counting the very first, which compiles and uploads."""
    X, y = generate(shape, n)
    marks = []

    def mark(progress: Progress) -> bool:
        marks.append(progress.seconds)
        return marks[-1] - marks[0] > budget

    fit = Settings(gamma=0.5, callback=mark, n_jobs=settings.n_jobs, precision=settings.precision)
    train(HostMatrix(X), Examples(y, np.ones(n), np.arange(2)), fit, backend=backend)
    return 1 / float(np.median(np.diff(marks))) if len(marks) > 1 else float("nan")


def throughput_figures(settings: Settings, n: int, budget: float) -> Iterator[dict[str, Any]]:
    backend = select(settings.device, settings.max_device_memory)
    for shape in SHAPES:
        with team_of(settings.n_jobs), workload(backend, shape, n, np.dtype(settings.precision)) as work:
            rate = work.entries / median_seconds(work.update, budget)
        yield {
            "data": shape.name,
            "entries_per_second": rate,
            "gflops": 2 * shape.nonzeros * rate / 1e9,
            "rounds_per_second": rounds_per_second(backend, shape, n, budget, settings),
        }


def gemm_gflops(on_gpu: bool = False) -> float:
    """What BLAS, or cuBLAS on the current GPU, reaches in float32: the yardstick for a backend."""
    side = 4096 if on_gpu else 2048  # enough to fill either for some milliseconds
    square = np.random.default_rng(0).standard_normal((side, side), np.float32)  # a card is faster on equal numbers
    multiply: Callable[[], object] = partial(np.matmul, square, square)
    if on_gpu:
        from gpusvm.backends.cuda.timing import cublas_product

        multiply = cublas_product(square)
    multiply()  # it loads the library
    return 2 * side**3 / median_seconds(multiply, 0.3) / 1e9
