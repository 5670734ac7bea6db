"""`gpusvm check`'s comparisons, under each order of threads and each timing of streams."""

import pytest

from gpusvm.diagnostics import self_test
from gpusvm.runtime.arrays import FLOAT32
from tests.emulator.machine import BACKWARD, COPIES_EARLY, EARLY, FORWARD, LATE, SHUFFLED

GROUPS = {
    "routines": lambda: self_test._routines("cuda", FLOAT32),
    "far rows": lambda: self_test._far_rows("cuda"),
    "batches": lambda: self_test._batches("cuda"),
    "device input": lambda: self_test._device_input(0),
    "large sizes": lambda: self_test._large_sizes("cuda", FLOAT32),
}


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize(("order", "timing"), [(FORWARD, LATE), (BACKWARD, COPIES_EARLY), (SHUFFLED, EARLY)])
def test_every_comparison_passes(emulator, group, order, timing):
    emulator.order = order
    emulator.timing = timing
    for comparison in GROUPS[group]():
        assert comparison.passed, comparison
    assert (emulator.counts["stream waits"] > 20) == (group == "large sizes")  # it streams


def test_a_leak_is_noticed(cuda, monkeypatch):
    from gpusvm.backends.cuda.memory import Budget

    empty = Budget.empty
    held = []
    monkeypatch.setattr(Budget, "empty", lambda self, *size: held.append(empty(Budget(0), *size)) or held[-1])
    assert [comparison.passed for comparison in self_test._whole_fits("cuda", 0)] == [True, True, False]


def test_another_user_of_the_card_is_no_leak(cuda, monkeypatch):
    import cupy

    train = self_test.train
    theirs = []
    monkeypatch.setattr(self_test, "train", lambda *job: theirs.append(cupy.cuda.Memory(16 << 20)) or train(*job))
    assert all(comparison.passed for comparison in self_test._whole_fits(cuda, 0)) and theirs
