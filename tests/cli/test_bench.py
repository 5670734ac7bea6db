"""`gpusvm bench` fits beside other libraries, and survives whatever they do."""

import json
import os
from functools import partial
from pathlib import Path

import joblib
import numba
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import svm
from sklearn.datasets import make_classification

from gpusvm.diagnostics import cases, contest, whole_fits
from tests.support import dense

QUICK = "bench --rows 10 --seconds 0 --fit-seconds 600"
WORKING = "from sklearn.svm import SVC, SVR\nprint('chatter')\n"
FAILING = """
import os, time
import sklearn.svm

class SVC(sklearn.svm.SVC):
    def __init__(self, max_mem_size=-1, gamma=1, C=1):
        super().__init__(gamma=gamma, C=C)
        self.max_mem_size = max_mem_size

    def fit(self, X, y):
        if X.shape[1] == 16:
            raise TypeError("wide rows | only\\nplease")
        if X.shape[1] == 784:
            os._exit(3)
        return super().fit(X, y)

def SVR(max_mem_size, **parameters):
    return sklearn.svm.SVR(**parameters)
"""
THUNDERSVM = contest.PEERS[1]


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def write(module, text):
        path = tmp_path / f"{module.replace('.', '/')}.py"
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)

    return write


def case_named(name, share=0.0):
    return next(case for case in cases.generated_cases(share) if case.name == name)


def test_a_peer_solves_the_same_problems(run, install):
    install("cuml.__init__", "")
    install("cuml.svm", WORKING)
    printed = json.loads(run(f"{QUICK} --rows 1200 --json --output kept").out)
    own, peer = ([fit for fit in printed["fits"] if fit["library"] == name] for name in ("gpusvm", "cuML"))
    assert len(own) == 5 and printed == json.loads(Path("kept").read_text())
    for ours, theirs in zip(own, peer, strict=True):
        assert ours["case"] == theirs["case"] and ours["certified"] and "card_share" not in ours
        assert 0.5 < ours["score"] == pytest.approx(theirs["score"], abs=0.02)
        assert theirs["support_vectors"] == pytest.approx(ours["support_vectors"], rel=0.02)
        operations = 2 * ours["rows"] * ours["features"] * ours["support_vectors"]
        assert ours["floor_seconds"] == pytest.approx(operations / 1e9 / ours["blas_gflops"])


def test_a_peers_failures_become_notes_and_it_goes_on(run, install):
    install("thundersvm", FAILING)
    lines = run(QUICK).out.splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "| ThunderSVM |" in line]
    assert [row[-1] for row in rows] == [
        "",
        "TypeError: wide rows only please",
        "",
        "its process ended with status 3",
        "",
    ]
    assert [bool(row[3]) for row in rows] == [True, False, True, False, True]


def test_a_peer_that_hangs_is_ended_and_leaves_time_for_the_next_case(install):
    install("thundersvm", "import time; time.sleep(600)")
    chosen = [case_named("195312x16"), case_named("regression")]
    fits = list(contest.contest([(THUNDERSVM, 1.5), (THUNDERSVM, 0)], chosen, None, 0))
    assert {fit["status"] for fit in fits} == {"out of time"}
    assert fits[0]["note"].startswith("ended after") and float(fits[0]["note"].split()[2]) <= 1
    assert fits[-1]["note"] == "no time was left for it"


def test_a_peer_sees_only_the_chosen_card(install, monkeypatch):
    install("thundersvm", "import os; raise ImportError('card ' + os.environ['CUDA_VISIBLE_DEVICES'])")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7")
    (fit,) = contest.contest([(THUNDERSVM, 600)], [case_named("regression")], 1, 0)
    assert fit["note"].endswith("card 7") and os.environ["CUDA_VISIBLE_DEVICES"] == "4,7"


def test_a_card_is_timed_by_its_events_and_beside_the_cpu(run, cuda_in_children):
    ran = run(f"{QUICK} --device cuda --case 195312x16 --output kept")
    on_card, on_cpu = json.loads(Path("kept").read_text())["fits"][:2]
    assert (on_card["library"], on_cpu["library"]) == ("gpusvm", "gpusvm, CPU") and "kernels" not in on_cpu
    working = sum(kernel["seconds"] for kernel in on_card["kernels"].values())
    assert 0 < working == pytest.approx(on_card["card_share"] * on_card["fit_seconds"])
    assert on_card["certified"] and on_card["score"] == on_cpu["score"]
    assert any(name.startswith("dense_rows") for name in on_card["kernels"]) and "dense_rows float" in ran.out


def test_a_model_that_certify_refutes_fails_the_run(run, monkeypatch):
    stopped = case_named("195312x16")._replace(parameters={"max_iter": 3})
    monkeypatch.setattr(cases, "generated_cases", lambda share: [stopped])
    assert "certify refutes" in run(QUICK, fails="1 of gpusvm's fits failed").out


def test_a_run_that_compiles_is_not_the_one_that_counts(cuda):
    from gpusvm.backends.cuda.launch import raw_kernel

    for load in (partial(numba.njit(lambda x: x), 1), partial(raw_kernel, "sum_rows -DNEW=1", np.dtype(float))):
        runs = []
        for count in (2, 3):
            assert (
                whole_fits.without_compilation(lambda load=load, runs=runs: (load(), runs.append(1), len(runs))[2])
                == count
            )


def test_a_search_is_timed_whole_and_its_best_model_is_certified(tmp_path):
    search = case_named("search")._replace(searched_C=(1e-3, 3.0))
    data = cases.in_float32(search.data())
    joblib.dump(data, tmp_path / "data")
    (library, *_) = contest.libraries(None, {"n_jobs": 1})
    figures = {k: v for part in whole_fits.measure(library, search, tmp_path / "data", 0) for k, v in part.items()}
    assert figures["certified"] and figures["score"] == svm.SVC(C=3).fit(data.X, data.y).score(data.X_test, data.y_test)


@pytest.mark.parametrize("case", cases.generated_cases(0), ids=lambda case: case.name)
def test_a_case_comes_from_its_seed(case):
    first, again = case.data(), case.data()
    assert all(np.array_equal(dense(one), dense(other)) for one, other in zip(first, again, strict=True))
    assert first.X.shape[0] == len(first.y) == 100 and sp.issparse(first.X) == (case.name == "sparse-text")


def test_a_case_at_full_size_is_what_its_name_says():
    data = case_named("19531x128", 1).data()
    assert np.array_equal(data.X, make_classification(19_531, 128, n_informative=64, random_state=0)[0])


def test_public_sets_come_from_the_folder_and_a_missing_one_is_named(run, tmp_path):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "kin40k.npz", X=rng.normal(size=(37_020, 2)), y=np.ones(37_020))
    missing, found = json.loads(run(f"{QUICK} --data . --case a9a --case kin40k --json").out)["fits"][:2]
    assert missing["note"] == "a9a.xz is missing" and (found["rows"], found["status"]) == (37_000, "done")
    (tmp_path / "a9a.xz").write_bytes(b"not compressed at all")
    assert "its data cannot be loaded" in run(f"{QUICK} --data . --case a9a", fails="fits failed").out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--fit-seconds nan", "--fit-seconds must be"),
        ("--peer-seconds -1", "--peer-seconds must be"),
        ("--rows 0", "--rows must be"),
        ("--data nowhere", "not a folder"),
        ("--case a9a", "there is no case 'a9a'"),
        ("--output nowhere/file", "cannot write"),
        ("--threads 0", "n_jobs"),
    ],
)
def test_a_bad_flag_is_refused(run, flags, message):
    run(f"bench {flags}", fails=message)
