"""What makes rounds cheap must not change where they end."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import gpusvm
from gpusvm.backends.cpu.tuning import tuning_for
from gpusvm.solver import pair_steps
from gpusvm.solver.working_set import room_for
from tests.support import true_violations, wave


@given(st.integers(1, 10**6), st.integers(0, 6000))
def test_the_working_set_holds_all_free_variables_where_it_may(n_others, n_free):
    tuning = replace(tuning_for(False), largest_working_set=4096)
    (capacity,), (kept,) = room_for(tuning, *np.array([[n_others + n_free], [n_free], [n_free]]))
    assert kept + 32 <= capacity <= (4096 if kept == n_free else 1024)
    assert kept == n_free or n_free > 3000


@given(st.integers(0, 10**7), st.integers(0, 10**4))
def test_every_overshoot_lowers_the_objective(steps, n_moved):
    assert 1 <= pair_steps.overshoot_after(steps, n_moved) < 2


def test_overshooting_reaches_the_same_optimum_in_fewer_steps(monkeypatch):
    X, y = wave(2500)
    monkeypatch.setattr("gpusvm.solver.methods.switch._FIRST_LOOK", np.inf)  # pair steps alone
    bold = gpusvm.SVR(C=100).fit(X, y)
    monkeypatch.setattr(pair_steps, "_MOST_OVERSHOOT", 1.0)
    plain = gpusvm.SVR(C=100).fit(X, y)
    assert true_violations(bold, X, y) <= 2e-3
    assert -plain.duality_gap_ <= bold.objective_ - plain.objective_ <= bold.duality_gap_
    assert np.sum(bold.n_iter_) < np.sum(plain.n_iter_)
