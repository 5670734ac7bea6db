"""The commands against the real LIBSVM."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import gpusvm
from tests.support import FORMS, blobs, data_for, kernel_matrix, required, unavailable, values_of, write_libsvm


def libsvm_program(*words):
    if shutil.which(words[0]) is None:
        unavailable(f"{words[0]} (Debian's libsvm-tools) is not installed")
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("probability", [0, 1])
@pytest.mark.parametrize("kernel", range(5))
# ν-SVC has two classes: with more, LIBSVM's Python wrapper overruns its buffer of decision values.
@pytest.mark.parametrize(("form", "k"), [(0, 2), (0, 3), (1, 2), (2, 2), (3, 2), (4, 2)])
def test_model_files_cross_both_ways(run, form, k, kernel, probability):
    svmutil = required("libsvm.svmutil")
    X, y = data_for(FORMS[form], 80, k, spread=0.6) if form < 3 else data_for("SVR", 80)
    X, y = X + (form == 2), np.array([-1, 1] if k == 2 else [7, 2, 5])[y] if form < 3 else y
    X = kernel_matrix(X, X, "rbf", 0.2) if kernel == 4 else X
    write_libsvm("data", *((np.c_[1:81, X], y, 0) if kernel == 4 else (X, y)))
    flags = f"-s {form} -t {kernel} -g {0.02 if kernel == 3 else 0.2} -r 0.5 -d 2 -e 1e-6 -b {probability} -q"
    rows = svmutil.svm_read_problem("data")[1]
    run(f"train {flags} data ours")
    svmutil.svm_save_model(
        "theirs", svmutil.svm_train(svmutil.svm_problem(y.tolist(), rows, isKernel=kernel == 4), flags)
    )
    decisions = []
    for path in ("ours", "theirs"):
        reference = svmutil.svm_load_model(path)
        labels, _, values = svmutil.svm_predict([], rows, reference, f"-q -b {probability}")
        decisions.append(np.array(svmutil.svm_predict([], rows, reference, "-q")[2]))
        certain = np.abs(decisions[-1]).min(axis=1) > 1e-9  # a one-class model's free vectors lie at 0
        run(f"predict -b {probability} data {path} out")
        found = np.loadtxt("out", skiprows=int(probability and form < 3), ndmin=2)
        np.testing.assert_allclose(found[certain, 0], np.array(labels)[certain], atol=1e-9)
        if probability and form < 3:
            np.testing.assert_allclose(found[certain, 1:], np.array(values)[certain], atol=1e-5)
        estimator = gpusvm.load(path)
        np.testing.assert_allclose(
            estimator.predict(X)[certain],
            np.array(svmutil.svm_predict([], rows, reference, "-q")[0])[certain],
            atol=1e-9,
        )
        gpusvm.save(estimator, "again", "libsvm")
        np.testing.assert_allclose(
            svmutil.svm_predict([], rows, svmutil.svm_load_model("again"), "-q")[2], decisions[-1], atol=1e-12
        )
    np.testing.assert_allclose(*decisions, atol=2e-3 * max(1, np.abs(decisions[1]).max()))


@pytest.mark.parametrize(
    "flags", ["", "-w-1 5 -w1 0.5 -c 2 -h 0", "-s 1 -n 0.4", "-s 2", "-s 3 -p 0.3", "-s 4", "-t 1 -r -0.01"]
)
def test_result_lines_are_libsvms(run, flags):
    X, y = blobs(150)
    write_libsvm("data", X, 2 * y - 1)
    ours = run(f"train -e 1e-7 {flags} data").out + run("predict data data.model out").out
    theirs = libsvm_program("svm-train", "-e", "1e-7", *flags.split(), "data", "theirs") + libsvm_program(
        "svm-predict", "data", "data.model", "out"
    )

    def fields(text, start):
        line = next(line for line in text.splitlines() if line.startswith(start))
        return [float(number) for number in re.findall(r"-?\d[\d.]*", line)]

    for start in {line.split("=")[0] for line in theirs.splitlines() if line[0].isalpha() and "#iter" not in line}:
        assert fields(ours, start) == pytest.approx(fields(theirs, start), rel=1e-3, abs=1e-4)
    assert "converged = yes, KKT violation = " in ours


@pytest.mark.parametrize("flags", ["", "-l 0", "-l -2 -u 3 -y -1 1"])
def test_scale_is_svm_scale(run, flags):
    for name, seed, d in (("data", 0, 6), ("new", 1, 7)):
        X, y = data_for("SVR", 40, d=d, seed=seed, density=0.5)
        X = X.toarray() * 10
        X[:, 2] = 3
        write_libsvm(name, X, y)
    assert run(f"scale {flags} -s ours data").out == libsvm_program("svm-scale", *flags.split(), "-s", "theirs", "data")
    assert Path("ours").read_text() == Path("theirs").read_text()
    assert run("scale -r theirs new").out == libsvm_program("svm-scale", "-r", "ours", "new")


@pytest.mark.parametrize(
    ("flags", "line"), [("", "Cross Validation Accuracy = "), ("-s 3", "Cross Validation Mean squared error = ")]
)
def test_leave_one_out_is_libsvms(run, flags, line):
    write_libsvm("data", *blobs(40))
    ours, theirs = (
        run(f"train -q -e 1e-7 -v 40 {flags} data").out,
        libsvm_program("svm-train", *f"-q -e 1e-7 -v 40 {flags} data".split()),
    )
    assert ours.startswith(line) and not Path("data.model").exists()
    assert [float(text.split()[-1].rstrip("%")) for text in ours.splitlines()] == pytest.approx(
        [float(text.split()[-1].rstrip("%")) for text in theirs.splitlines()], rel=1e-4
    )


def test_long_names_json_and_info(run):
    write_libsvm("data", *blobs(60))
    run("train -s 1 -t 1 -d 2 -n 0.4 -q data short")
    figures = json.loads(
        run("train --svm-type nu-svc --kernel poly --degree 2 --nu 0.4 --threads 1 --device cpu --json data long").out
    )
    assert Path("short").read_bytes() == Path("long").read_bytes() and figures["converged"] == [True]
    assert json.loads(run("info --json long").out)["total_sv"] == figures["total_sv"]
    assert "kernel: poly\ndegree: 2" in run("info long").out
    assert json.loads(run("predict --json data long out").out)["total"] == 60


def test_index_zero_cannot_shift_the_columns(run):
    X, y = blobs(60, spread=0.3)
    X[:, 0] = X[:, -1] = 0
    X[0, [0, -1]] = 1e-3  # only a row that is no support vector uses the first and the last column
    X[0, 1:-1] = 1.1 * X[y == y[0], 1:-1].mean(axis=0)
    write_libsvm("data", X, y, first_index=0)
    write_libsvm("rest", X[1:], y[1:], first_index=0)
    run("train -t 0 -c 100 data model")
    model = gpusvm.load("model")
    assert model.n_features_in_ == 5 and model.support_vectors_[:, [0, 4]].nnz == 0
    run("predict rest model out")
    assert (np.loadtxt("out") == y[1:]).all() and (model.predict(X) == y).all()


def test_test_files_may_have_more_or_fewer_features(run):
    svmutil = required("libsvm.svmutil")
    X, y = data_for("SVR", 50)
    write_libsvm("data", X, y)
    run("train -s 3 data model")
    for new in (X[:, :3], np.c_[X, X[:, :2]]):
        write_libsvm("new", new, y)
        run("predict new model out")
        expected = svmutil.svm_predict([], new.tolist(), svmutil.svm_load_model("model"), "-q")[0]
        np.testing.assert_allclose(np.loadtxt("out"), expected, atol=1e-12)
    np.testing.assert_allclose(values_of(gpusvm.load("model"), new), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train nothing", "nothing: No such file"),
        ("train data no/such/model", "cannot write no/such/model"),
        ("train data .", "is a folder"),
        ("train data data", "would overwrite the input"),
        ("train -c -1 data model", "'C' parameter"),
        ("train -t 99 data model", "is not one of"),
        ("train -x data", "unrecognized arguments"),
        ("train -v 1 data", "at least 2"),
        ("train -w1 heavy data model", "weight of class 1"),
        ("train -t 4 data model", "line 1: a precomputed kernel's row must begin with 0:N"),
        ("train bad model", "bad, line 2: the value 'x' is not a finite number"),
        ("train real model", "real, line 1: the label 0.5 is not a whole number"),
        ("train empty model", "empty holds no rows"),
        ("train --solver linear -s 1 data model", "takes -s 0 or -s 3"),
        ("predict -b 1 data model out", "does not support probability"),
        ("predict data data out", "data is damaged or is not a LIBSVM model"),
        ("scale -l 2 data", "inconsistent lower/upper"),
        ("scale -r data data", "not a file of ranges"),
        ("grid -log2c 1,5,-1 data", "is not begin,end,step"),
        ("fit data", "is not a command"),
    ],
)
def test_errors_are_one_line_and_leave_the_old_model_whole(run, line, message):
    write_libsvm("data", *blobs(20))
    for name, text in {"bad": "1 1:1\n0 1:x\n", "real": "0.5 1:1\n1 1:2\n", "empty": "\n"}.items():
        Path(name).write_text(text)
    run("train data model")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run(line, fails=message)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("flags", ["-s 0 -n 0 -p -1", "-t 0 -g -1 -d -1", "-s 1 -c 0", "-s 2 -c -1"])
def test_flags_that_the_form_does_not_use_are_ignored(run, flags):
    Path("data").write_text("1 1:1\n1 1:2\n-1 1:4\n-1 1:5\n")
    assert "converged = yes" in run(f"train {flags} data model").out


def test_libsvms_model_of_one_label_predicts_it(run):
    Path("data").write_text("7 1:1\n7 1:2\n")
    Path("model").write_text(
        "svm_type c_svc\nkernel_type rbf\ngamma 1\nnr_class 1\ntotal_sv 0\nrho\nlabel 7\nnr_sv 0\nSV\n"
    )
    assert "(2/2)" in run("predict data model out").out and Path("out").read_text() == "7\n7\n"
    assert "labels: 7" in run("info model").out
