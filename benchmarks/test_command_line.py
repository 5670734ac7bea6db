"""Start-up, and the speed of the reader."""

import os
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

from benchmarks.contenders import medians
from gpusvm.diagnostics.cases import curved_classes
from gpusvm.diagnostics.throughput import seconds_of
from gpusvm.files.data_file import read_data
from gpusvm.files.dataset import Request
from gpusvm.files.tables.hints import Hints
from gpusvm.files.training_data import read_training_set

FIRST_SCRIPT = """
import numpy as np
from sklearn.datasets import load_digits, load_iris
from gpusvm import SVC, SVR
X = np.random.default_rng(0).normal(size=(3000, 8))
wave = X, np.sin(X[:, 0]) + X[:, 1] * X[:, 2]
for model, (X, y) in (SVC(), load_iris(return_X_y=True)), (SVC(), load_digits(return_X_y=True)), (SVR(), wave):
    model.fit(X, y).predict(X)
"""


def test_a_first_script(benchmark, record, request, tmp_path):
    def run(checkout, cache=None):
        environment = {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": cache or tempfile.mkdtemp(dir=tmp_path)}
        subprocess.run([sys.executable, "-c", FIRST_SCRIPT], env=os.environ | environment, cwd=tmp_path, check=True)

    ours, baseline = Path(__file__).parents[1], request.config.getoption("--baseline")
    works = {"warm": partial(run, ours, str(tmp_path / "kept")), "cold": partial(run, ours)}
    benchmark.pedantic(works["warm"])
    if baseline:
        works["cold, baseline"] = partial(run, Path(baseline).resolve())
    record("A first script, seconds", dict(zip(works, medians(works.values(), 3), strict=True)))


def test_start_up(benchmark, record, request, load, tmp_path):
    load("a9a")
    folder = Path(request.config.getoption("--data")).resolve()
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environment |= {"NUMBA_CACHE_DIR": str(tmp_path / "numba"), "PYTHONPYCACHEPREFIX": str(tmp_path / "python")}

    def python(*words):
        return partial(
            subprocess.run, [sys.executable, *words], env=environment, check=True, capture_output=True, cwd=tmp_path
        )

    small, imports = (
        python("-m", "gpusvm", "train", folder / "heart_scale"),
        python("-c", "import numpy, scipy.sparse, numba"),
    )
    large = python("-m", "gpusvm", "train", "-c", "1", "-g", "0.05", folder / "a9a.xz", "model")
    imports()
    row = {"first run ever, a9a": seconds_of(large), "then first on heart_scale": seconds_of(small)}
    benchmark.pedantic(small, rounds=3)
    works = {
        "--help": python("-m", "gpusvm", "--help"),
        "import NumPy, SciPy, Numba": imports,
        "train heart_scale": small,
        "train a9a": large,
        "predict a9a.t": python("-m", "gpusvm", "predict", folder / "a9a.t.xz", "model", "out"),
    }
    if shutil.which("svm-train"):
        works["svm-train heart_scale"] = partial(
            subprocess.run, ["svm-train", "-q", folder / "heart_scale"], cwd=tmp_path
        )
    record("Commands, seconds", row | dict(zip(works, medians(works.values(), 5), strict=True)))


@pytest.mark.parametrize("name", ["a9a", "text", "16-digit numbers"])
def test_reading(benchmark, record, load, name, tmp_path):
    path = tmp_path / "data"
    dump_svmlight_file(*(curved_classes(20_000) if name[0].isdigit() else load(name)[:2]), str(path), zero_based=False)
    path.write_bytes(path.read_bytes() * (1 + 60_000_000 // path.stat().st_size))
    benchmark.pedantic(read_data, (path, None, Hints()), warmup_rounds=1, rounds=5)
    record("Reading LIBSVM text", {"data": name, "MB/s": path.stat().st_size / 1e6 / benchmark.stats["median"]})


def peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("rows", "columns", "pattern", "labels"),
    [
        (100_000, 20, "%.6f", [0, 1]),
        (400_000, 20, "%.6f", [0, 1]),
        (400_000, 20, "%.17g", ["no", "yes"]),
        (1_000_000, 4, "%.3f", [0, 1]),
        (20, 10_000, "%.4f", [0, 1]),
        (200, 10_000, "%.4f", [0, 1]),
        (200, 40_000, "%.4f", [0, 1]),
    ],
)
def test_reading_a_table(benchmark, record, rows, columns, pattern, labels, tmp_path):
    random, path = np.random.default_rng(0), tmp_path / "table.csv"
    with open(path, "w") as file:
        file.write(",".join([*(f"x{k}" for k in range(columns)), "label"]) + "\n")
        line = f"{pattern}," * columns + "%s\n"
        file.writelines(line % (*row, labels[k % 2]) for k, row in enumerate(random.normal(size=(rows, columns))))
    read = partial(read_training_set, Request(path), False, True, False)
    benchmark.pedantic(read)
    ours, theirs = medians([read, partial(pd.read_csv, path)], 3)
    dataset, peak = peak_bytes(read)
    row = {"table": f"{rows:,} × {columns:,}, {pattern}", "MB": path.stat().st_size / 1e6, "seconds": ours}
    record("Reading a CSV", row | {"pandas": theirs, "peak over result": peak / (dataset.X.nbytes + dataset.y.nbytes)})
