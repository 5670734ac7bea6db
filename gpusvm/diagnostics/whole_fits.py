"""Times one library's fit of one case, and its prediction, from host memory to host memory."""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import joblib
import numpy as np
import scipy.sparse as sp
from numba.core import event
from sklearn import model_selection
from sklearn.metrics import accuracy_score, r2_score

from gpusvm.data.matrix import HostMatrix
from gpusvm.diagnostics.cases import Case
from gpusvm.diagnostics.datasets import Data
from gpusvm.diagnostics.throughput import gemm_gflops, median_seconds, seconds_of
from gpusvm.estimators.catalogue import ESTIMATORS
from gpusvm.estimators.certification import certify
from gpusvm.estimators.search.grid import GridSearchCV
from gpusvm.estimators.unwrapping import chosen
from gpusvm.runtime.arrays import Rows
from gpusvm.runtime.blas import blas_threads
from gpusvm.runtime.machine import thread_count

Figures: TypeAlias = dict[str, Any]
Result = TypeVar("Result")
# A tenth of the rows, within these bounds, costs a hundredth of a fit and loads the code that it needs.
_WARM_UP_ROWS = 300, 25_000
# Seconds. A first run touches fresh memory, and on a card it records events. A run this long is not repeated for that.
_LONG = 5.0


class Library(NamedTuple):
    name: str
    options: dict[str, Any]  # for its estimators
    module: str | None = None  # of a peer

    @property
    def uses_our_cuda(self) -> bool:
        return self.module is None and self.options["device"] == "cuda"


def _cuda_kernels_loaded() -> int:
    launch = sys.modules.get("gpusvm.backends.cuda.launch")
    return 0 if launch is None else launch.raw_kernel.cache_info().misses


def without_compilation(run: Callable[[], Result]) -> Result:
    """Run again if the first run compiled or loaded any code. A fit repeats its steps, so the second needs none."""
    loaded = _cuda_kernels_loaded()
    with event.install_recorder("numba:compiler_lock") as recorder:
        result = run()
    return run() if recorder.buffer or _cuda_kernels_loaded() > loaded else result


def steady_seconds(work: Callable[[], object], budget: float) -> float:
    """The median of the runs that follow a first one and fill the budget."""
    first = without_compilation(lambda: seconds_of(work))
    return first if first >= _LONG else median_seconds(work, budget)


def _first_fit(fit: Callable[[], object], with_events: bool) -> Figures:
    if not with_events:
        return {"fit_seconds": seconds_of(fit)}
    from gpusvm.backends.cuda.timing import kernel_times

    with kernel_times() as kernels:
        seconds = seconds_of(fit)
    return {"fit_seconds": seconds, "kernels": kernels}


def _with_card_share(timing: Figures) -> Figures:
    if "kernels" not in timing:
        return timing
    working = sum(kernel["seconds"] for kernel in timing["kernels"].values())
    return timing | {"card_share": working / timing["fit_seconds"]}


def _estimator(library: Library, case: Case, X: Rows) -> Any:
    """The peers follow scikit-learn, and share gpusvm's defaults for C, epsilon and tol."""
    if library.module is None:
        return ESTIMATORS[case.estimator](**case.parameters, **library.options)
    gamma = 1 / (X.shape[1] * HostMatrix(X).variance(slice(None)))  # ThunderSVM has no gamma="scale"
    kind = getattr(importlib.import_module(library.module), case.estimator)
    return kind(**{"gamma": gamma} | case.parameters, **library.options)


@functools.cache
def _blas_gflops(on_gpu: bool, threads: int) -> float:
    with blas_threads(threads):
        return gemm_gflops(on_gpu)


def _floor(library: Library, X: Rows, n_support: int) -> Figures:
    """One pass of rows × support vectors, with a multiplication and an addition for each stored value."""
    gflops = _blas_gflops(library.uses_our_cuda, thread_count(library.options["n_jobs"]))
    stored = X.nnz if sp.issparse(X) else X.size
    return {"blas_gflops": gflops, "floor_seconds": 2 * stored * n_support / gflops / 1e9}


def measure(library: Library, case: Case, data_file: str, budget: float) -> Iterator[Figures]:
    """Yield the figures as they come, since the time may run out."""
    data: Data = joblib.load(data_file)
    X, y = data.X, data.y
    model = _estimator(library, case, X)
    few = np.random.default_rng(0).permutation(len(y))[: np.clip(len(y) // 10, *_WARM_UP_ROWS)]
    model.fit(X[few], y[few]).predict(X[few])
    if case.searched_C:
        search = GridSearchCV if library.module is None else model_selection.GridSearchCV
        folds = model_selection.StratifiedKFold(10)
        model = search(model, {"C": case.searched_C}, scoring="accuracy", cv=folds, error_score="raise")
    fit = functools.partial(model.fit, X, y)
    timing = without_compilation(lambda: _first_fit(fit, library.uses_our_cuda))
    n_support = len(set(chosen(model).support_.tolist()))  # cuML lists a row once for each class pair that uses it
    yield _with_card_share(timing) | {"support_vectors": n_support}
    if timing["fit_seconds"] < _LONG:
        yield _with_card_share(timing | {"fit_seconds": median_seconds(fit, budget)})
    predicted = []
    seconds = steady_seconds(lambda: predicted.append(model.predict(data.X_test)), budget / 4)
    score = r2_score if case.estimator == "SVR" else accuracy_score
    yield {"predict_seconds": seconds, "score": score(data.y_test, np.ravel(predicted[-1]))}
    if library.module is None:
        proof = certify(model, X, y)
        yield {"certified": bool(proof.converged), "kkt_violation": float(proof.kkt_violation.max())}
        yield _floor(library, X, n_support)
