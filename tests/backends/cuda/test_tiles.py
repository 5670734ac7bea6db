"""The engine's CUDA kernels against NumPy in float64, on both sides of every size at which a launch changes."""

from contextlib import closing, contextmanager

import numpy as np
import pytest
import scipy.sparse as sp

import gpusvm
from gpusvm import thresholds
from gpusvm.backends import select
from gpusvm.backends.local.tasks import kernel_rows, product_of
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime.arrays import FLOAT32, FLOAT64
from tests.backends.test_interface import DTYPES, close
from tests.support import blobs, kernel_matrix

GAMMA = 0.02
LAYOUTS = {"dense": (9, 1.0), "tensor": (32, 1.0), "sparse": (400, 0.01)}  # features and density


@contextmanager
def engine_of(X, dtype):
    with closing(select("cuda").open(HostMatrix(X), 0)) as workspace:
        yield workspace.engine(KernelFunction("rbf", GAMMA), dtype), workspace.data


@pytest.fixture
def large_batches(cuda, monkeypatch):
    """Returns a function after which every launch is made as for a batch that fills the card."""
    from gpusvm.backends.cuda import dense, tiles

    def switch():
        monkeypatch.setattr(dense, "_WIDE_FROM_BLOCKS", 0)
        monkeypatch.setattr(tiles, "FULL_GRID", 0)

    return switch


@DTYPES
@pytest.mark.parametrize(
    "d", [1, 7, 8, 9, 16, 17, pytest.param(64, id="tensor-64"), pytest.param(130, id="tensor-130")]
)
def test_an_entry_is_the_same_in_a_narrow_and_a_wide_tile(large_batches, d, dtype):
    X = blobs(145, 130)[0][:, :d].copy()
    rows = np.arange(145)
    with engine_of(X, dtype) as (engine, data):
        narrow = kernel_rows(engine, data, rows, rows[:129], data)[:, :145].copy()
        large_batches()
        wide = kernel_rows(engine, data, rows[::-1].copy(), rows[1:129], data)[:, :145]
        close(narrow, kernel_matrix(X[:129], X, "rbf", GAMMA), dtype)
        assert (wide[:, ::-1] == narrow[1:]).all()


@DTYPES
def test_a_sparse_entry_is_the_same_in_any_group(cuda, dtype):
    X = blobs(300, 400, density=0.02)[0]
    rows = np.arange(300)
    with engine_of(X, dtype) as (engine, data):
        few = kernel_rows(engine, data, rows[:17], rows[5:9], data)[:, :17].copy()
        many = kernel_rows(engine, data, rows, rows[:129], data)[:, :300]
        close(many, kernel_matrix(X[:129], X, "rbf", GAMMA), dtype)
        assert (many[5:9, :17] == few).all()


# One share, two, the most that there can be, and one source more, which makes the shares longer.
@pytest.mark.parametrize(
    ("layout", "dtype", "columns", "counts"),
    [
        ("dense", FLOAT32, 1, (128, 129, 8192, 8193)),
        ("dense", FLOAT32, 2, (127, 8400)),
        ("tensor", FLOAT32, 2, (256, 257, 8192, 8193)),
        ("dense", FLOAT64, 2, (64, 65, 4096, 4097)),
        ("dense", FLOAT32, 5, (32, 33, 512, 513)),
        ("dense", FLOAT64, 3, (1100,)),
        ("sparse", FLOAT32, 1, (128, 129, 8192, 8193)),
        ("sparse", FLOAT64, 2, (8900,)),
    ],
    ids=str,
)
def test_a_sum_is_the_same_whether_or_not_blocks_divide_it(large_batches, layout, dtype, columns, counts):
    d, density = LAYOUTS[layout]
    X = blobs(max(counts) + 40, d, density=density)[0]
    rows = np.arange(X.shape[0])
    coef = np.random.default_rng(0).normal(size=(len(rows), columns))
    K = kernel_matrix(X[:3], X, "rbf", GAMMA)
    with engine_of(X, dtype) as (engine, data):
        divided = [product_of(engine, data, rows[:3], data, rows[:n], coef[:n]) for n in counts]
        large_batches()
        for n, sums in zip(counts, divided, strict=True):
            close(sums, (K[:, :n] @ coef[:n]).T, dtype, 8)
            whole = product_of(engine, data, rows[39::-1].copy(), data, rows[:n], coef[:n])
            assert (whole[:, :-4:-1] == sums).all()


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(("d", "density", "classes"), [(9, 1.0, 2), (130, 1.0, 2), (9, 1.0, 4), (400, 0.01, 2)])
def test_a_decision_value_does_not_depend_on_its_batch(large_batches, d, density, classes, precision):
    X, y = blobs(700, d, classes, density=density)
    model = gpusvm.SVC(C=0.01, precision=precision).fit(X, y).set_params(device="cuda")
    assert len(model.support_) > 512
    alone = np.concatenate([model.decision_function(X[row : row + 1]) for row in (0, 140)])
    assert (model.decision_function(X[:141])[[0, 140]] == alone).all()
    large_batches()
    assert (model.decision_function(X[:141])[[0, 140]] == alone).all()


@pytest.mark.parametrize(
    ("density", "most_entries", "layout"),
    [(0.1, 6000, "sparse"), (0.25, 6000, "dense"), (0.25, 5999, "sparse")],
)
def test_the_gpu_has_its_own_density_rule(launches, monkeypatch, density, most_entries, layout):
    X, y = blobs(100, 60, density=density)
    assert HostMatrix(X).is_sparse
    expected = gpusvm.SVC(C=0.01).fit(X, y)
    assert len(expected.support_) == 100
    monkeypatch.setattr(thresholds, "GPU_DENSE_COPY_UP_TO", most_entries)
    model = gpusvm.SVC(C=0.01, device="cuda").fit(X, y)
    np.testing.assert_allclose(model.decision_function(X), expected.decision_function(X), atol=1e-3)
    assert {launch.kernel.split("_")[0] for launch in launches} & set(LAYOUTS) == {layout}
    assert sp.issparse(model.support_vectors_)
