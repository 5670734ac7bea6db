import math
import os
import sys
import threading

import pytest

from gpusvm.runtime import machine
from gpusvm.runtime.threads import team_of
from tests.support import python


@pytest.mark.parametrize(
    ("membership", "files", "memory", "cores"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "1000", "a/b/cpu.max": "150000 100000"}, 1000, 1.5),
        (
            "4:memory:/x\n3:cpu,cpuacct:/x",
            {"memory/memory.limit_in_bytes": "77", "cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "9"},
            77,
            math.inf,
        ),
        (
            "3:cpu,cpuacct:/x",
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/x/cpu.cfs_quota_us": "40000",
                "cpu/x/cpu.cfs_period_us": "10000",
            },
            math.inf,
            4,
        ),
        ("0::/", {}, math.inf, math.inf),
    ],
)
def test_container_limits(tmp_path, membership, files, memory, cores):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.container_memory(tmp_path, tmp_path / "membership") == memory
    assert machine.container_cores(tmp_path, tmp_path / "membership") == cores


def test_n_jobs_caps_the_threads(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert [machine.thread_count(n) for n in (None, 1, 99, -1, -2)] == [3, 1, 8, 8, 7]
    seen = set()
    with team_of(1) as team:
        team.for_each(lambda _: seen.add(threading.get_ident()), range(50))
    assert seen == {threading.get_ident()}


def test_a_helpers_error_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 2)
    both, caller = threading.Barrier(2), threading.get_ident()

    def work(item):
        both.wait(30) if item < 2 else None
        if threading.get_ident() != caller:
            raise KeyError("from the helper")

    with pytest.raises(KeyError, match="from the helper"), team_of(2) as team:
        team.for_each(work, range(1000))


UNDER_ULIMIT = """
import gpusvm, numpy as np, resource, sys
X = np.random.default_rng(0).normal(size=(12000, 120))
y = np.arange(12000) % 2
gpusvm.SVC().fit(X[:2500], y[:2500])
mapped = int(open("/proc/self/statm").read().split()[int(sys.argv[2])]) * resource.getpagesize()
resource.setrlimit(getattr(resource, sys.argv[1]), (mapped + (200 << 20), -1))
print(gpusvm.SVC(max_iter=3000).fit(X, y).status_)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="no other system enforces these limits")
@pytest.mark.parametrize("limit", [("RLIMIT_AS", 0), ("RLIMIT_DATA", 5)])
def test_the_default_cache_respects_ulimit(limit):
    ran = python(UNDER_ULIMIT, *limit, OMP_NUM_THREADS="1")
    assert "max_iter" in ran.stdout, ran.stderr


FORKING = """
import gpusvm, numpy as np, os, signal, threading, time
X = np.random.default_rng(0).normal(size=(300, 30))
fit = lambda: gpusvm.SVC().fit(X, np.arange(300) % 10)
fit()
is_over = threading.Event()
thread = threading.Thread(target=lambda: [0 for _ in iter(is_over.is_set, True) if fit() is None])
thread.start()
hung = 0
for _ in range(60):
    time.sleep(0.003)
    if not (child := os.fork()):
        signal.alarm(20)
        fit()
        os._exit(0)
    if hung := os.waitpid(child, 0)[1]:
        break
is_over.set()
print(hung)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_that_is_forked_beside_a_fit_can_fit():
    ran = python(FORKING)
    assert ran.stdout == "0\n", ran.stderr
