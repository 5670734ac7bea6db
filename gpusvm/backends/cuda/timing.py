"""Times work on the card, for `gpusvm bench`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import cupy

from gpusvm.runtime.arrays import Array, DType

KernelTimes: TypeAlias = dict[str, dict[str, float]]  # the launches and the seconds of each CUDA kernel and dtype
_Span: TypeAlias = tuple[tuple[str, DType], cupy.cuda.Event, cupy.cuda.Event]
_spans: list[_Span] | None = None


def timed(name: str, dtype: DType, launch: Callable[[], None], stream: Any = None) -> Callable[[], None]:
    """Within `kernel_times`, put the launch between two events on this stream, or else on the current one."""
    return launch if _spans is None else functools.partial(_between, _spans, (name, dtype), launch, stream)


def _between(spans: list[_Span], label: tuple[str, DType], launch: Callable[[], None], stream: Any) -> None:
    start = cupy.cuda.Event()
    stop = cupy.cuda.Event()
    start.record(stream)
    launch()
    stop.record(stream)
    spans.append((label, start, stop))


@contextmanager
def kernel_times() -> Iterator[KernelTimes]:
    """Yield a dict that is filled when the block ends. On an idle card, a time includes the launch's latency."""
    global _spans
    times: KernelTimes = {}
    _spans = spans = list[_Span]()
    try:
        yield times
    finally:
        _spans = None
    for (name, dtype), start, stop in spans:
        stop.synchronize()
        total = times.setdefault(f"{name.split()[0]} {dtype}", {"launches": 0, "seconds": 0.0})
        total["launches"] += 1
        total["seconds"] += cupy.cuda.get_elapsed_time(start, stop) / 1e3


def cublas_product(square: Array) -> Callable[[], None]:
    """Return a function that squares the matrix on the current GPU, and waits for that."""
    on_card = cupy.asarray(square)

    def multiply() -> None:
        cupy.matmul(on_card, on_card)
        cupy.cuda.get_current_stream().synchronize()

    return multiply
