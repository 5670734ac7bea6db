"""The host's share of a fit on an H100, measured without a card.

    python -m benchmarks.projection [--json] DATA_FOLDER [CASE ...]

A case is a public data set, or a shape such as 19531x128. The CUDA backend runs on the emulator, which poses as an
H100. The fit is then timed again with the device's answers played back to it, each out of the CPU's caches.
"""

import argparse
import json
import re
import statistics
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.rbf_twins import TWINS
from gpusvm.diagnostics import cases, datasets, tables
from tests.emulator import stand_in
from tests.emulator.machine import machine

CASES = "19531x128", "195312x16", "195312x128", "a9a", "housing", "kin40k"
H100_BYTES = 80 << 30
REPLAYS = 5
COLUMNS = {
    "Case": "{case}",
    "Rounds": "{rounds:,}",
    "MB on the bus": "{megabytes:,.0f}",
    "Host, s": "{host_seconds:.3f}",
    "Of which pair steps": "{step_seconds:.3f}",
}


def project(X, y, parameters, estimator="SVC"):
    import gpusvm
    from benchmarks import replay

    model = getattr(gpusvm, estimator)(device="cuda", **parameters)
    fit = partial(model.fit, X, y)
    gpusvm.SVC(device="cuda", precision="float32").fit(np.eye(2, 64), [0, 1])  # only a first fit probes the card
    machine.reset()
    machine.capacity = H100_BYTES
    machine.twins = TWINS
    with replay.recording() as answers:
        fit()
    assert model.converged_.all()
    traffic = machine.counts["bytes to device"] + machine.counts["bytes to host"]
    counted = {"rounds": len(machine.grids["violating_pairs"]), "megabytes": traffic / 1e6}
    with threadpool_limits(1, "blas"):  # idle BLAS threads spin, and would slow the host
        host, steps = map(
            statistics.median, zip(*(replay.host_seconds(fit, answers) for _ in range(REPLAYS)), strict=True)
        )
    return counted | {"host_seconds": host, "step_seconds": steps}


def project_case(name, folder):
    if shape := re.fullmatch(r"(\d+)x(\d+)", name):
        X, y, *_ = cases.in_float32(cases.of_shape(*map(int, shape.groups())))
        return {"case": name} | project(X, y, {})
    estimator, parameters = datasets.CASES[name]
    return {"case": name} | project(*datasets.load(name, folder)[:2], parameters, estimator)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--json", action="store_true", help="print a line of JSON for each case")
    parser.add_argument("folder")
    parser.add_argument("cases", nargs="*", default=CASES)
    flags = parser.parse_args()
    stand_in.install()
    figures = (project_case(name, flags.folder) for name in flags.cases)
    for line in map(json.dumps, figures) if flags.json else tables.markdown(COLUMNS, list(figures)):
        print(line, flush=True)
