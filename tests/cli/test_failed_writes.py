"""A write that fails loses nothing, and its error names the file."""

import errno
import os
import re
import tempfile
from pathlib import Path

import pytest

import gpusvm
from gpusvm.files.atomic import atomic_write
from tests.support import blobs, write_libsvm


@pytest.fixture
def full_disk(monkeypatch, tmp_path):
    """Writes into the test's folder fail, but not those into its folder for temporary files."""
    replace = os.replace

    def failing(source, target):
        if Path(target).parent == tmp_path:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setattr(os, "replace", failing)


def test_a_failed_checkpoint_warns_and_the_fit_goes_on(full_disk, tmp_path):
    with pytest.warns(UserWarning, match="without a new checkpoint: .*state: cannot write it: No space"):
        assert gpusvm.SVC(checkpoint=tmp_path / "state").fit(*blobs(500)).converged_


def test_a_model_that_cannot_be_written_goes_elsewhere_and_a_search_goes_on(run, full_disk):
    write_libsvm("data", *blobs(60))
    said = run("train -q data model", fails="model: cannot write it: No space left on device; the model is in").err
    assert gpusvm.load(re.search(r"is in (\S+)", said)[1]).score(*blobs(60)) > 0.6
    ran = run("grid -log2c 0,1,1 -log2g 0,1,1 -png null data")
    assert "data.out: cannot write it" in ran.err and ran.out.count("[local]") == 4
    assert sorted(os.listdir()) == ["data", "temporary"]


def test_a_dead_writers_file_is_cleared_and_a_live_ones_is_not(tmp_path):
    (tmp_path / ".model.0123abcd.part").write_text("left by kill -9")
    with atomic_write(tmp_path / "model") as slow:
        slow.write(b"slow")
        slow.flush()
        with atomic_write(tmp_path / "model") as quick:
            quick.write(b"quick")
    assert os.listdir(tmp_path) == ["model"] and (tmp_path / "model").read_bytes() == b"slow"
