import pytest

import gpusvm
from tests.support import HAS_GPU, blobs, python

SHOW = "import gpusvm; print(gpusvm.BACKEND)"
ON_EMULATOR = "from tests.emulator import stand_in; stand_in.install();"
WITH_DRIVER = "import os; real = os.path.exists; os.path.exists = lambda path: path == '/dev/nvidiactl' or real(path);"


@pytest.fixture
def broken_cupy(tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('libcudart.so.12: cannot open shared object file')")
    return f"import sys; sys.path.insert(0, {str(tmp_path)!r});"


def test_importing_gpusvm_loads_nothing_heavy():
    code = "import gpusvm, gpusvm.cli as c, sys; c.main(['--help']); c.main(['train', '--help']); print(*sys.modules)"
    assert not {"numpy", "numba", "scipy", "sklearn", "cupy"} & set(python(code).stdout.split())


@pytest.mark.skipif(HAS_GPU, reason="needs a machine with no GPU")
def test_no_gpu_means_numpy_without_a_word(broken_cupy):
    ran = python(broken_cupy + SHOW, GPUSVM_BACKEND="auto")
    assert (ran.stdout, ran.stderr) == ("numpy\n", "")


def test_a_working_cupy_is_chosen_unless_overridden(cuda):
    code = SHOW if HAS_GPU else ON_EMULATOR + WITH_DRIVER + SHOW
    chosen = [python(code, GPUSVM_BACKEND=name, CUDA_VISIBLE_DEVICES="0").stdout for name in ("auto", "cuda", "numpy")]
    assert chosen == ["cuda\n", "cuda\n", "numpy\n"]


def test_a_broken_cupy_beside_a_gpu_warns(broken_cupy):
    ran = python(broken_cupy + WITH_DRIVER + SHOW, GPUSVM_BACKEND="auto", CUDA_VISIBLE_DEVICES="0")
    assert ran.stdout == "numpy\n"
    assert "RuntimeWarning" in ran.stderr and "libcudart" in ran.stderr and "cuda12" in ran.stderr


def test_asking_for_cuda_in_vain_names_cause_and_fix(broken_cupy):
    error = python(broken_cupy + SHOW, GPUSVM_BACKEND="cuda").stderr.splitlines()[-1]
    assert error.startswith("RuntimeError") and "libcudart" in error and "GPUSVM_BACKEND=numpy" in error
    assert "auto, cuda or numpy" in python(SHOW, GPUSVM_BACKEND="gpu").stderr


def test_a_forked_child_falls_back_with_a_warning(cuda, monkeypatch):
    X, y = blobs(40)
    expected = gpusvm.SVC(device=cuda).fit(X, y).predict(X)
    monkeypatch.setattr("gpusvm.backends._cuda_process", -1)
    with pytest.warns(RuntimeWarning, match="forked"):
        assert (gpusvm.SVC(device=cuda).fit(X, y).predict(X) == expected).all()


def test_unknown_devices_are_refused(cuda):
    for device, message in (("tpu", "device must be"), (99, "does not exist")):
        with pytest.raises(ValueError, match=message):
            gpusvm.SVC(device=device).fit(*blobs(10))


@pytest.fixture
def unprobed(emulator, monkeypatch):
    monkeypatch.setattr("gpusvm.backends._working_gpus", set())
    return emulator


def test_only_the_gpu_that_is_asked_for_must_work(unprobed):
    unprobed.full_cards = {0}
    X, y = blobs(40)
    with pytest.raises(RuntimeError, match="GPU 0 has no free memory"):
        gpusvm.SVC(device="cuda").fit(X, y)
    assert gpusvm.SVC(device="cuda:1").fit(X, y).score(X, y) > 0.6 and unprobed.contexts == {1}


def test_a_default_gpu_that_is_full_gives_way_to_the_cpu(unprobed, monkeypatch):
    unprobed.full_cards = {0}
    monkeypatch.setattr("gpusvm.backends.BACKEND", "cuda")
    with pytest.warns(RuntimeWarning, match="no free memory"):
        assert gpusvm.SVC().fit(*blobs(40)).converged_.all()


def test_the_cpu_makes_no_context_on_a_gpu(emulator):
    fit = "; gpusvm.SVC(device='cpu').fit([[0], [1]], [0, 1]).predict([[0]])"
    contexts = "; from tests.emulator.machine import machine; print(machine.contexts)"
    ran = python(ON_EMULATOR + WITH_DRIVER + SHOW + fit + contexts, GPUSVM_BACKEND="auto", CUDA_VISIBLE_DEVICES="0")
    assert ran.stdout == "cuda\nset()\n", ran.stderr


@pytest.mark.parametrize(
    ("cards", "extra"),
    [
        ("7.0, 580.65.06", "cuda12"),
        ("8.0, 580.65.06\n6.1, 580.65.06", "cuda12"),
        ("8.0, 535.104.05", "cuda12"),
        ("7.5, 580.65.06", "cuda13"),
        ("No devices were found", "cuda12"),
    ],
)
def test_the_extra_follows_the_oldest_card(cards, extra, tmp_path, monkeypatch):
    from gpusvm.backends import choice
    from gpusvm.diagnostics import environment

    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{cards}'")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(environment, "machine_has_gpu", lambda: True)
    assert environment.describe("cpu", 1)["extra for this card"] == extra and extra in choice.reinstall_advice()


@pytest.mark.parametrize("name", ["cpu", "numpy"])
def test_the_cpu_has_both_its_names_in_both_places(name):
    code = f"import gpusvm; print(gpusvm.BACKEND, gpusvm.SVC(device={name!r}).fit([[0], [1]], [0, 1]).predict([[1]]))"
    assert python(code, GPUSVM_BACKEND=name).stdout == "numpy [1]\n"


def test_the_suite_fixes_its_default_backend_before_any_test_is_imported():
    code = "import sys, tests.conftest; print(sys.modules['gpusvm.backends'].REASON)"
    assert python(code, GPUSVM_BACKEND="cuda").stdout == "GPUSVM_BACKEND=numpy\n"
