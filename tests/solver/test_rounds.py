"""Working sets that cannot hold all free variables are neighbourhoods, and reach the same optimum sooner."""

from dataclasses import replace

import numpy as np
import pytest

import gpusvm
from gpusvm import thresholds
from gpusvm.solver.host_round import HostRound
from tests.support import FORMS, data_for, kernel_matrix, small_rounds, true_violations, wave


@pytest.fixture
def small_sets(monkeypatch):
    limits = {"single_block": 0, "lone_block": 0, "working_set": 64, "largest_working_set": 64}
    monkeypatch.setattr(thresholds, "CPU", replace(thresholds.CPU, **limits))


@pytest.mark.parametrize("kernel", [{"gamma": 1}, {"kernel": "poly", "degree": 5, "coef0": 1}], ids=["rbf", "poly"])
@pytest.mark.parametrize(("form", "k"), [*((form, 2) for form in FORMS), ("SVC", 3)])
@pytest.mark.parametrize("backend", ["cpu", "cuda"])
def test_many_free_variables_reach_their_optimum(request, small_sets, backend, form, k, kernel):
    device = request.getfixturevalue("cuda") if backend == "cuda" else "cpu"
    X, y = data_for(form, 150 * k, k, d=12 if "degree" in kernel else 5)
    model = getattr(gpusvm, form)(**kernel, **small_rounds(device)).fit(X, y)
    assert model.converged_ and (true_violations(model, X, y) <= model.kkt_violation_).all()


def test_neighbourhoods_need_far_fewer_rounds_than_violators_alone(small_sets, monkeypatch):
    X, y = wave(1500, 4)

    def rounds():
        reports = []
        model = gpusvm.SVR(C=10, gamma=2, precision="float32", callback=reports.append).fit(X, y)
        assert true_violations(model, X, y) <= 2e-3
        return len(reports)

    with_neighbours = rounds()
    request = HostRound.request

    def without_seeds(host, busy):
        host._ledger["seed"] = -1
        host.plan()
        return request(host, busy)

    monkeypatch.setattr(HostRound, "request", without_seeds)
    assert 2 * with_neighbours < rounds()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("backend", ["cpu", "cuda"])
def test_a_set_that_was_chosen_ahead_is_stepped_from_its_true_gradient(request, small_sets, monkeypatch, backend, form):
    device = request.getfixturevalue("cuda") if backend == "cuda" else "cpu"
    for name in ("CPU", "GPU"):
        monkeypatch.setattr(
            thresholds, name, replace(getattr(thresholds, name), overlaps_from=0.0, overlaps_from_update=0)
        )
    X, y = data_for(form, 300, 2)
    K = kernel_matrix(X, X, "rbf", 1)
    step = HostRound.step
    errors = []

    def judged(host, asked, sets, books):
        x = host._accounts.x
        members = books.indices[sets.members.positions[: sets.members.findings[0]["size"]]]
        true = (x.t - K[np.ix_(x.rows, x.rows)] @ x.beta)[members]
        step(host, asked, sets, books)
        if len(asked.busy):
            errors.append([np.abs(v[: len(true)] - true).max(initial=0) for v in (host._seats.x.v, sets.members.v)])

    monkeypatch.setattr(HostRound, "step", judged)
    assert getattr(gpusvm, form)(gamma=1, **small_rounds(device) | {"precision": "float32"}).fit(X, y).converged_
    mended, stale = np.max(errors, axis=0)
    assert mended < 1e-4 and stale > 1e-2


@pytest.mark.parametrize(("classes", "overlaps_from"), [(2, 0.0), (2, 2.0), (3, 0.0)])
@pytest.mark.parametrize("d", [5, 200])
def test_any_number_of_threads_gives_the_same_bits(small_sets, monkeypatch, classes, overlaps_from, d):
    monkeypatch.setattr(thresholds, "CPU", replace(thresholds.CPU, overlaps_from=overlaps_from))
    monkeypatch.setattr("gpusvm.runtime.machine.cores", lambda: 7)
    X, y = data_for("SVC", 1500, classes, d=d)
    one, *others = (gpusvm.SVC(C=10, gamma=3 / d, n_jobs=threads).fit(X, y).dual_coef_ for threads in (1, 2, 7))
    assert all(np.array_equal(one, other) for other in others)
