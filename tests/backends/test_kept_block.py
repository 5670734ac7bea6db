import numpy as np
import pytest

from gpusvm.backends.local.kept_block import KeptBlock


@pytest.mark.parametrize("width", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(4))
def test_the_block_is_right_however_its_rows_come_and_go(width, seed):
    rng = np.random.default_rng(seed)
    K = rng.random((600, 600)).astype(width)
    K += K.T
    kept, rows = KeptBlock(lambda size: np.zeros(size, width)), np.zeros(0, np.int64)

    def write(rows, first, lines):
        lines[:] = 7  # a device spoils the rest of each line
        lines[:, : len(rows)] = K[np.ix_(rows[first:], rows)]

    for _ in range(60):
        staying = rows[rng.random(len(rows)) < rng.choice([0, 0.5, 0.9, 1])][:300]
        staying = rng.permutation(staying) if rng.random() < 0.1 else staying
        rows = np.append(staying, rng.integers(0, 600, rng.choice([1, 15, 33, 200])))
        values, _, (stride,) = kept.refreshed(rows, len(rows), write)
        np.testing.assert_array_equal(values.reshape(-1, stride)[: len(rows), : len(rows)], K[np.ix_(rows, rows)])


def test_rows_that_stay_are_not_fetched_again():
    kept, fetched = KeptBlock(lambda size: np.zeros(size)), []
    for rows in (np.arange(128), np.r_[0:10, 100:122, 200:296]):
        kept.refreshed(rows, 128, lambda rows, first, lines: fetched.append(len(lines)))
    assert fetched == [128, 96]
