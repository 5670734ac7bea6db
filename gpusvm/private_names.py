"""Every private name of scikit-learn's, joblib's, Dask's and Python's that gpusvm uses.

`.ci/run` tries them on the oldest scikit-learn too. Imports wait for the call, so that the command line starts quickly.
"""

from __future__ import annotations

import functools
import inspect
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import CellType, FunctionType, SimpleNamespace
from typing import Any, NamedTuple

# A transformer's attributes that belong to one process, and the one that `set_output` sets.
TRANSIENT_ATTRIBUTES = ("_metadata_request", "_stop_words_id")
OUTPUT_SETTING = "_sklearn_output_config"


def rows_at(X: Any, rows: Any) -> Any:
    """Of an array, a sparse matrix, a data frame or a list."""
    from sklearn.utils import _safe_indexing

    return _safe_indexing(X, rows)


def is_search(estimator: Any) -> bool:
    from sklearn.model_selection._search import BaseSearchCV

    return isinstance(estimator, BaseSearchCV)


def are_aligned(frame: Any, column: Any) -> bool:
    """Whether two lazy Dask frames come from one, row for row."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return are_co_aligned(frame.expr, column.expr)


def is_adaptive(cluster: Any) -> bool:
    return getattr(cluster, "_adaptive", None) is not None


def run_as_main(module: str) -> None:
    """As `python -m` does: in `__main__` itself, which stays for threads and exit handlers."""
    from runpy import _run_module_as_main  # type: ignore[attr-defined]

    _run_module_as_main(module, alter_argv=module != "__main__")


def forget_subclasses(kind: Any) -> None:
    """An abstract class remembers what `isinstance` has answered."""
    kind._abc_caches_clear()


def validate_parameters(estimator: Any) -> None:
    estimator._validate_params()


def has_callbacks(estimator: Any) -> bool:
    """Those of `set_callbacks`."""
    return bool(getattr(estimator, "_skl_callbacks", None))


def is_constant_predictor(estimator: Any) -> bool:
    """Whether it is scikit-learn's model of a tag that all rows have, or none."""
    from sklearn.multiclass import _ConstantPredictor

    return isinstance(estimator, _ConstantPredictor)


def input_columns(column_transformer: Any, name: str) -> list[int]:
    return column_transformer._transformer_to_input_indices[name]


def with_sigmoid(classifier: Any, a: float, b: float) -> Any:
    """An entry of `CalibratedClassifierCV.calibrated_classifiers_`, for two classes."""
    from sklearn.calibration import _CalibratedClassifier, _SigmoidCalibration

    sigmoid = _SigmoidCalibration()
    sigmoid.a_ = a
    sigmoid.b_ = b
    return _CalibratedClassifier(classifier, [sigmoid], classes=classifier.classes_)


class LibsvmState(NamedTuple):
    """What one of `sklearn.svm`'s kernel SVMs hands to LIBSVM to predict, in LIBSVM's signs. None is not set yet."""

    form: Any
    is_sparse: Any
    gamma: Any
    n_support: Any
    coef: Any
    intercepts: Any
    prob_a: Any
    prob_b: Any
    n_iter: Any


_STATE = ("_impl", "_sparse", "_gamma", "_n_support", "_dual_coef_", "_intercept_", "_probA", "_probB", "_num_iter")


def libsvm_state(theirs: Any) -> LibsvmState:
    return LibsvmState(*(getattr(theirs, name, None) for name in _STATE))


def set_libsvm_solution(theirs: Any, state: LibsvmState) -> None:
    """All but the first three fields, which a fit knows before it calls LIBSVM."""
    vars(theirs).update(zip(_STATE[3:], state[3:], strict=True))


def set_libsvm_state(theirs: Any, state: LibsvmState) -> None:
    set_libsvm_solution(theirs, state)
    theirs._sparse = state.is_sparse
    theirs._gamma = state.gamma
    theirs._effective_probability = len(state.prob_a) > 0  # from 1.9


def keep_training_rows(theirs: Any, X: Any) -> None:
    """With a callable kernel, its predictions call that on these rows."""
    theirs._BaseLibSVM__Xfit = X


def kernel_matrix(theirs: Any, X: Any) -> Any:
    return theirs._compute_kernel(X)


def calls_into_libraries() -> Iterator[tuple[str, Any, str]]:
    """Yield the purpose, the owner and the name of each function that the patch stands in for."""
    from joblib.parallel import BatchedCalls
    from sklearn.svm import _base, _classes

    for layout, purpose in itertools.product(("dense", "sparse"), ("fit", "predict", "decision_function")):
        yield purpose, _base.BaseLibSVM, f"_{layout}_{purpose}"
    yield "linear fit", _classes, "_fit_liblinear"
    yield "send", BatchedCalls, "__reduce__"


def rebound(function: Any, **names: Any) -> Any:
    """The same code under the same decorators, with other objects for these global names. The original is untouched.

    A name that the function no longer uses has no effect.
    """
    if not isinstance(function, FunctionType):
        return function
    cells = function.__closure__
    if inner := getattr(function, "__wrapped__", None):
        cells = cells and tuple(CellType(rebound(inner, **names)) if c.cell_contents is inner else c for c in cells)
        names = {}
    twin = FunctionType(function.__code__, function.__globals__ | names, None, function.__defaults__, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


@dataclass
class Job:
    """A call that a search or a cross-validation function hands to `Parallel`. It fits, and then scores or predicts."""

    function: Callable[..., Any]
    arguments: dict[str, Any]

    @classmethod
    def of(cls, delayed: tuple[Any, ...]) -> Job:
        function, positional, named = delayed
        function = inspect.unwrap(function)
        return cls(function, dict(zip(_parameter_names(function), positional, strict=False)) | named)

    estimator = property(lambda job: job.arguments["estimator"])
    X = property(lambda job: job.arguments["X"])
    y = property(lambda job: job.arguments["y"])
    candidate = property(lambda job: job.arguments.get("parameters"))
    scorer = property(lambda job: job.arguments.get("scorer"))
    fit_params = property(lambda job: job.arguments["fit_params"] or {})
    split = property(lambda job: (job.arguments["train"], job.arguments["test"]))
    scores_training_rows = property(lambda job: job.arguments.get("return_train_score", False))
    has_callbacks = property(lambda job: has_callbacks(job.arguments.get("caller")))

    @property
    def needs_only_predictions(self) -> bool:
        """scikit-learn's own scorers do. Another may look at the estimator, or at the rows."""
        scorers = [] if self.scorer is None else getattr(self.scorer, "_scorers", {"": self.scorer}).values()
        are_own = all(type(each).__module__.startswith("sklearn.metrics.") for each in scorers)
        return are_own and not self.arguments.get("return_estimator")

    def splits(self) -> list[Any]:
        """Those of a permutation, whose job runs through all its folds."""
        return list(self.arguments["cv"].split(self.X, self.y, **self.arguments["split_params"]))

    def changed(self, **arguments: Any) -> Job:
        """The job with other arguments, and without the callbacks' context, which links it to all the others."""
        kept = {name: value for name, value in self.arguments.items() if name not in ("caller", "callback_ctx")}
        return Job(self.function, kept | arguments)

    def run(self, head_start: float = 0.0, say: Callable[[str], None] = print) -> Any:
        """The fit's time begins `head_start` seconds ago. `say` gets the lines of `verbose`."""
        readings = itertools.chain([time.time() - head_start], iter(time.time, None))
        clock = SimpleNamespace(**vars(time) | {"time": readings.__next__})
        return rebound(self.function, time=clock, print=say)(**self.arguments)


@functools.cache
def _parameter_names(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)
