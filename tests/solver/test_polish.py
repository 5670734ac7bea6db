"""A small float32 error is mended in place, and the certificate stays true whether or not that works."""

import numpy as np
import pytest

import gpusvm
from gpusvm.solver import polish, solve
from tests.support import FORMS, data_for, true_violations

TOLERANCES = 3e-5 / 3.0 ** np.arange(5)  # float32's error passes from a fraction of tol to many times it


@pytest.fixture
def attempts(monkeypatch):
    """For each polish: how many problems were in doubt, were tried, and are still in doubt."""
    log = []

    def logged(gram, problems, which, errors, tol, optimise):
        tried = []
        left = polish.polish(gram, problems, which, errors, tol, lambda some: (tried.extend(some), optimise(some)))
        log.append((len(which), len(tried), len(left)))
        return left

    monkeypatch.setattr(solve, "polish", logged)
    return log


def check_certificates(form, k, device="cpu"):
    X, y = data_for(form, 600 if device == "cpu" else 300, k)
    for tol in TOLERANCES:
        model = getattr(gpusvm, form)(tol=tol, device=device).fit(X, y)
        violations = np.maximum(true_violations(model, X, y), 0)
        assert model.converged_.all() and (violations <= model.kkt_violation_).all()
        assert (model.kkt_violation_ <= 2 * tol).all()


@pytest.mark.parametrize(("form", "k"), [*((form, 2) for form in FORMS), ("SVC", 3)])
def test_small_errors_are_mended_and_large_ones_are_not_tried(attempts, form, k):
    check_certificates(form, k)
    assert any(left == 0 for *_, left in attempts) and any(tried < doubtful for doubtful, tried, _ in attempts)


def test_small_errors_are_mended_on_the_device(attempts, cuda):
    check_certificates("SVC", 2, cuda)
    assert any(left == 0 for *_, left in attempts)


def test_a_variable_that_was_not_mended_and_ends_near_violating_leaves_the_doubt(attempts, monkeypatch):
    monkeypatch.setattr(polish, "_SAFE", 1e6)
    check_certificates("SVC", 2)
    assert any(tried for _, tried, _ in attempts) and all(left == doubtful for doubtful, _, left in attempts)
