"""`.ci/gpu` fails where it should, and keeps what it found. `.ci/run` rehearses the rest of it."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from benchmarks import gpu_page
from tests.support import ROOT, python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the script is for Linux")
ABSENT = "openpyxl", "dask", "distributed", "skl2onnx", "skops", "libsvm", "hatchling"


def script(out, *words, **environment):
    command = [sys.executable, ROOT / ".ci/gpu", "--out", out, *words]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_without_a_card_it_fails_and_says_so(tmp_path):
    ran = script(tmp_path, CUDA_VISIBLE_DEVICES="")
    assert ran.returncode == 1 and ran.stderr.startswith("There is no usable GPU")


def test_a_stage_that_fails_fails_the_run(emulator, tmp_path):
    ran = script(tmp_path, "--emulator", "bench", "--bench=--case none")
    stages = json.loads((tmp_path / "gpu.json").read_text())["stages"]
    assert ran.returncode == 1 and "there is no case 'none'" in ran.stdout
    assert {name: stage["status"] for name, stage in stages.items()} == {"compile": "passed", "bench": "failed"}


def test_a_run_that_is_cut_off_keeps_what_it_found(emulator, tmp_path):
    command = [sys.executable, ROOT / ".ci/gpu", "--out", tmp_path, "--emulator", "check", "bench"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as run:
        log = tmp_path / "gpu.log"
        while not (log.exists() and "[check] ok" in log.read_text()):
            with pytest.raises(subprocess.TimeoutExpired):
                run.wait(0.2)
        run.terminate()
        assert "| check | cut off |" in run.stdout.read() and run.wait() == 1
    stages = json.loads((tmp_path / "gpu.json").read_text())["stages"]
    assert stages["check"]["counts"]["passed"] and stages["bench"] == {"status": "not run"}


def test_a_sanitizer_that_misses_the_planted_fault_proves_nothing(tmp_path):
    (tmp_path / "compute-sanitizer").write_text("#!/bin/sh\necho '========= ERROR SUMMARY: 0 errors'")
    (tmp_path / "compute-sanitizer").chmod(0o755)
    ran = python("import sys, tests.sanitizer as s; sys.exit(s.main())", "memcheck", PATH=str(tmp_path))
    assert ran.returncode == 1 and "missed a planted fault" in ran.stderr


def test_an_isolated_array_ends_with_its_allocation(emulator):
    import cupy

    from tests.sanitizer import launch_isolated

    def kernel(grid, block, arguments):
        for array in arguments[:2]:
            assert (array.data.mem.ptr, array.data.mem.size) == (array.data.ptr, array.nbytes)
        arguments[0].set(arguments[1].get())

    whole = cupy.asarray(range(6))
    launch_isolated(kernel, (1,), (1,), (whole[:3], whole[3:], 7))
    assert whole.get().tolist() == [3, 4, 5] * 2


def test_the_suite_collects_on_a_bare_machine():
    code = f"import sys, pytest; sys.modules |= dict.fromkeys({ABSENT}); sys.exit(pytest.main(sys.argv[1:]))"
    ran = python(code, "--collect-only", "-qq", "-p", "no:cacheprovider", ROOT / "tests", CI="")
    assert ran.returncode == 0 and "test_parity.py" in ran.stdout, ran.stdout


def a_run(status="passed", **more):
    fits = [
        {"case": "19531x128", "library": "gpusvm", "rows": 19_531, "features": 128, "fit_seconds": 0.25},
        {"case": "195312x16", "library": "gpusvm", "rows": 100, "features": 16, "fit_seconds": 0.5},
        {"case": "19531x128", "library": "ThunderSVM", "note": "ended after 9.0 s"},
    ]
    stages = {"check": {"status": status}, "bench": {"status": "passed", "figures": {"fits": fits}}}
    machine = {"card": "A card", "processor": "a processor"}
    return {"date": "2030-01-01", "commit": "abc", "emulator": False, "machine": machine, "stages": stages} | more


def test_a_run_becomes_the_manuals_table_and_chart(tmp_path):
    shutil.copy(ROOT / "docs/gpu.md", tmp_path)
    pages = []
    for _ in range(2):
        gpu_page.publish(a_run(), tmp_path)
        pages.append((tmp_path / "gpu.md").read_text("utf-8"))
    assert pages[0] == pages[1] and "| 19531x128 | 19,531 x 128 | gpusvm | 0.25 |" in pages[0]
    assert pages[0].count("| cuML, published |") == 1 and "## What runs where" in pages[0]
    assert (tmp_path / "gpu-times.png").stat().st_size and json.loads((tmp_path / "gpu.json").read_text()) == a_run()


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (a_run(emulator=True), "rehearsal"),
        (a_run("failed"), "in check"),
        (a_run("cut off"), "in check"),
        (a_run(stages={}), "no fit"),
    ],
)
def test_only_a_sound_run_on_a_card_is_published(tmp_path, run, cause):
    with pytest.raises(SystemExit, match=cause):
        gpu_page.publish(run, tmp_path)
