"""The host's work on large data around a fit. Neither its time nor its memory may grow faster than the rows."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from gpusvm.backends.inputs import as_matrix
from gpusvm.diagnostics.throughput import seconds_of
from gpusvm.runtime.threads import team_of
from gpusvm.training.duplicates import representatives

FEATURES = 128
NONZEROS = 64


def dense_rows(n):
    return np.random.default_rng(0).random((n, FEATURES), np.float32)


def sparse_rows(n):
    rng = np.random.default_rng(0)
    columns = rng.integers(1, 700, (n, NONZEROS), np.int32).cumsum(axis=1, dtype=np.int32)
    starts = np.arange(n + 1, dtype=np.int32) * NONZEROS
    return sp.csr_matrix((rng.random(columns.size, np.float32), columns.ravel(), starts), (n, 47_000))


LAYOUTS = {
    "float32": dense_rows,
    "float32, in Fortran order": lambda n: np.asfortranarray(dense_rows(n)),
    "float16": lambda n: dense_rows(n).astype(np.float16),
    "sparse float32": sparse_rows,
}


def prepare(X):
    """Check the rows, find their centre and the equal ones, and copy a quarter of them as support vectors."""
    with team_of(None):
        data = as_matrix(X, measure=True, keeps_narrow=True)
        representatives(data, np.zeros(X.shape[0], np.int64))
        data.take(np.arange(0, X.shape[0], 4))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_growth(benchmark, record, layout):
    benchmark.pedantic(prepare, (LAYOUTS[layout](5000),))
    row = {"rows": layout}
    for n in (200_000, 2_000_000):
        X = LAYOUTS[layout](n)
        row[f"{n:,}: seconds"] = min(seconds_of(lambda X=X: prepare(X)) for _ in range(3))
        tracemalloc.start()
        prepare(X)
        row[f"{n:,}: peak MB"] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    record("The host's work on large data", row)
