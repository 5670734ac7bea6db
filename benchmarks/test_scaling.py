"""Threads, memory, growth, small data, and what the certificate and probabilities cost."""

import json
import subprocess
import sys
from functools import partial

import pytest
from sklearn import svm
from sklearn.datasets import make_blobs

import gpusvm
from benchmarks.contenders import medians
from gpusvm.diagnostics.cases import curved_classes
from gpusvm.diagnostics.datasets import CASES, COMPARED
from gpusvm.diagnostics.throughput import seconds_of
from gpusvm.solver import rounding
from gpusvm.training import train
from gpusvm.training.verification import verify


def fitter(name, data, **more):
    estimator, parameters = CASES[name]
    return partial(getattr(gpusvm, estimator)(**parameters, **more).fit, data.X, data.y)


@pytest.mark.parametrize("name", [*COMPARED, "banking", "flights"])
def test_threads_and_the_checks(benchmark, record, load, name, monkeypatch):
    data, checks, measure = load(name), [], rounding.measured_error

    def timed_check(*arguments):
        errors = []
        checks.append(seconds_of(lambda: errors.append(measure(*arguments))))
        return errors[0]

    def timed_last_step(*arguments):
        certificates = []
        checks.append(seconds_of(lambda: certificates.append(verify(*arguments))))
        return certificates[0]

    monkeypatch.setattr(rounding, "measured_error", timed_check)
    monkeypatch.setattr(train, "verify", timed_last_step)
    benchmark.pedantic(fitter(name, data, n_jobs=2))
    one, two = medians([fitter(name, data, n_jobs=jobs) for jobs in (1, 2)])
    checks.clear()
    fitter(name, data, n_jobs=2)()
    row = {"case": name, "one thread": one, "two threads": two, "ratio": one / two}
    row["serial share, %"] = 100 * (2 * two / one - 1)  # by Amdahl's law
    record("Threads", row | {"probes and last check, %": 100 * sum(checks) / two})


MEASURE_FIT = """
import json, pickle, sys, time, gpusvm
def megabytes(field):
    return int(open('/proc/self/status').read().split(field)[1].split()[0]) / 1024
model, X, y = pickle.load(open(sys.argv[1], 'rb'))
model.fit(X[:1000], y[:1000])
open('/proc/self/clear_refs', 'w').write('5')
before, start = megabytes('VmRSS:'), time.perf_counter()
model.fit(X, y)
print(json.dumps([time.perf_counter() - start, megabytes('VmHWM:') - before, megabytes('VmHWM:')]))
pickle.dump(model, open(sys.argv[1], 'wb'))
"""


def in_own_process(model, X, y, folder):
    """The fitted model, the seconds, the megabytes that the fit added, and the process's peak."""
    import pickle

    path = folder / "job"
    path.write_bytes(pickle.dumps((model, X, y)))
    figures = json.loads(
        subprocess.run([sys.executable, "-c", MEASURE_FIT, path], capture_output=True, check=True).stdout
    )
    return pickle.loads(path.read_bytes()), *figures


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    "name", ["fashion-60k", "flights", "generated 30,000", "generated 300,000", "generated 1,000,000"]
)
def test_growth(benchmark, record, load, name, tmp_path):
    X, y = load(name)[:2] if name in CASES else curved_classes(int(name.split()[1].replace(",", "")))
    model = gpusvm.SVC(cache_size=2000, **(CASES[name][1] if name in CASES else {}))
    model, time, added, _ = benchmark.pedantic(in_own_process, (model, X, y, tmp_path))
    assert model.converged_
    floor = (
        seconds_of(partial(model.predict, X[::10])) * 10 if len(y) > 500_000 else seconds_of(partial(model.predict, X))
    )
    row = {"data": name, "seconds": time, "floor": floor, "ratio": time / floor, "support vectors": len(model.support_)}
    record(
        "Growth, cache 2,000 MB",
        row
        | {
            "data, MB": X.nbytes / 2**20,
            "added, MB": added,
        },
    )


@pytest.mark.parametrize("n", [200, 500, 1000, 2000, 5000])
def test_small_data(benchmark, record, load, n):
    sets = {name: (CASES[name][0], load(name).X[:n], load(name).y[:n]) for name in ("a9a", "letter", "housing")}
    sets["three far blobs"] = ("SVC", *make_blobs(n, 4, centers=3, cluster_std=0.3, random_state=0))
    row = {"rows": n}
    for name, (estimator, X, y) in sets.items():
        fits = [partial(getattr(home, estimator)().fit, X, y) for home in (gpusvm, svm)]
        row[name] = "{:.1f} / {:.1f}".format(*1e3 * medians(fits, 7 if n < 2000 else 3))
    benchmark.pedantic(fits[0], rounds=3)
    record("Small data, ms: gpusvm / scikit-learn", row)


def test_fixed_costs(benchmark, record):
    (X, y), (M, m) = curved_classes(200, 10), make_blobs(2000, 16, centers=200, random_state=0)
    works = {
        "predict one row": lambda home: partial(home.SVC().fit(X, y).predict, X[:1]),
        "the same, 200 classes": lambda home: partial(home.SVC().fit(M, m).predict, M[:1]),
        "LinearSVC, 200 rows": lambda home: partial(home.LinearSVC().fit, X, y),
        "probability=True, 200 rows": lambda home: partial(home.SVC(probability=True).fit, X, y),
    }
    benchmark(works["predict one row"](gpusvm))
    for name, work in works.items():
        ours, theirs = 1e3 * medians([work(gpusvm), work(svm)], 201)
        record("Fixed costs, ms", {"work": name, "gpusvm": ours, "scikit-learn": theirs})
