"""One exact SVM, from checked data to a model."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from gpusvm.backends import select
from gpusvm.backends.interface import Backend, Gram, Workspace
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.files.checkpoint import Checkpoint
from gpusvm.model import Model
from gpusvm.runtime import machine
from gpusvm.runtime.threads import team_of
from gpusvm.solver.methods.factor import is_indefinite
from gpusvm.solver.monitor import Monitor
from gpusvm.training import diagnosis
from gpusvm.training.calibration import calibrated
from gpusvm.training.centring import on_callers_data, origin_of
from gpusvm.training.dual import solve_dual
from gpusvm.training.layout import table_shape
from gpusvm.training.monitoring import monitoring
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.solution import Dual, Start


class Fit(NamedTuple):
    model: Model
    warning: str | None  # why it did not converge


@contextmanager
def workspace_for(data: Matrix, settings: Settings, backend: Backend | None = None) -> Iterator[Workspace]:
    if backend is None:
        # A precomputed matrix is read where it lies: sending it to a GPU would cost as much as using it.
        backend = select(
            "cpu" if settings.kernel == "precomputed" else settings.device, settings.max_device_memory, data
        )
    origin = origin_of(data) if settings.kernel == "linear" else None
    with (
        team_of(settings.n_jobs),
        nullcontext(data) if origin is None else data.centred(origin) as solved,
        closing(backend.open(solved, machine.cache_bytes(settings.cache_size))) as workspace,
    ):
        yield workspace


def train(
    data: Matrix,
    examples: Examples,
    settings: Settings,
    start: Start | None = None,
    backend: Backend | None = None,
) -> Fit:
    with workspace_for(data, settings, backend) as workspace, monitoring(settings) as monitor:
        kernel = settings.kernel_function(data)
        diagnosis.require_solvable(data, kernel, examples, settings)
        checkpoint = _checkpoint_for(data, kernel, examples, settings)
        with closing(workspace.gram(kernel, None if examples.labels is None else examples.y)) as gram:
            if checkpoint is None:
                dual = solve_dual(gram, examples, settings, monitor, start)
            else:
                dual = _solve_with_checkpoint(gram, examples, settings, monitor, start, checkpoint)
            fit = finish_fit(gram, dual, settings, monitor)
    if checkpoint is not None and fit.warning is None:
        checkpoint.remove()
    return fit


def finish_fit(gram: Gram, dual: Dual, settings: Settings, monitor: Monitor) -> Fit:
    diagnosis.require_usable(gram, dual, settings)
    model = _model_of(gram, dual, settings)
    warning = diagnosis.convergence_warning(
        gram.data, dual.examples, settings, dual.outcomes, dual.certificate.kkt_violation
    )
    if settings.probability:
        model = calibrated(model, gram, dual, settings, monitor)
        if monitor.stop is not None:
            warning = warning or "The folds behind the probabilities were terminated early, so those are rough"
    return Fit(model, warning)


def _checkpoint_for(data: Matrix, kernel: KernelFunction, examples: Examples, settings: Settings) -> Checkpoint | None:
    """It knows only what defines the optimum: a fit may go on with another tolerance, limit or device."""
    if settings.checkpoint is None:
        return None
    identity = {
        "data": f"{data.shape} {data.checksum():016x}",
        "labels": hashlib.sha256(examples.y.astype("<f8").tobytes()).hexdigest(),
        "weights": hashlib.sha256(examples.weights.astype("<f8").tobytes()).hexdigest(),
        "form": settings.form,
        **{name: float(getattr(settings, name)) for name in ("C", "nu", "epsilon")},
        **{"kernel" if name == "name" else name: value for name, value in asdict(kernel).items()},
    }
    return Checkpoint(settings.checkpoint, identity, table_shape(settings.form, examples))


def _solve_with_checkpoint(
    gram: Gram, examples: Examples, settings: Settings, monitor: Monitor, start: Start | None, checkpoint: Checkpoint
) -> Dual:
    stored = checkpoint.load()
    monitor.listeners.append(lambda progress: checkpoint.save_if_due(progress.seconds))
    try:
        return solve_dual(
            gram, examples, settings, monitor, start if stored is None else Start(stored), watch=checkpoint.watch
        )
    finally:
        monitor.listeners.pop()
        checkpoint.save()


def _model_of(gram: Gram, dual: Dual, settings: Settings) -> Model:
    support, n_support, coef = dual.expansion()
    if is_indefinite(gram, support):
        dual.certificate.duality_gap[:] = np.nan
    precomputed = gram.kernel.name == "precomputed"
    vectors = np.zeros((len(support), 0)) if precomputed else gram.data.take(support).astype(np.float64, copy=False)
    model = Model(
        settings.form, gram.kernel, vectors, coef, dual.intercepts, n_support, support, gram.data.shape[1],
        labels=dual.examples.labels, certificate=dual.certificate,
        precision=settings.precision, tol=float(settings.for_weights(dual.examples.weights).tol),
    )  # fmt: skip
    if gram.kernel.name != "linear":
        return model
    recovered = {p: (columns, w / dual.divisors[p]) for p, (columns, w) in dual.recovered.items()}
    return on_callers_data(model, gram.data, recovered, dual.total)
