"""Has each library fit the cases in a process of its own, within its time."""

from __future__ import annotations

import importlib.util
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import joblib

from gpusvm.diagnostics.cases import Case, in_float32
from gpusvm.diagnostics.whole_fits import Figures, Library, measure
from gpusvm.diagnostics.worker import Worker, WorkFailed

PEERS = (
    Library("cuML", {}, "cuml.svm"),
    # It stays within this many MB, and takes only what a working set of 1,024 rows needs. Its default is 8,192.
    Library("ThunderSVM", {"max_mem_size": 32_768}, "thundersvm"),
)
DONE, FAILED, OUT_OF_TIME, NO_DATA = "done", "failed", "out of time", "no data"


def libraries(gpu: int | None, options: dict[str, Any]) -> list[Library]:
    """gpusvm on the chosen backend comes first."""
    on_cpu = options | {"device": "cpu"}
    ours = [Library("gpusvm", on_cpu)]
    if gpu is not None:
        ours = [Library("gpusvm", options | {"device": "cuda"}), Library("gpusvm, CPU", on_cpu)]
    return ours + [peer for peer in PEERS if importlib.util.find_spec(str(peer.module).partition(".")[0])]


def _environment(gpu: int | None) -> dict[str, str]:
    """A worker sees only the chosen GPU, and only opens it if its library asks to."""
    environment = {"GPUSVM_BACKEND": "numpy", "CUPY_TF32": "0"}
    if gpu is not None:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        environment["CUDA_VISIBLE_DEVICES"] = visible.split(",")[gpu] if visible else str(gpu)
    return environment


class _Stored:
    """Each case's data is made once, when it is first needed, and kept in a file for all the workers."""

    def __init__(self, folder: str) -> None:
        self.folder = Path(folder)
        self._shapes: dict[str, Figures] = {}

    def shape_of(self, case: Case) -> Figures:
        if case.name not in self._shapes:
            data = in_float32(case.data())
            joblib.dump(data, self.folder / case.name)
            (rows, features), test_rows = data.X.shape, len(data.y_test)
            self._shapes[case.name] = {"rows": rows, "features": features, "predicted_rows": test_rows}
        return self._shapes[case.name]


def contest(
    entrants: Sequence[tuple[Library, float]], cases: Sequence[Case], gpu: int | None, budget: float
) -> Iterator[Figures]:
    """Yield the figures of each library and case. A library comes with its seconds for all cases.

    A case may take two thirds of what is left of those, so that one slow fit does not cost all the later ones.
    """
    with tempfile.TemporaryDirectory(prefix="gpusvm-bench-") as folder:
        stored = _Stored(folder)
        for library, seconds in entrants:
            deadline = time.monotonic() + seconds
            with closing(Worker(_environment(gpu))) as worker:
                for case in cases:
                    share = 1 if case is cases[-1] else 2 / 3
                    figures = _attempt(worker, library, case, stored, deadline, share, budget)
                    yield {"case": case.name, "large": case.is_large, "library": library.name} | figures


def _failed(cause: str) -> Figures:
    return {"status": FAILED, "note": " ".join(cause.replace("|", " ").split())[:160]}  # it stands in a table's cell


def _attempt(
    worker: Worker, library: Library, case: Case, stored: _Stored, deadline: float, share: float, budget: float
) -> Figures:
    if time.monotonic() >= deadline:
        return {"status": OUT_OF_TIME, "note": "no time was left for it"}
    try:
        figures = dict(stored.shape_of(case))
    except FileNotFoundError as error:
        return {"status": NO_DATA, "note": f"{Path(error.filename).name} is missing"}
    except Exception as error:  # a damaged file or a lack of memory must not cost the other cases' figures
        return _failed(f"its data cannot be loaded: {type(error).__name__}: {error}")
    limit = max(0.0, share * (deadline - time.monotonic()))
    try:
        for more in worker.results(partial(measure, library, case, str(stored.folder / case.name), budget), limit):
            figures |= more
            if more.get("certified") is False:
                worker.close()
                raise WorkFailed("certify refutes this model")
    except TimeoutError:
        return figures | {"status": OUT_OF_TIME, "note": f"ended after {limit:.1f} s"}
    except WorkFailed as failure:
        return figures | _failed(str(failure))
    return figures | {"status": DONE}
