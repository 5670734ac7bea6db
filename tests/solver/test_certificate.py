"""A certificate is never better than the truth, judged in extended precision."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

import gpusvm
from tests.support import FORMS, data_for, true_violations

pytestmark = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="long double is no wider than double")
# Both sides of: float64 from the start, stages, a single block in a batch, merging equal rows, and a lone block.
SIZES = (7, 40, 256, 257, 384, 385, 512, 513, 1400, 1401, 2047, 2048, 2049)


def random_fit(seed, device="cpu", sizes=SIZES):
    rng = np.random.default_rng(seed)
    form, n = FORMS[seed % 5], sizes[seed % len(sizes)]
    d = rng.choice([2, 9, 40, 200] if n < 600 else [2, 6])
    X, y = data_for(form, max(4, n // 2) if form.endswith("R") and n < 2000 else n, d=d, seed=seed)
    X[rng.integers(len(X), size=len(X) // 10)] = X[0]
    X = X * 10 ** rng.uniform(-1, rng.choice([0, 2, 4]), d) + rng.choice([0, 1e2, 1e4]) * (rng.random(d) < 0.8)
    own = {"NuSVC": {"nu": 0.8}, "OneClassSVM": {"nu": rng.uniform(0.05, 0.9)}}.get(
        form, {"C": 10 ** rng.uniform(-1, 3)}
    )
    kernel, limit = rng.choice(["linear", "linear", "poly", "rbf"]), rng.choice([50, 100_000, 100_000])
    model = getattr(gpusvm, form)(kernel=kernel, coef0=1, degree=2, max_iter=limit, device=device, **own)
    return model, sp.csr_matrix(X) if rng.random() < 0.25 else X, y


def check(model, X, y):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            model.fit(X, y)
        except ValueError as error:
            assert "no margin" in str(error)
            return
    assert model.converged_.all() == (not said)
    assert not model.converged_.all() or model.kkt_violation_ <= 2 * model.tol
    if isinstance(model, gpusvm.OneClassSVM) and said and model.dual_coef_.sum() < 0.999 * model.nu * len(y):
        return  # scaled down to beat the constant model, so there is no feasible point to judge
    truth = true_violations(model, X, y, dtype=np.longdouble)
    # The reference rounds too: its sums have terms of this size.
    vectors = sp.csr_matrix(model.support_vectors_)
    largest = (model._gamma if model.kernel == "poly" else 1) * np.asarray(vectors.power(2).sum(axis=1)).max(
        initial=0
    ) + 1
    terms = np.abs(model.dual_coef_).sum() * {"rbf": 1, "linear": largest, "poly": largest**2}[model.kernel]
    rounding = np.finfo(float if isinstance(model, gpusvm.NuSVC) else np.longdouble).eps  # it multiplies by the margin
    assert truth <= model.kkt_violation_ + 4 * rounding * terms


@pytest.mark.parametrize("seed", range(120))
def test_random_fits(seed):
    check(*random_fit(seed))


@pytest.mark.parametrize("seed", range(15))
def test_random_fits_on_the_device(cuda, seed):
    check(*random_fit(seed, cuda, (7, 256, 257)))


@pytest.mark.parametrize("seed", range(5))
def test_many_columns_far_from_zero(device, seed):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(400, 200))
    y = Z[:, 0] + rng.normal(size=400) > 0
    model = gpusvm.SVC(kernel="linear", C=10, device=device).fit(Z + 10_000, y)
    assert model.converged_.all() and true_violations(model, (Z + 10_000) - 10_000, y) <= model.kkt_violation_


def test_a_fit_at_the_optimum_says_so():
    X = np.random.default_rng(0).normal(size=(30, 5)) + 356_000
    model = gpusvm.OneClassSVM(kernel="linear").fit(X)
    assert model.converged_.all() and true_violations(model, X, None, dtype=np.longdouble) <= 0
