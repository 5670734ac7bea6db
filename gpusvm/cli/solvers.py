"""`--solver linear`, `low-rank` and `online`."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import fields, replace

import numpy as np
import scipy.sparse as sp

from gpusvm.cli.console import note
from gpusvm.cli.job import Job, class_labels, job_of, weights_of
from gpusvm.data import inputs
from gpusvm.data.matrix import HostMatrix, Matrix
from gpusvm.files.atomic import atomic_write
from gpusvm.files.data_file import format_of
from gpusvm.files.dataset import Dataset
from gpusvm.files.libsvm_data import TextRows, row_chunks
from gpusvm.files.model_file import Stored
from gpusvm.files.shuffling import Chunk, are_sorted_by_class, shuffled
from gpusvm.files.streams import is_regular, opened, whole_lines
from gpusvm.linear.batch import train_linear
from gpusvm.linear.low_rank import train_low_rank
from gpusvm.linear.online import train_online
from gpusvm.linear.problem import LinearSettings
from gpusvm.model.formulations import C_SVC, EPSILON_SVR
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.sparse import with_width
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.train import Fit


def linear_settings(flags: Namespace, settings: Settings) -> LinearSettings:
    solver = flags.solver
    if settings.formulation not in ((C_SVC,) if solver == "online" else (C_SVC, EPSILON_SVR)):
        raise ValueError(f"--solver {solver} takes -s 0" + " or -s 3" * (solver != "online"))
    if settings.probability or settings.checkpoint or flags.scheduler or settings.kernel_kind.is_given:
        raise ValueError("-b 1, -t 4, --checkpoint and --scheduler need --solver exact")
    if solver == "linear" and flags.kernel:
        raise ValueError("--solver linear has no kernel function: drop -t, or use --solver low-rank")
    if flags.passes < 1:
        raise ValueError("--passes must be at least 1")
    chosen = {
        "kernel": "linear" if flags.kernel is None and solver != "low-rank" else settings.kernel,
        "tol": flags.tolerance or 1e-4,
        "squared": flags.loss == "squared",
        "n_components": flags.components,
    }
    return LinearSettings(**{field.name: getattr(settings, field.name) for field in fields(Settings)} | chosen)


def fit_in_memory(flags: Namespace, data: Matrix, examples: Examples, settings: LinearSettings) -> Fit:
    """`examples.weights` hold the class weights, and 0 for rows that are held out."""
    if flags.solver == "online":
        alpha = 1 / (settings.C * np.count_nonzero(examples.weights))
        chunk = data, examples
        return train_online(chunk, lambda: [chunk], flags.passes, alpha, settings, shuffle=True, whole=chunk)
    class_weights = None if examples.labels is None else np.ones(len(examples.labels))
    return (train_linear if flags.solver == "linear" else train_low_rank)(data, examples, class_weights, settings)


def sorted_by_label(job: Job) -> Job:
    """These solvers have no LIBSVM order of classes to keep."""
    if job.examples.labels is None:
        return job
    labels, codes = np.unique(job.examples.labels[job.examples.y], return_inverse=True)
    return job._replace(examples=replace(job.examples, y=codes, labels=labels))


def fit_file(flags: Namespace, settings: LinearSettings) -> tuple[Fit, Dataset, Stored]:
    """The fit, how its data was read, and what tells `gpusvm.load` which estimator it is."""
    with ExitStack() as stack:
        if flags.solver == "online" and not is_regular(flags.data):  # it is read more than once
            path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "standard-input")
            with ExitStack() as files:
                piped = sys.stdin.buffer if flags.data == "-" else files.enter_context(open(flags.data, "rb"))
                shutil.copyfileobj(piped, files.enter_context(atomic_write(path)))
            flags = Namespace(**vars(flags) | {"data": path})
        if flags.solver == "online" and _can_stream(flags):
            fit, dataset, n = _Stream(flags).fit(settings, stack)
        else:
            job = sorted_by_label(job_of(flags, settings))
            assert isinstance(job.settings, LinearSettings)
            fit = fit_in_memory(flags, job.data, job.examples, job.settings)
            dataset = job.dataset
            n = job.data.shape[0]
    kind = "SVR" if fit.model.labels is None else "SVC"
    loss = "squared_" * settings.squared + ("hinge" if kind == "SVC" else "epsilon_insensitive")
    parameters = {
        "C": settings.C,
        "epsilon": settings.epsilon,
        "loss": loss,
        "alpha": 1 / (settings.C * n),
        "n_components": settings.n_components,
    }
    return (
        fit,
        dataset,
        Stored(
            fit.model, {"linear": "Linear", "low-rank": "LowRank", "online": "Online"}[flags.solver] + kind, parameters
        ),
    )


def _can_stream(flags: Namespace) -> bool:
    with opened(flags.data) as source:
        streams = not flags.scale and (
            flags.format == "libsvm" or (flags.format is None and format_of(source.head) == "libsvm")
        )
    if not streams:
        note(flags, "only LIBSVM text without --scale is streamed; this file is read whole")
    return streams


class _Stream:
    """A first pass finds the classes, the width and a uniform sample for the landmarks."""

    def __init__(self, flags: Namespace) -> None:
        self._flags = flags

    def _chunks(self) -> Iterator[tuple[TextRows, Array]]:
        with opened(self._flags.data) as source:
            for rows in row_chunks(whole_lines(source), source.name, multi_label=True):
                y = rows.single_labels(source.name, "multi-label files need --solver exact")
                yield rows, class_labels(Dataset(source.name, rows.features, y, rows.lines))

    def fit(self, settings: LinearSettings, stack: ExitStack) -> tuple[Fit, Dataset, int]:
        random = np.random.default_rng(settings.seed)
        sample = sp.csr_matrix((0, 1))
        keys = np.zeros(0)
        labels = np.zeros(0, np.int64)
        first_index = 1
        n = 0
        mixes = []
        for rows, y in self._chunks():
            labels = np.union1d(labels, y)
            n = n + len(y)
            first_index = 0 if rows.uses_index_zero else first_index
            inputs.require_class_count(max(2, len(labels)))
            mixes.append(np.unique(y, return_counts=True))
            width = max(sample.shape[1], rows.features.shape[1])
            keys = np.append(keys, random.random(len(y)))
            kept = keys.argsort()[: settings.n_components]
            sample = sp.vstack((with_width(sample, width), with_width(rows.features, width)), format="csr")[kept]
            keys = keys[kept]
        inputs.require_class_count(len(labels))
        width = max(1, sample.shape[1] - first_index)
        by_class = weights_of([labels], self._flags.weight)[0]

        def in_order() -> Iterator[Chunk]:
            return ((with_width(rows.features, width, -first_index), y) for rows, y in self._chunks())

        source: Callable[[], Iterator[Chunk]] = in_order
        if are_sorted_by_class(mixes, labels):  # online steps would learn little but the last class
            note(self._flags, "the rows are ordered by class, so they are shuffled through a temporary file")
            source = stack.enter_context(shuffled(in_order(), random))

        def chunks() -> Iterator[tuple[Matrix, Examples]]:
            for X, y in source():
                codes = labels.searchsorted(y)
                yield HostMatrix(X), Examples(codes, by_class[codes], labels)

        if settings.gamma == "auto":
            settings = replace(settings, gamma=1 / max(1, width - 1 + first_index))
        start = HostMatrix(with_width(sample, width, -first_index)), Examples(keys, np.ones(len(keys)), labels)
        fit = train_online(start, chunks, self._flags.passes, 1 / (settings.C * n), settings, shuffle=True)
        return fit, Dataset(self._flags.data, sample, None, keys, first_index=first_index), n
