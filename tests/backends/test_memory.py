import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpusvm.backends.cpu.engine import CpuEngine
from gpusvm.backends.cuda.memory_plan import Sizes, least_bytes, packed_bytes, plan_memory
from gpusvm.backends.local.row_cache import Segments
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime.arrays import FLOAT64, one_run


@given(st.integers(1, 10**7), st.integers(1, 5000), st.booleans(), st.floats(1, 1e5), st.integers(0, 1 << 36))
def test_a_plan_never_spends_more_than_there_is(n, d, sparse, plenty, budget):
    sizes = Sizes(n, n * d, d * (1 + 9 * sparse), sparse, 8 * n * d)
    available = int(least_bytes(sizes) * plenty)
    plan = plan_memory(sizes, available, budget)
    optional = (
        plan.cache_bytes + plan.keeps_source * sizes.source_bytes + plan.resident * packed_bytes(sizes, n, n * d, 4)
    )
    assert sum(plan.scratch_sizes().values()) + plan.gradient_bytes + optional <= available
    assert 0 <= plan.cache_bytes <= budget


def test_large_data_is_resident_on_a_large_card_and_streamed_on_a_small_one():
    sizes = Sizes(400_000, 800_000_000, 2000, False, 6_400_000_000)
    large, small = (plan_memory(sizes, gigabytes << 30, 1 << 40) for gigabytes in (16, 2))
    assert (large.resident, large.working_set, small.resident) == (True, 1024, False)


def test_the_stated_least_is_enough():
    sizes = Sizes(10**6, 10**8, 100, False, 0)
    with pytest.raises(MemoryError) as error:
        plan_memory(sizes, 1 << 20, 0)
    stated = float(re.search(r"at least ([\d.]+) MB", str(error.value))[1])
    assert plan_memory(sizes, int(stated * 2**20), 0).working_set == 64


def test_a_full_cache_keeps_the_rows_that_are_in_use(monkeypatch):
    data, computed = HostMatrix(np.eye(100)), []
    engine = CpuEngine(KernelFunction("rbf", 1), data, FLOAT64)
    monkeypatch.setattr(Segments, "compute", lambda self, data, missing: computed.extend(missing.rows))
    cache = Segments(engine, data, np.arange(100), one_run(100), 1 << 20, most_rows=40)
    for first in range(10, 100, 10):
        rows = np.r_[0:10, first : first + 10]
        assert len(set(cache.hold(0 * rows, rows, data, rows))) == 20
    assert computed == list(range(100))
