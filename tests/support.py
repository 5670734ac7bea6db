"""Data, and references that share no code with gpusvm."""

import importlib.util
import itertools
import os
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist

ROOT = Path(__file__).parents[1]
HAS_GPU = os.path.exists("/dev/nvidiactl") and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1")
KERNELS = ("linear", "poly", "rbf", "sigmoid")
OF_COUNTS = ("minmax", "intersection", "chi2")
FURTHER_KERNELS = ("tanimoto", "cosine", "matern32", "matern52", "laplacian", *OF_COUNTS)
FORMS = ("SVC", "NuSVC", "OneClassSVM", "SVR", "NuSVR")


def unavailable(reason):
    """In CI, a proof that cannot run is a failure."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason, allow_module_level=True)


def required(module):
    """Import a module that a bare machine may lack."""
    if importlib.util.find_spec(module.partition(".")[0]) is None:
        unavailable(f"{module} is not installed")
    return importlib.import_module(module)


def python(code, *arguments, **environment):
    merged = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], env=merged, capture_output=True, text=True, timeout=240
    )


def blobs(n, d=5, k=2, seed=0, spread=1.0, density=1.0):
    rng = np.random.default_rng(seed)
    y = rng.permutation(n) % k
    X = rng.normal(size=(k, d))[y] * 2 / np.sqrt(d) + spread * rng.normal(size=(n, d))
    return (X if density == 1 else sp.csr_matrix(X * (rng.random((n, d)) < density))), y


def wave(n, d=5, seed=0, density=1.0):
    X, _ = blobs(n, d, seed=seed, density=density)
    return X, np.sin(dense(X).sum(axis=1) / 2) + 0.2 * np.random.default_rng(seed).normal(size=n)


def data_for(form, n, k=2, **options):
    return wave(n, **options) if form.endswith("R") else blobs(n, k=k, **options)


def dense(X):
    return X.toarray() if sp.issparse(X) else np.asarray(X)


def _quotient(above, below, of_zeros):
    return np.divide(above, below, out=np.full_like(above, of_zeros), where=below != 0)


def further_kernel_matrix(A, B, kernel, gamma):
    """Straight from the definitions, a feature at a time, in the dtype of A."""

    def summed(term):
        return sum(term(a[:, None], b) for a, b in zip(A.T, B.T, strict=True))

    if kernel in ("tanimoto", "cosine"):
        a, b = np.square(A).sum(axis=1)[:, None], np.square(B).sum(axis=1)
        dots = A @ B.T
        return _quotient(dots, np.sqrt(a * b), 0) if kernel == "cosine" else _quotient(dots, a + b - dots, 1)
    if kernel.startswith("matern"):
        r = np.sqrt(summed(lambda a, b: np.square(a - b)) * 2 * gamma * (3 if kernel == "matern32" else 5))
        return (1 + r + (0 if kernel == "matern32" else r**2 / 3)) * np.exp(-r)
    if kernel == "laplacian":
        return np.exp(-gamma * summed(lambda a, b: np.abs(a - b)))
    if kernel == "chi2":
        return np.exp(-gamma * summed(lambda a, b: _quotient(np.square(a - b), a + b, 0)))
    return summed(np.minimum) if kernel == "intersection" else _quotient(summed(np.minimum), summed(np.maximum), 1)


def kernel_matrix(A, B, kernel, gamma=0.0, coef0=0.0, degree=3, dtype=float):
    A, B = dense(A).astype(dtype), dense(B).astype(dtype)
    if kernel in FURTHER_KERNELS:
        return further_kernel_matrix(A, B, kernel, gamma)
    if kernel == "rbf" and dtype is float:
        return np.exp(-gamma * cdist(A, B, "sqeuclidean"))
    if kernel == "rbf":
        return np.exp(-gamma * sum(np.square(a[:, None] - b) for a, b in zip(A.T, B.T, strict=True)))
    dots = A @ B.T
    return (
        dots
        if kernel == "linear"
        else (gamma * dots + coef0) ** degree
        if kernel == "poly"
        else np.tanh(gamma * dots + coef0)
    )


def _violation(beta, v, lower, upper):
    slack = 1e-12 * (upper - lower)
    assert (beta >= lower - slack).all() and (beta <= upper + slack).all()
    return v[beta < upper - slack].max(initial=-np.inf) - v[beta > lower + slack].min(initial=np.inf)


def _pair_violations(model, K, y, weights):
    k, coef = len(model.classes_), dense(model.dual_coef_)
    table = np.zeros((k - 1, len(y)))
    table[:, model.support_] = -coef if k == 2 else coef
    for i, j in itertools.combinations(range(k), 2):
        first, second = y == model.classes_[i], y == model.classes_[j]
        rows = np.flatnonzero(first | second)
        beta, signs = np.where(first, table[j - 1], table[i])[rows], np.where(first, 1.0, -1.0)[rows]
        bounds = signs * (weights * np.where(first, model.class_weight_[i], model.class_weight_[j]))[rows]
        assert abs(beta.sum()) <= 1e-9 * np.abs(beta).sum()
        if type(model).__name__ == "NuSVC":  # undo the division by the margin
            beta = beta * model.nu * np.abs(bounds).sum() / np.abs(beta).sum()
            v, lower, upper = -K[np.ix_(rows, rows)] @ beta, np.minimum(bounds, 0), np.maximum(bounds, 0)
            yield max(_violation(beta[side], v[side], lower[side], upper[side]) for side in (signs > 0, signs < 0))
        else:
            yield _violation(
                beta,
                signs - K[np.ix_(rows, rows)] @ beta,
                np.minimum(bounds, 0) * model.C,
                np.maximum(bounds, 0) * model.C,
            )


def _exact_weights(X, beta):
    used = np.flatnonzero(beta)
    coef = [Fraction(b) for b in beta[used]]
    exact = [sum(Fraction(x) * b for x, b in zip(line, coef, strict=True) if x) for line in X[used].T.tolist()]
    return np.array([np.longdouble(float(w)) + float(w - Fraction(float(w))) for w in exact])


def true_violations(model, X, y, weights=None, dtype=float):
    """The KKT violation of each binary problem, from the public attributes."""
    K = kernel_matrix(X, X, model.kernel, model._gamma, model.coef0, model.degree, dtype)
    weights = np.ones(len(K)) if weights is None else weights
    if hasattr(model, "classes_"):
        return np.array(list(_pair_violations(model, K, y, weights)))
    beta, zero = np.zeros(len(K)), np.zeros(len(K))
    beta[model.support_] = dense(model.dual_coef_)[0]
    if type(model).__name__ == "OneClassSVM":
        assert beta.sum() == pytest.approx(model.nu * weights.sum())
        return np.array([_violation(beta, -K @ beta, zero, weights)])
    assert abs(beta.sum()) <= 1e-9 * np.abs(beta).sum()
    rows = dense(X).astype(dtype)  # through w, the linear kernel's sums lose fewer digits
    sums = rows @ _exact_weights(dense(X), beta).astype(dtype) if model.kernel == "linear" else K @ beta
    v, bound, epsilon = y - sums, model.C * weights, getattr(model, "epsilon", 0)
    sides = [(np.maximum(beta, 0), v - epsilon, zero, bound), (np.minimum(beta, 0), v + epsilon, -bound, zero)]
    if type(model).__name__ == "NuSVR":
        return np.array([max(_violation(*side) for side in sides)])
    return np.array([_violation(*(np.concatenate(parts) for parts in zip(*sides, strict=True)))])


def primal_objective(model, X, y):
    """Of a binary C-SVC or an ε-SVR, and of the best constant."""
    beta, vectors, f = dense(model.dual_coef_)[0], model.support_vectors_, values_of(model, X)
    if model.kernel == "linear":
        norm = np.square(dense(model.coef_)).sum()
    else:
        norm = beta @ kernel_matrix(vectors, vectors, model.kernel, model._gamma, model.coef0, model.degree) @ beta
    if hasattr(model, "classes_"):
        signs = np.where(y == model.classes_[1], 1, -1)
        losses = [np.maximum(0, 1 - signs * values).sum() for values in (f, 1, -1)]
    else:
        guesses = (f, *(y - model.epsilon), *(y + model.epsilon))
        losses = [np.maximum(0, np.abs(y - values) - model.epsilon).sum() for values in guesses]
    return norm / 2 + model.C * losses[0], model.C * min(losses[1:])


def values_of(model, X):
    return model.decision_function(X) if hasattr(model, "decision_function") else model.predict(X)


def small_rounds(device):
    """Parameters under which a few hundred rows take many rounds, so that the emulator covers the round loop."""
    return {"device": device, "max_device_memory": 2 if device == "cuda" else None}


def write_libsvm(path, X, y, first_index=1):
    rows = (
        " ".join(f"{k + first_index}:{value!r}" for k, value in enumerate(row) if value) for row in dense(X).tolist()
    )
    Path(path).write_text("".join(f"{label} {pairs}\n" for label, pairs in zip(y, rows, strict=True)))
