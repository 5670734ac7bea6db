"""A projection, not a measurement: what a fit would take on a T4 and on an A100.

    python -m benchmarks.projection DATA_FOLDER [CASE ...]

It runs the CUDA backend on the emulator and counts operations, bytes, calls and waits. Host time is measured
by playing the device's answers back. Nothing is assumed to overlap.
"""

import statistics
import sys
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

from threadpoolctl import threadpool_limits

from benchmarks import datasets, replay
from benchmarks.rbf_twins import TWINS
from tests.emulator import launches, stand_in
from tests.emulator.machine import get_current_stream, machine


class Card(NamedTuple):
    """NVIDIA's data-sheet peaks, in operations or bytes a second."""

    float32: float
    float64: float
    memory: float
    bus: float


CARDS = {"T4": Card(8.1e12, 0.25e12, 320e9, 16e9), "A100": Card(19.5e12, 9.7e12, 1555e9, 32e9)}
SHARE_OF_PEAK, SECONDS_A_CALL, SECONDS_A_WAIT = 0.5, 10e-6, 10e-6  # assumptions
KERNEL_FUNCTION_FLOPS = 20

work = []  # (float width, operations, bytes of device memory) of each request


def run_heavy_kernels_in_numpy():
    emulate = launches.RawKernel.__call__

    def launch(kernel, grid, block, arguments):
        if kernel._name not in TWINS:
            return emulate(kernel, grid, block, arguments)
        machine.counts["launches"] += 1
        values = [getattr(argument, "_values", argument) for argument in arguments]
        return get_current_stream()._queue(lambda: TWINS[kernel._name](*values))

    launches.RawKernel.__call__ = launch


@contextmanager
def counting_work(engine_class, nonzeros):
    fill, launch_tiles, sum_rows = engine_class._fill, engine_class._launch_tiles, TWINS["sum_rows"]

    def note(engine, tasks, bytes_an_entry):
        n_targets, n_sources = tasks[:, 1] - tasks[:, 0], tasks[:, 3] - tasks[:, 2]
        entries, size = int(n_targets @ n_sources), engine.width.itemsize
        # Each sparse entry reads its panel lines; they are charged as if no cache held them.
        moved = (n_targets.sum() + n_sources.sum()) * nonzeros + entries * (bytes_an_entry + nonzeros * engine._sparse)
        work.append((size, entries * (2 * nonzeros + KERNEL_FUNCTION_FLOPS), moved * size))

    def counted_fill(engine, targets, sources, tasks, *rest):
        if engine._uses_blas and len(tasks) == 1:
            note(engine, tasks, 3)
        fill(engine, targets, sources, tasks, *rest)

    def counted_tiles(engine, job, targets, sources, tasks, *rest):
        note(engine, tasks, job == "rows")
        launch_tiles(engine, job, targets, sources, tasks, *rest)

    def counted_sums(slab, length, slots, tasks, *rest):
        entries = length * sum(high - low for _, _, low, high, *_ in tasks.reshape(-1, 6).tolist())
        work.append((slab.itemsize, 4 * entries, entries * slab.itemsize))
        sum_rows(slab, length, slots, tasks, *rest)

    with (
        patch.multiple(engine_class, _fill=counted_fill, _launch_tiles=counted_tiles),
        patch.dict(TWINS, sum_rows=counted_sums),
    ):
        yield


def project(name, X, y, parameters):
    import gpusvm
    from gpusvm.backends.cuda.engine import CudaEngine
    from gpusvm.backends.matrix import HostMatrix

    model = gpusvm.SVC(device="cuda", **parameters)
    machine.reset()
    machine.capacity = 15 << 30
    work.clear()
    with counting_work(CudaEngine, HostMatrix(X).mean_row_length), replay.recording() as answers:
        model.fit(X, y)
    assert model.converged_.all()
    counts = machine.counts.copy()
    traffic, calls = counts["bytes to device"] + counts["bytes to host"], counts["launches"] + len(machine.copies)
    with threadpool_limits(1):  # idle BLAS threads spin, and would slow the host
        host = statistics.median(replay.host_seconds(lambda: model.fit(X, y), answers) for _ in range(5))
    counted = (
        f"{sum(flops for _, flops, _ in work) / 1e9:,.0f} | {traffic / 1e6:,.0f} | {calls:,} | {counts['waits']:,}"
    )
    for card_name, card in CARDS.items():
        device = sum(
            max(flops / (card.float32 if size == 4 else card.float64), moved / card.memory)
            for size, flops, moved in work
        )
        parts = (
            device / SHARE_OF_PEAK,
            traffic / card.bus / SHARE_OF_PEAK,
            calls * SECONDS_A_CALL + counts["waits"] * SECONDS_A_WAIT,
            host,
        )
        times = " | ".join(f"{part:.2f}" for part in (*parts, sum(parts)))
        print(f"| {name} | {counted} | {card_name} | {times} |", flush=True)


if __name__ == "__main__":
    run_heavy_kernels_in_numpy()
    stand_in.install()
    print(
        "| Case | GFLOP | MB on the bus | Calls | Waits | Card | Device, "
        "s | Bus, s | Calls and waits, s | Host, s | Sum, s |"
    )
    print("| --- " * 11 + "|")
    for case in sys.argv[2:] or ("a9a", "fashion-60k"):
        project(case, *datasets.load(case, sys.argv[1])[:2], datasets.CASES[case][1])
