"""Kernel entries a second and the reduction, on whichever backend is the default."""

import pytest

from gpusvm.backends import select
from gpusvm.diagnostics import throughput
from gpusvm.runtime.threads import team_of


@pytest.mark.parametrize("shape", throughput.SHAPES, ids=lambda shape: shape.name)
def test_gradient_update(benchmark, record, shape):
    with team_of(None), throughput.workload(select(None), shape, 20_000) as work:
        benchmark(work.update)
    rate = work.entries / benchmark.stats["median"]
    row = {"data": shape.name, "10⁹ entries a second": rate / 1e9, "GFLOP/s": 2 * shape.nonzeros * rate / 1e9}
    record("Gradient update, float32", row | {"share of GEMM": row["GFLOP/s"] / throughput.gemm_gflops()})


@pytest.mark.parametrize("n", [20_000, 1_000_000])
def test_reduction(benchmark, record, n):
    with team_of(None), throughput.workload(select(None), throughput.SHAPES[0], n) as work:
        benchmark(work.reduce)
    record("Max-violating-pair reduction", {"variables": n, "µs": benchmark.stats["median"] * 1e6})
