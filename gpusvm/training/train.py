"""One exact SVM, from checked data to a model."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from gpusvm.backends import select
from gpusvm.backends.inputs import laid_out_for
from gpusvm.backends.interface import Backend, Gram, Workspace
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.files.checkpoint import Checkpoint
from gpusvm.model import Model
from gpusvm.runtime import machine
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.outcome import Outcome
from gpusvm.runtime.threads import team_of
from gpusvm.solver.monitor import Monitor
from gpusvm.training import diagnosis
from gpusvm.training.calibration import calibrated
from gpusvm.training.centring import on_callers_data, origin_of
from gpusvm.training.dual import Task, solve_dual
from gpusvm.training.layout import table_shape
from gpusvm.training.monitoring import monitoring
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.solution import Dual, Start
from gpusvm.training.targets import as_problems
from gpusvm.training.verification import verify

_MOST_RESUMPTIONS = 2  # the first goes without shortcuts, and the second shows that the rounding is to blame
_TIGHTENING = 4  # of tol, at each


class Fit(NamedTuple):
    model: Model
    warning: str | None  # why it did not converge


@contextmanager
def workspace_for(
    data: Matrix, settings: Settings, backend: Backend | None = None, centres: bool = True
) -> Iterator[Workspace]:
    if backend is None:
        # A precomputed matrix is read where it lies: sending it to a GPU would cost as much as using it.
        backend = select("cpu" if settings.kernel_kind.is_given else settings.device, settings.max_device_memory, data)
    data = laid_out_for(backend, data, settings.kernel_kind)
    origin = origin_of(data) if centres and settings.kernel_kind.has_features else None
    cache_bytes = None if settings.cache_size is None else machine.cache_bytes(settings.cache_size)
    with (
        team_of(settings.n_jobs),
        nullcontext(data) if origin is None else data.centred(origin) as solved,
        closing(backend.open(solved, cache_bytes)) as workspace,
    ):
        yield workspace


def train(
    data: Matrix,
    examples: Examples,
    settings: Settings,
    start: Start | None = None,
    backend: Backend | None = None,
) -> Fit:
    diagnosis.require_room(*table_shape(settings.form, examples))
    with workspace_for(data, settings, backend) as workspace, monitoring(settings) as monitor:
        kernel = settings.kernel_function(data)
        examples = as_problems(examples)
        diagnosis.require_solvable(data, kernel, examples, settings)
        checkpoint = _checkpoint_for(data, kernel, examples, settings)
        with closing(workspace.gram(kernel, None if examples.labels is None else examples.y)) as gram:
            task = Task(examples, settings, start)
            if checkpoint is None:
                dual = solve_dual(gram, task, monitor)
            else:
                dual = _solve_with_checkpoint(gram, task, monitor, checkpoint)
            fit, _ = finish_fit(gram, dual, settings, monitor)
    if checkpoint is not None and fit.warning is None:
        checkpoint.remove()
    return fit


def finish_fit(
    gram: Gram, dual: Dual, settings: Settings, monitor: Monitor, members: Array | None = None
) -> tuple[Fit, Dual]:
    """Build the model and check it. Where the solver was content and the check is not, the fit goes on.

    A problem that the check keeps refuting is at last handed over as any stopped one is, so that it beats a constant.
    """
    for resumptions in itertools.count():
        diagnosis.require_usable(gram, dual, settings)
        model = _model_of(gram, dual, settings)
        certificate = verify(gram, model, dual.examples, settings, dual)
        refuted = (dual.outcomes == Outcome.CONVERGED) & ~certificate.converged
        if not refuted.any() or resumptions > _MOST_RESUMPTIONS or monitor.stop is not None:
            break
        has_steps_left = settings.options.steps_left(int(dual.steps[refuted].max()), 1) > 0
        given_up = None if has_steps_left and resumptions < _MOST_RESUMPTIONS else refuted
        finer = replace(settings, tol=settings.tol / _TIGHTENING ** min(resumptions + 1, _MOST_RESUMPTIONS))
        dual = _resumed(gram, dual, finer, monitor, members, given_up)
    model = replace(model, certificate=certificate)
    others = replace(certificate, status=np.where(dual.is_marginless, 0, certificate.status))
    warning = diagnosis.convergence_warning(gram.data, dual.examples, settings, others)
    if dual.is_marginless.any():
        lost = f"{diagnosis.lack_of_margin(dual, settings)}. That pair has the status 'rounding'"
        warning = lost if warning is None else f"{lost}. {warning}"
    if settings.probability:
        model = calibrated(model, gram, dual, settings, monitor)
        if monitor.stop is not None:
            warning = warning or "The folds behind the probabilities were terminated early, so those are rough"
    return Fit(model, warning), dual


def _resumed(
    gram: Gram, dual: Dual, settings: Settings, monitor: Monitor, members: Array | None, given_up: Array | None
) -> Dual:
    """Solve again from the same β with a fresh gradient, in float64 if that is allowed, and with no rows merged."""
    precision = "float64" if settings.precision == "auto" else settings.precision
    max_iter = max(0, settings.max_iter - int(dual.steps.max())) if settings.max_iter >= 0 else -1
    task = Task(dual.examples, replace(settings, precision=precision, max_iter=max_iter), Start(dual.beta), given_up)
    resumed = solve_dual(gram, task, monitor, members, merges=False)
    resumed.steps[:] += dual.steps
    return resumed


def _checkpoint_for(data: Matrix, kernel: KernelFunction, examples: Examples, settings: Settings) -> Checkpoint | None:
    """A checkpoint records only what defines the optimum, so the tolerance, the limits and the device may change."""
    if settings.checkpoint is None:
        return None
    identity = {
        "data": f"{data.shape} {data.checksum():016x}",
        "labels": hashlib.sha256(examples.y.astype("<f8").tobytes()).hexdigest(),
        "weights": hashlib.sha256(examples.weights.astype("<f8").tobytes()).hexdigest(),
        "form": settings.form,
        **{
            name: np.asarray(getattr(settings, name), float).tolist()
            for name in ("C", "nu", "epsilon", *settings.formulation.parameters)
        },
        **{"kernel" if name == "name" else name: value for name, value in asdict(kernel).items()},
    }
    return Checkpoint(settings.checkpoint, identity, table_shape(settings.form, examples))


def _solve_with_checkpoint(gram: Gram, task: Task, monitor: Monitor, checkpoint: Checkpoint) -> Dual:
    stored = checkpoint.load()
    monitor.listeners.append(lambda progress: checkpoint.save_if_due(progress.seconds))
    try:
        resumed = task if stored is None else task._replace(start=Start(stored))
        return solve_dual(gram, resumed, monitor, watch=checkpoint.watch)
    finally:
        monitor.listeners.pop()
        checkpoint.save()


def _model_of(gram: Gram, dual: Dual, settings: Settings) -> Model:
    support, n_support, coef = dual.expansion()
    precomputed = gram.kernel.kind.is_given
    vectors = np.zeros((len(support), 0)) if precomputed else gram.data.take(support)
    if gram.kernel.kind.has_features or not isinstance(vectors, np.ndarray):  # dense rows are large, and only read
        vectors = vectors.astype(np.float64, copy=False)
    model = Model(
        settings.form, gram.kernel, vectors, coef, dual.intercepts, n_support, support, gram.data.shape[1],
        labels=dual.examples.labels, targets=dual.examples.targets, precision=settings.precision,
        tol=float(settings.for_weights(dual.examples.weights).tol),
    )  # fmt: skip
    if not gram.kernel.kind.has_features:
        return model
    recovered = {p: (columns, w / dual.divisors[p]) for p, (columns, w) in dual.recovered.items()}
    return on_callers_data(model, gram.data, recovered, dual.total)
