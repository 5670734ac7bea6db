"""The tile for tensor cores: its values, its rounding, and what happens on a card where it is wrong."""

import functools
import warnings
from contextlib import closing

import numpy as np
import pytest

import gpusvm
from gpusvm.backends import select
from gpusvm.backends.local.tasks import kernel_rows
from gpusvm.backends.precision import entry_roundings
from gpusvm.data.kernel_function import COMPUTED_KERNELS, KERNELS, KernelFunction, Term
from gpusvm.data.matrix import HostMatrix
from gpusvm.diagnostics import self_test
from gpusvm.runtime.arrays import FLOAT32
from tests.support import blobs, kernel_matrix, true_violations

pytestmark = pytest.mark.usefixtures("tensor_cores")
ROUNDING = 2.0**-24
OF_PRODUCTS = [name for name in COMPUTED_KERNELS if KERNELS[name].term == Term.PRODUCT]


def entries_and_bound(X, kernel):
    """K in float32, and the certificate's bound on its error, as a share of the largest that an entry could be."""
    rows = np.arange(len(X))
    data = HostMatrix(X, sparse=False)
    with closing(select("cuda").open(data, 0)) as workspace:
        engine = workspace.engine(kernel, FLOAT32)
        K = kernel_rows(engine, data, rows, rows, data)[:, : len(X)].copy()
        risk = data.rounding_risk(kernel).max()
        return K, ROUNDING * entry_roundings(kernel, data, risk, engine.tuning.extra_roundings)


def uses_tensor_cores(X, kernel):
    with closing(select("cuda").open(HostMatrix(X), 0)) as workspace:
        return workspace.engine(kernel, FLOAT32).tuning.extra_roundings > 0


@pytest.mark.parametrize("name", OF_PRODUCTS)
def test_tensor_entries_of_every_kernel_function_keep_the_bound(name):
    X = (blobs(40, 70)[0] + 0.5).astype(FLOAT32)
    kernel = KernelFunction(name, 0.01, 0.5, 3)
    K, bound = entries_and_bound(X, kernel)
    sizes = np.sqrt(HostMatrix(X).magnitudes(kernel))
    errors = np.abs(K - kernel_matrix(X.astype(float), X.astype(float), name, 0.01, coef0=0.5, degree=3))
    assert uses_tensor_cores(X, kernel) and (errors <= bound * np.outer(sizes, sizes)).all()


def one_sided_rows():
    """Rows that make every truncation, and every term that is left out, err the same way."""
    rng = np.random.default_rng(0)
    yield "positive", rng.uniform(0.5, 1, (32, 2000))
    yield "equal", np.outer(rng.uniform(1, 2, 32), np.ones(784))
    yield "halfway between two halves", np.full((32, 64), 1 + 2.0**-11 - 2.0**-23)
    dominated = np.sqrt(ROUNDING * rng.uniform(0.9, 0.999, (32, 64)))
    dominated[:, ::32] = 1
    yield "one feature dwarfs the rest", dominated
    yield "of all sizes", rng.standard_normal((32, 100)) * 10.0 ** rng.uniform(-15, 15, (32, 1))
    yield "features of all sizes", rng.standard_normal((32, 100)) * 10.0 ** rng.uniform(-9, 9, 100)


@pytest.mark.parametrize(
    ("kind", "X"), list(one_sided_rows()), ids=lambda value: value if isinstance(value, str) else ""
)
def test_the_bound_holds_where_tensor_errors_are_one_sided(kind, X):
    X = X.astype(FLOAT32).astype(float)
    K, bound = entries_and_bound(X, KernelFunction("linear", 1))
    lengths = np.linalg.norm(X, axis=1)
    assert (np.abs(K - X @ X.T) <= bound / 2 * np.outer(lengths, lengths)).all()  # a distance has two products


def test_tensor_rounding_does_not_grow_with_the_features():
    """Summed within the tensor core, these products would be off by hundreds of roundings."""
    X = np.random.default_rng(0).uniform(0.5, 1, (32, 4000)).astype(FLOAT32).astype(float)
    K = entries_and_bound(X, KernelFunction("linear", 1))[0]
    assert np.abs(K / (X @ X.T) - 1).max() < 20 * ROUNDING


def test_rows_to_predict_may_be_far_larger_than_a_tensor_model_has_seen(launches):
    X, y = blobs(60, 40)
    model = gpusvm.SVC(kernel="poly", degree=1, precision="float32").fit(X, y)
    far = X * 10.0 ** np.arange(-6, 14).repeat(3)[:, None]
    expected = model.decision_function(far)
    np.testing.assert_allclose(model.set_params(device="cuda").decision_function(far), expected, rtol=1e-3, atol=1e-5)
    assert {launch.dtype for launch in launches.of("dense_product")} == {FLOAT32}


@pytest.mark.parametrize(
    ("d", "name", "spread", "expected"),
    [(17, "rbf", 1, True), (16, "rbf", 1, False), (64, "laplacian", 1, False), (64, "rbf", 100, False)],
    ids=["wide", "narrow", "no product", "differences"],
)
def test_what_takes_the_tensor_tile(d, name, spread, expected):
    assert uses_tensor_cores(spread * blobs(20, d)[0], KernelFunction(name, 0.01)) == expected


@pytest.mark.parametrize(("generation", "kilobytes"), [(7, 64), (8, 99), (8, 163)])
def test_other_cards_get_a_tensor_tile_that_they_can_run(emulator, monkeypatch, generation, kilobytes):
    emulator.generation = generation
    emulator.shared_bytes = kilobytes << 10
    monkeypatch.setattr("gpusvm.backends.cuda.dense._WIDE_FROM_BLOCKS", 0)
    X, y = blobs(300, 40)
    assert uses_tensor_cores(X, KernelFunction("rbf", 0.01)) == (generation >= 8)
    assert true_violations(gpusvm.SVC(device="cuda").fit(X, y), X, y) <= 2e-3


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("lo[2 * k], lo[2 * k + 1]", "lo[2 * k + 1], lo[2 * k]"),
        ("[2 * n + e % 2][2 * m + e / 2]", "[2 * n + e / 2][2 * m + e % 2]"),
    ],
    ids=["in the small terms", "in the results"],
)
def test_a_wrong_tensor_tile_is_not_trusted(monkeypatch, right, wrong):
    from gpusvm.backends.cuda import launch, tensor_probe

    source_of = launch.source_of
    assert right in source_of("dense.cu")
    monkeypatch.setattr(launch, "source_of", lambda file: source_of(file).replace(right, wrong))
    monkeypatch.setattr(launch, "raw_kernel", functools.cache(launch.raw_kernel.__wrapped__))
    monkeypatch.setattr(tensor_probe, "_verdicts", {})
    X, y = blobs(300, 40)
    with pytest.warns(RuntimeWarning, match="tensor cores of GPU 0 differ"):
        model = gpusvm.SVC(device="cuda", precision="float32").fit(X, y)
    assert true_violations(model, X, y) <= 2e-3
    with warnings.catch_warnings(action="error"):  # once is enough
        assert not uses_tensor_cores(X, KernelFunction("rbf", 0.01))
    assert [comparison.passed for comparison in self_test._tensor_cores(0)] == [False]


def test_the_low_rank_map_runs_on_tensor_cores(monkeypatch):
    from gpusvm.backends.cuda import launch

    names = []
    raw_kernel = launch.raw_kernel
    monkeypatch.setattr(launch, "raw_kernel", lambda name, dtype: names.append(name) or raw_kernel(name, dtype))
    X, y = blobs(300, 40)
    on_cpu, on_gpu = (
        gpusvm.LowRankSVC(n_components=40, random_state=0, precision="float32", device=device).fit(X, y)
        for device in ("cpu", "cuda")
    )
    assert any("-DTENSOR=1" in name for name in names)
    np.testing.assert_allclose(on_gpu.decision_function(X), on_cpu.decision_function(X), atol=5e-3)
