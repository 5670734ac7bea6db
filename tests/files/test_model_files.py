import json
import tracemalloc
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpusvm
from gpusvm.files import model_file
from gpusvm.files.archive import UnreadableFile
from tests.support import FORMS, blobs, data_for, dense, values_of

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("density", [1.0, 0.3])
@pytest.mark.parametrize("name", [*FORMS, "LinearSVC", "LinearSVR", "LowRankSVC", "LowRankSVR", "OnlineSVC"])
def test_an_estimator_comes_back_whole(name, density, tmp_path):
    X, y = data_for(name, 60, 3, density=density)
    X = pd.DataFrame(X, columns=list("abcde")) if density == 1 else X
    model = getattr(gpusvm, name)(random_state=3).set_params(**{"probability": True} if name in FORMS else {})
    if name.endswith("C"):
        model, y = model.set_params(class_weight={"b": 1.5}), np.array(["c", "a", "b"])[y]
    gpusvm.save(model.fit(X, y), tmp_path / "model")
    loaded = gpusvm.load(tmp_path / "model")
    assert type(loaded) is type(model) and loaded.get_params() == model.get_params()
    assert (values_of(loaded, X) == values_of(model, X)).all() and (loaded.predict(X) == model.predict(X)).all()
    for attribute in (key for key in vars(model) if key.endswith("_")):
        np.testing.assert_array_equal(dense(getattr(loaded, attribute)), dense(getattr(model, attribute)), attribute)


@pytest.mark.parametrize("version", range(1, model_file.VERSION + 1))
def test_files_of_every_released_version_open(version):
    """Never regenerate these: they stand for the files that users have."""
    expected = json.loads((STORED / f"version-{version}" / "expected.json").read_text())
    for name, (rows, values) in expected.items():
        rows = pd.DataFrame(rows) if isinstance(rows, dict) else np.array(rows)
        np.testing.assert_allclose(
            values_of(gpusvm.load(STORED / f"version-{version}" / name), rows), values, atol=1e-9
        )
    assert len(expected) >= 6


def test_a_stored_checkpoint_goes_on(tmp_path):
    X, y = np.arange(60.0).reshape(30, 2) ** 2 % 7, np.arange(30) % 2
    (tmp_path / "state").write_bytes((STORED / "version-1" / "checkpoint").read_bytes())
    resumed, cold = gpusvm.SVC(checkpoint=tmp_path / "state").fit(X, y), gpusvm.SVC().fit(X, y)
    assert resumed.n_iter_ < cold.n_iter_ and resumed.objective_ == pytest.approx(cold.objective_, rel=1e-5)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, model = (
        tmp_path_factory.mktemp("models"),
        gpusvm.SVC(probability=True, random_state=0).fit(*blobs(12, 3, 3)),
    )
    for format in ("gpusvm", "libsvm"):
        gpusvm.save(model, folder / format, format)
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("format", ["gpusvm", "libsvm"])
def test_a_file_cut_anywhere_is_refused_by_name(files, format, tmp_path):
    for length in [*range(0, len(files[format]), 23), len(files[format]) - 3]:
        (tmp_path / "cut").write_bytes(files[format][:length])
        with pytest.raises(UnreadableFile, match="cut"):
            gpusvm.load(tmp_path / "cut")


@settings(max_examples=300)
@given(st.sampled_from(["gpusvm", "libsvm"]), st.floats(0, 1, exclude_max=True), st.sampled_from(b"09-. \n:e\xff"))
def test_a_changed_byte_is_refused_or_leaves_a_model_that_predicts(files, tmp_path, format, place, byte):
    content = bytearray(files[format])
    content[int(place**2 * len(content))] = byte
    (tmp_path / "model").write_bytes(content)
    with suppress(UnreadableFile):
        model = gpusvm.load(tmp_path / "model")
        assert model.predict(np.zeros((2, model.n_features_in_))).shape == (2,)


def rewritten(content, path, change):
    path.write_bytes(content)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(parts["header.json"])
    change(header)
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in (parts | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, part)
    return path


def test_wild_claims_allocate_nothing(files, tmp_path):
    (tmp_path / "text").write_bytes(files["libsvm"].replace(b"total_sv 1", b"total_sv 10000000"))
    archive = rewritten(
        files["gpusvm"], tmp_path / "zip", lambda header: header["arrays"]["vectors"].update(shape=[10**9, 3])
    )
    tracemalloc.start()
    for path in (tmp_path / "text", archive):
        with pytest.raises(UnreadableFile, match="is damaged"):
            gpusvm.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 << 20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "upgrade gpusvm"),
        ({"estimator": "load"}, "unknown estimator"),
        ({"n_features": 2}, "wrong width"),
        ({"form": "one_class"}, "labels do not go"),
        ({"preprocessing": {"scaling": {"features": [9], "shift": [0], "scale": [1]}}}, "scaling"),
    ],
)
def test_inconsistent_headers_are_refused(files, tmp_path, change, message):
    with pytest.raises(UnreadableFile, match=message):
        gpusvm.load(rewritten(files["gpusvm"], tmp_path / "model", lambda header: header.update(change)))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    X, y = blobs(20)
    (tmp_path / "model").write_text("old")
    with pytest.raises(ValueError, match="labels are 32-bit integers"):
        gpusvm.save(gpusvm.SVC().fit(X, y.astype(str)), tmp_path / "model", "libsvm")

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        gpusvm.save(gpusvm.SVC().fit(X, y), tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
