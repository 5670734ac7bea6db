"""What can be simulated here of Windows, macOS and processors without AVX."""

import ctypes
import os
import sys
from types import SimpleNamespace

import pytest

from gpusvm.runtime import code_cache, machine
from tests.support import blobs, python, write_libsvm

WINDOWS = """
import builtins, os, sys
import numba, scipy.sparse, tempfile, threadpoolctl  # they know their own systems
sys.modules["fcntl"] = sys.modules["resource"] = None
del os.sysconf, os.sched_getaffinity, os.register_at_fork, os.fork

def only_closed_files(function):
    def guarded(path, *rest, **options):
        held = {os.path.realpath(f"/proc/self/fd/{number}") for number in os.listdir("/proc/self/fd")}
        if isinstance(path, str | os.PathLike) and os.path.realpath(path) in held:
            raise PermissionError(13, "The process cannot access the file", path)
        return function(path, *rest, **options)
    return guarded

os.replace, os.unlink = only_closed_files(os.replace), only_closed_files(os.unlink)
from gpusvm.cli import main
from gpusvm.files import atomic
atomic._RENAMES_OPEN_FILES = False
os.chdir(sys.argv[1])
sys.stdin = open("copy")
lines = ["train --solver online - online", "train --checkpoint saved data model", "predict data model out"]
print([main(line.split()) for line in [*lines, "info model", "train --help"]])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="finds the open files in /proc")
def test_the_commands_need_nothing_that_windows_lacks(tmp_path):
    for name in "data", "copy":
        write_libsvm(tmp_path / name, *blobs(60))
    ran = python(WINDOWS, tmp_path, PYTHONIOENCODING="cp1252")
    assert ran.stdout.endswith("[0, 0, 0, 0, 0]\n"), ran.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"data", "copy", "online", "model", "out"}


def test_windows_is_asked_for_its_memory(monkeypatch):
    def fill(status):
        status.contents.sizes[0] = 64 << 30
        return status.contents.length == 64

    kernel32 = SimpleNamespace(GlobalMemoryStatusEx=fill)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    assert machine._physical_memory() == 64 << 30


def test_a_guess_at_the_memory_does_not_cap_an_explicit_cache(monkeypatch):
    monkeypatch.setattr(machine, "_memory_limit", lambda: float("inf"))
    assert (machine.cache_bytes(None), machine.cache_bytes(40_000)) == (2 << 30, 40_000 << 20)


@pytest.mark.parametrize(
    ("system", "place"), [("darwin", "home/Library/Caches"), ("win32", "local"), ("linux", "home/.cache")]
)
def test_code_is_kept_where_the_system_keeps_caches(monkeypatch, tmp_path, system, place):
    environment = {"HOME": tmp_path / "home", "USERPROFILE": tmp_path / "home", "LOCALAPPDATA": tmp_path / "local"}
    monkeypatch.setattr(os, "environ", {name: str(path) for name, path in environment.items()})
    monkeypatch.setattr(code_cache, "sys", SimpleNamespace(platform=system))
    assert code_cache.folders.__wrapped__()[1] == tmp_path / place / "gpusvm"


def test_a_processor_with_short_vectors_and_no_fused_multiply_add_gets_the_same_model():
    code = """
import gpusvm, sklearn.svm
from tests.support import blobs
X, y = blobs(600, k=3)
ours, theirs = (module.SVC(tol=1e-4).fit(X, y) for module in (gpusvm, sklearn.svm))
print(abs(ours.intercept_ - theirs.intercept_).max() < 1e-3, (ours.predict(X) == theirs.predict(X)).all())
"""
    ran = python(code, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert ran.stdout == "True True\n", ran.stderr
