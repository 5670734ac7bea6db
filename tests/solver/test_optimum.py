"""The certificate is true: checked against the KKT conditions in float64."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

import gpusvm
from gpusvm.backends import select
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix
from gpusvm.solver.monitor import Monitor
from gpusvm.solver.options import Options
from gpusvm.solver.problems import Problems, variables_of
from gpusvm.solver.solve import solve
from tests.support import FORMS, blobs, data_for, kernel_matrix, small_rounds, true_violations, values_of


@pytest.mark.parametrize("groups", [1, 2])
def test_a_general_program_with_a_bound_for_each_variable(device, groups):
    rng, X = np.random.default_rng(0), blobs(30)[0]
    K, t, lower, upper = kernel_matrix(X, X, "rbf", 0.3), rng.normal(size=30), -rng.random(30), rng.random(30)
    start, group = rng.uniform(lower, upper), np.arange(30) % groups
    sums = [{"type": "eq", "fun": lambda b, g=g: (b - start)[group == g].sum()} for g in range(groups)]
    best = minimize(
        lambda b: b @ K @ b / 2 - t @ b,
        start,
        jac=lambda b: K @ b - t,
        bounds=np.c_[lower, upper],
        constraints=sums,
        tol=1e-14,
    )
    problems = Problems(np.array([0, 30]), variables_of(np.arange(30), t, lower, upper, start.copy(), group), groups)
    solve(select(device).open(HostMatrix(X), 0).gram(KernelFunction("rbf", 0.3)), problems, Options(1e-9), Monitor())
    beta = problems.variables.beta
    assert beta @ K @ beta / 2 - t @ beta == pytest.approx(best.fun, abs=1e-9)
    np.testing.assert_allclose(problems.variables.beta, best.x, atol=1e-5)


@settings(max_examples=25)
@given(
    form=st.sampled_from(FORMS),
    kernel=st.sampled_from(["linear", "poly", "rbf"]),
    n=st.integers(6, 330),
    k=st.integers(2, 3),
    density=st.sampled_from([1.0, 0.25]),
    log_c=st.integers(-3, 1),
    weighted=st.booleans(),
    shrinking=st.booleans(),
    precision=st.sampled_from(["auto", "float32", "float64"]),
    seed=st.integers(0, 999),
)
def test_random_problems_meet_the_kkt_conditions(
    device, form, kernel, n, k, density, log_c, weighted, shrinking, precision, seed
):
    X, y = data_for(form, n, k, d=8, seed=seed, density=density)
    weights = np.random.default_rng(seed).uniform(0.8, 1.5, n) if weighted else None
    own = {"NuSVC": {"nu": 0.7 if n > 50 else 0.4}, "OneClassSVM": {}, "NuSVR": {"C": 10.0**log_c, "nu": 0.3}}.get(
        form, {"C": 10.0**log_c}
    )
    model = getattr(gpusvm, form)(
        kernel=kernel, coef0=1, shrinking=shrinking, precision=precision, **own, **small_rounds(device)
    )
    try:
        model.fit(X, y, sample_weight=weights)
    except ValueError as error:
        assert form == "NuSVC" and "no margin" in str(error)
        return
    assert model.converged_.all() and (true_violations(model, X, y, weights) <= 2e-3).all()


@pytest.mark.parametrize("form", FORMS)
def test_shrinking_on_and_off_reach_the_same_optimum(device, form):
    X, y = data_for(form, 3000 if device == "cpu" else 500)
    on, off = (getattr(gpusvm, form)(shrinking=flag, **small_rounds(device)).fit(X, y) for flag in (True, False))
    assert max(true_violations(on, X, y), true_violations(off, X, y)) <= 2e-3
    np.testing.assert_allclose(on.objective_, off.objective_, rtol=1e-4)


@pytest.mark.parametrize("C", [1e-3, 1, 1e3, 1e6])
def test_the_certificate_is_true_at_any_c(device, C):
    X, y = blobs(700 if device == "cpu" else 300, 8)
    model = gpusvm.SVC(C=C, gamma=0.05, device=device).fit(X, y)
    beta, K = model.dual_coef_[0], kernel_matrix(X, model.support_vectors_, "rbf", 0.05)
    quadratic = beta @ K[model.support_] @ beta / 2
    primal = quadratic + C * np.maximum(0, 1 - (2 * y - 1) * (K @ beta + model.intercept_)).sum()
    violation = true_violations(model, X, y)[0]
    assert model.converged_.all() and violation <= 2e-3
    assert model.kkt_violation_[0] == pytest.approx(max(violation, 0), abs=3e-4)
    assert model.objective_[0] == pytest.approx(quadratic - np.abs(beta).sum(), rel=1e-5)
    gap = primal + quadratic - np.abs(beta).sum()  # the reported one adds what the error of v could hide
    assert gap - 1e-9 * primal <= model.duality_gap_[0] <= 1.1 * gap + C * len(y) * 1e-5


def test_float32_that_is_not_enough_says_so_and_auto_mends_it(device):
    X, y = blobs(400, 8)
    parameters = {"C": 1e5, "gamma": 0.003, "device": device}
    with pytest.warns(ConvergenceWarning, match="precision='float32'"):
        forced = gpusvm.SVC(precision="float32", **parameters).fit(X, y)
    assert not forced.converged_[0] and forced.kkt_violation_ == pytest.approx(true_violations(forced, X, y), rel=1e-6)
    auto = gpusvm.SVC(**parameters).fit(X, y)
    assert auto.converged_[0] and true_violations(auto, X, y) <= 2e-3


@pytest.mark.parametrize("tol", 3e-5 / 3.0 ** np.arange(5))
@pytest.mark.parametrize(("form", "k"), [*((form, 2) for form in FORMS), ("SVC", 3)])
def test_the_certificate_is_true_as_the_error_of_float32_passes_tol(device, form, k, tol):
    X, y = data_for(form, 600 if device == "cpu" else 300, k)
    model = getattr(gpusvm, form)(tol=tol, device=device).fit(X, y)
    assert model.converged_.all() and (true_violations(model, X, y) <= model.kkt_violation_).all()


def test_an_ordinary_fit_stays_in_float32(launches):
    gpusvm.SVC(**small_rounds("cuda")).fit(*blobs(500))
    assert {launch.dtype.name for launch in launches.of("dense_rows")} == {"float32"}  # no block was in float64


@pytest.mark.parametrize("C", [1, 1e5])
def test_prediction_follows_the_precision_rule(C):
    X, y = blobs(1500, 40, spread=3)
    model = gpusvm.SVC(C=C, gamma=2e-5 if C > 1 else "scale").fit(X, y)
    exact = kernel_matrix(X, model.support_vectors_, "rbf", model._gamma) @ model.dual_coef_[0] + model.intercept_
    error = np.abs(model.decision_function(X) - exact).max()
    assert (1e-9 < error < 1e-4) if C == 1 else error < 1e-7


def test_an_indefinite_kernel_has_no_gap():
    X, y = blobs(80)
    K = kernel_matrix(X, X, "sigmoid", 0.5, -1)
    assert np.isnan(gpusvm.SVC(kernel="sigmoid").fit(X, y).duality_gap_).all()
    assert np.isnan(gpusvm.SVC(kernel="precomputed").fit(K, y).duality_gap_).all()
    assert gpusvm.SVC(kernel="precomputed").fit(X @ X.T, y).duality_gap_ >= 0


@pytest.mark.parametrize(("k", "d", "cache"), [(2, 5, None), (4, 120, None), (4, 120, 1)])
def test_a_fit_repeats_bit_for_bit(k, d, cache):
    X, y = blobs(2000, d, k)
    with warnings.catch_warnings(action="error"):
        first, second = (gpusvm.SVC(cache_size=cache).fit(X, y) for _ in range(2))
    assert first.dual_coef_.tobytes() == second.dual_coef_.tobytes()
    assert values_of(first, X).tobytes() == values_of(second, X).tobytes()
