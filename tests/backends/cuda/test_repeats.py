"""The same work gives the same bits. On a card this tries the fences between blocks, which the emulator cannot.

A missing fence lets the last block read another's partial sums before they arrive. It would then get those of the
launch before, so successive launches must differ.
"""

from contextlib import closing

import numpy as np
import pytest

import gpusvm
from gpusvm.backends import select
from gpusvm.backends.interface import product
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime.arrays import FLOAT32, FLOAT64
from tests.support import HAS_GPU, data_for, dense, values_of

ROWS, FITS, SOURCES, PRODUCTS = (6000, 10, 8192, 500) if HAS_GPU else (1100, 2, 600, 2)


def divides_its_sums(launches, kernel):
    return any(launch.grid[2] > 1 for launch in launches.of(kernel))


@pytest.mark.parametrize(
    ("form", "k", "d", "density", "kernel"),
    [
        ("SVC", 2, 9, 1.0, "dense_product"),
        ("SVR", 2, 9, 1.0, "dense_product"),
        ("SVC", 2, 40, 1.0, "sum_rows"),
        ("NuSVC", 4, 9, 1.0, "sum_rows"),
        ("SVC", 2, 400, 0.02, "sparse_product"),
    ],
)
def test_a_fit_repeats(launches, monkeypatch, form, k, d, density, kernel):
    for name in ("GPU_MANY_FEATURES", "GPU_MANY_TENSOR_FEATURES"):
        monkeypatch.setattr(f"gpusvm.thresholds.{name}", 40)
    X, y = data_for(form, ROWS, k, d=d, density=density)
    results = set()
    for _ in range(FITS):  # the limit keeps the memory plan from following the card's other users
        model = getattr(gpusvm, form)(device="cuda", max_device_memory=2048).fit(X, y)
        parts = model.support_, dense(model.dual_coef_), model.intercept_, model.n_iter_, values_of(model, X[:50])
        results.add(b"".join(np.asarray(part).tobytes() for part in parts))
    assert len(results) == 1 and gpusvm.certify(model.set_params(device="cpu"), X, y).converged
    assert divides_its_sums(launches, kernel)


@pytest.mark.parametrize("dtype", [FLOAT32, FLOAT64], ids=str)
@pytest.mark.parametrize(
    ("kernel", "d", "density", "columns"),
    [("dense_product", 9, 1.0, 2), ("sum_rows", 9, 1.0, 5), ("sparse_product", 400, 0.02, 2)],
)
def test_blocks_that_divide_a_sum_agree_with_one_block(launches, monkeypatch, kernel, d, density, columns, dtype):
    X = data_for("SVC", SOURCES, d=d, density=density)[0]
    targets = np.arange(200 if density == 1 else 60)
    coefs = np.random.default_rng(0).normal(size=(2, SOURCES, columns))
    with closing(select("cuda").open(HostMatrix(X), 0)) as workspace:
        gram = workspace.gram(KernelFunction("rbf", 0.05))

        def sums(turn):
            return product(gram, targets, np.arange(SOURCES), coefs[turn % 2], dtype).tobytes()

        divided = {(turn % 2, sums(turn)) for turn in range(PRODUCTS)}
        assert divides_its_sums(launches, kernel)
        launches.clear()
        monkeypatch.setattr("gpusvm.backends.cuda.tiles.FULL_GRID", 0)
        assert divided == {(0, sums(0)), (1, sums(1))} and not divides_its_sums(launches, kernel)
