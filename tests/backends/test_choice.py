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


def test_a_working_cupy_is_chosen_unless_overridden(emulator):
    code = ON_EMULATOR + WITH_DRIVER + SHOW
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
