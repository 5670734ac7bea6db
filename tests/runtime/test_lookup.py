import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpusvm.runtime.arrays import starts_of
from gpusvm.runtime.lookup import distinct


@given(st.lists(st.lists(st.integers(0, 20)), min_size=1))
def test_distinct_lists_each_number_once_in_each_run(runs):
    rows = np.array([row for run in runs for row in run], np.int64)
    places, inverse = distinct(rows, starts_of(np.array([len(run) for run in runs])))
    assert rows[places].tolist() == [row for run in runs for row in dict.fromkeys(run)]
    assert (rows[places][inverse] == rows).all()
