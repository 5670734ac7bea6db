"""A projection, not a measurement: what a fit or a prediction would take on a T4 and on an A100.

    python -m benchmarks.projection DATA_FOLDER [CASE ...]

It runs the CUDA backend on the emulator and counts operations, bytes, calls and waits. Host time is measured
by playing the device's answers back. The sum assumes that nothing overlaps.
"""

import copy
import statistics
import sys
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.rbf_twins import TWINS
from gpusvm.diagnostics import datasets
from tests.emulator import stand_in
from tests.emulator.machine import machine


class Card(NamedTuple):
    """NVIDIA's data-sheet peaks, in operations or bytes a second."""

    float32: float
    float64: float
    memory: float
    bus: float
    multiprocessors: int


class Launch(NamedTuple):
    itemsize: int
    operations: float
    moved: float  # the numbers read from or written to device memory


CARDS = {"T4": Card(8.1e12, 0.25e12, 320e9, 16e9, 40), "A100": Card(19.5e12, 9.7e12, 1555e9, 32e9, 108)}
# These three are assumptions.
SHARE_OF_PEAK = 0.5
SECONDS_A_CALL = 10e-6
SECONDS_A_WAIT = 10e-6
KERNEL_FUNCTION_FLOPS = 20
CASES = "a9a", "housing", "kin40k", "fashion-60k", "banking", "flights"
PREDICTED = ("fashion-60k",)


def work_of(name, arguments):
    first = arguments[0]
    if name == "build_panels":
        return Launch(first.itemsize, 0, arguments[-1].size)
    if name in ("violating_pairs", "choose_members"):
        return Launch(8, first.size, (4.5 if name == "violating_pairs" else 3) * first.size)
    if name == "gather_dense":
        return Launch(4, 0, 3 * int(arguments[2]) * int(arguments[5]))
    sparse = name.startswith("sparse")
    tasks = arguments[2 if name == "sum_rows" else 15 if sparse else 5].reshape(-1, 6)
    ends = np.append(arguments[12][::5], arguments[12][-5:-3].sum())[tasks[:, 2:4]] if sparse else tasks[:, 2:4]
    n_targets = tasks[:, 1] - tasks[:, 0]
    n_sources = ends[:, 1] - ends[:, 0]
    entries = float(n_targets @ n_sources)
    if name == "sum_rows":
        return Launch(first.itemsize, 4 * entries, entries)
    length = first.size / arguments[4].size if sparse else int(arguments[4])
    # Each sparse entry reads its panel rows, which are charged as if no cache held them.
    moved = (n_targets.sum() + n_sources.sum()) * length + entries * (name.endswith("rows") + length * sparse)
    return Launch(first.itemsize, entries * (2 * length + KERNEL_FUNCTION_FLOPS), moved)


def device_seconds(card, launch, blocks):
    """Blocks run in waves, and a multiprocessor that has none in the last wave is charged all the same."""
    busy = blocks / (-(-blocks // card.multiprocessors) * card.multiprocessors)
    rate = card.float32 if launch.itemsize == 4 else card.float64
    return max(launch.operations / rate, launch.moved * launch.itemsize / card.memory) / busy / SHARE_OF_PEAK


def project(name, work, prepare=lambda: None):
    """Print a table row for each card, and return the operations. `prepare` runs before the work, and is not timed."""
    from benchmarks import replay

    prepare()
    machine.reset()
    machine.capacity = 15 << 30
    launched = {kernel: [] for kernel in TWINS}

    def counted(kernel, twin):
        return lambda *arguments: (launched[kernel].append(work_of(kernel, arguments)), twin(*arguments))

    machine.twins = {kernel: counted(kernel, twin) for kernel, twin in TWINS.items()}
    with replay.recording() as answers:
        work()
    counts = machine.counts.copy()
    rounds = len(machine.grids["violating_pairs"])
    launches = [pair for kernel in launched for pair in zip(launched[kernel], machine.grids[kernel], strict=True)]
    traffic = counts["bytes to device"] + counts["bytes to host"]
    calls = counts["launches"] + len(machine.copies)
    times = []
    with threadpool_limits(1, "blas"):  # idle BLAS threads spin, and would slow the host
        for _ in range(5):
            prepare()
            times.append(replay.host_seconds(work, answers))
    operations = sum(launch.operations for launch, _ in launches)
    totals = f"{operations / 1e9:,.0f} | {traffic / 1e6:,.0f} | {rounds:,} | {calls:,} | {counts['waits']:,}"
    for card_name, card in CARDS.items():
        device = sum(device_seconds(card, *pair) for pair in launches)
        latency = calls * SECONDS_A_CALL + counts["waits"] * SECONDS_A_WAIT
        parts = device, traffic / card.bus / SHARE_OF_PEAK, latency, statistics.median(times)
        print(f"| {name} | {totals} | {card_name} |", *(f"{part:.3f} |" for part in (*parts, sum(parts))), flush=True)
    return operations


def project_case(name, X, y, parameters, estimator="SVC", X_test=None):
    """Project the fit, and return its operations. With test rows, also a model's first prediction and a later one."""
    import gpusvm

    model = getattr(gpusvm, estimator)(device="cuda", **parameters)
    operations = project(name, lambda: model.fit(X, y))
    assert model.converged_.all()
    if X_test is not None:
        loaded = [model]

        def reload():
            loaded[0] = copy.deepcopy(model)  # a copy has nothing on the device yet

        project(f"{name}, first prediction", lambda: loaded[0].predict(X_test), reload)
        model.predict(X_test[:1])
        project(f"{name}, later prediction", lambda: model.predict(X_test))
    return operations


if __name__ == "__main__":
    stand_in.install()
    counted = "Case | GFLOP | MB on the bus | Rounds | Calls | Waits"
    print(f"| {counted} | Card | Device, s | Bus, s | Calls and waits, s | Host, s | Sum, s |\n" + "| --- " * 12 + "|")
    for case in sys.argv[2:] or CASES:
        X, y, X_test, _ = datasets.load(case, sys.argv[1])
        estimator, parameters = datasets.CASES[case]
        project_case(case, X, y, parameters, estimator, X_test if case in PREDICTED else None)
