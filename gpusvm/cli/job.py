"""From a command's flags to the library's own objects."""

from __future__ import annotations

import math
import os
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpusvm.backends import inputs
from gpusvm.cli.console import note, require_extra, warn
from gpusvm.data.inputs import require_class_count
from gpusvm.data.kernel_function import KERNELS, RBF
from gpusvm.data.matrix import Matrix
from gpusvm.files.atomic import reason
from gpusvm.files.dataset import Dataset, Request, feature_namer, is_absent, with_origin
from gpusvm.files.libsvm_model import libsvm_obstacle, write_libsvm_model
from gpusvm.files.model_file import Stored, read_model, write_model
from gpusvm.files.prediction_data import rows_for
from gpusvm.files.tables.hints import Hints
from gpusvm.files.training_data import training_set
from gpusvm.model import Model
from gpusvm.model.fitted import Target
from gpusvm.model.formulations import FORMULATIONS
from gpusvm.model.targets import TAG, joined
from gpusvm.runtime.arrays import Array
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.targets import MISSING, are_fitted_apart, each_target, of_classes, of_numbers
from gpusvm.training.train import Fit, train


class Job(NamedTuple):
    dataset: Dataset
    data: Matrix
    examples: Examples
    settings: Settings


def request_of(flags: Namespace) -> Request:
    header, row_names = (None if word is None else word == "yes" for word in (flags.header, flags.row_names))
    if (flags.skip_rows or 0) < 0:
        raise ValueError("--skip-rows must not be negative")
    given = vars(flags)
    hints = Hints(
        *(header, flags.delimiter, flags.decimal, flags.encoding, flags.sheet, row_names, flags.skip_rows),
        *(given.get("text", ()), given.get("number", ())),
    )
    labels = list(dict.fromkeys(filter(None, flags.label)))
    of_training = given.get("ignore", ()), given.get("scale", False), bool(given.get("folds"))
    return Request(flags.data, flags.format, hints, labels, flags.missing, *of_training)


def stem_of(data: str) -> str:
    """What the names of default output files begin with."""
    return "stdin" if data == "-" else os.path.basename(os.path.abspath(data))


def settings_of(flags: Namespace) -> Settings:
    if flags.seed < 0:
        raise ValueError("--seed must not be negative")
    formulation = list(FORMULATIONS.values())[flags.svm_type]
    kernel = RBF if flags.kernel is None else list(KERNELS.values())[flags.kernel]
    used = {*kernel.parameters, *formulation.parameters}  # as in LIBSVM, the others may be anything
    if flags.quantile is not None and "quantile" not in used:
        raise ValueError("--quantile needs -s quantile-svr")
    given = vars(flags) | {"gamma": flags.gamma or "auto", "C": flags.cost, "quantile": flags.quantile or 0.5}
    chosen: dict[str, Any] = {"gamma": "auto"} | {name: given[name] for name in used if name in given}
    return Settings(
        form=formulation.name,
        kernel=kernel.name,
        **chosen,
        tol=1e-3 if flags.tolerance is None else flags.tolerance,
        precision=flags.precision or "auto",
        n_jobs=flags.threads,
        verbose=not flags.quiet,
        checkpoint=getattr(flags, "checkpoint", None),
        **{name: getattr(flags, name) for name in _SAME_NAME},
    )


_SAME_NAME = (
    "shrinking",
    "probability",
    "seed",
    "cache_size",
    "max_iter",
    "max_time",
    "device",
    "max_device_memory",
)


def job_of(flags: Namespace, settings: Settings) -> Job:
    precomputed = settings.kernel_kind.is_given
    formulation = settings.formulation
    dataset = training_set(request_of(flags), precomputed, not formulation.is_unsupervised, formulation.regresses)
    for text in dataset.notes:
        note(flags, text)
    data = (inputs.as_kernel_matrix if precomputed else inputs.as_matrix)(dataset.X)
    if settings.gamma == "auto":  # LIBSVM counts features by the largest index
        settings = replace(settings, gamma=1 / max(1, data.shape[1] - 1 + dataset.first_index))
    examples = examples_of(dataset, settings, flags.weight)
    if examples.targets and getattr(flags, "solver", "exact") != "exact":
        raise ValueError(f"{dataset.name} has several targets, which need --solver exact")
    namer = feature_namer(dataset.preprocessing, dataset.first_index)
    return Job(dataset, data, replace(examples, feature_name=namer), settings)


def examples_of(dataset: Dataset, settings: Settings, class_weights: list[list[str]]) -> Examples:
    formulation = settings.formulation
    n = dataset.X.shape[0]
    if dataset.targets and formulation.classifies:
        return _of_class_columns(dataset, class_weights)
    if dataset.targets and formulation.regresses:
        if np.ndim(settings.quantile):
            raise ValueError("several --label columns take one quantile: train a model for each column")
        return of_numbers(np.array(list(dataset.targets.values())), np.ones(n), list(dataset.targets))
    y = np.ones(n) if dataset.y is None or formulation.is_unsupervised else dataset.y
    if not formulation.classifies:
        if y.dtype.kind == "U":
            raise ValueError(f"{dataset.name}: regression needs numeric targets, not {str(y[0])!r}")
        if np.ndim(settings.quantile):
            names = [str(quantile) for quantile in settings.quantile]
            return of_numbers(np.tile(y, (len(names), 1)), np.ones(n), names)
        return Examples(y.astype(np.float64), np.ones(n))
    labels, codes = _in_libsvm_order(class_labels(dataset))
    return Examples(codes, weights_of([labels], class_weights)[0][codes], labels)


def _of_class_columns(dataset: Dataset, class_weights: list[list[str]]) -> Examples:
    codes = np.full((len(dataset.targets), dataset.X.shape[0]), MISSING)
    classes = []
    for own, (name, y) in zip(codes, dataset.targets.items(), strict=True):
        if dataset.has_tags:
            own[:] = y
            classes.append(np.array(TAG))
            if y.all():
                warn(f"every row has the tag {name}, so it is always predicted")
            continue
        measured = ~is_absent(y)
        column = Dataset(f"{dataset.name}, column {name!r}", None, y[measured], dataset.lines[measured])
        labels, own[measured] = np.unique(class_labels(column), return_inverse=True)
        if len(labels) < 2:
            raise ValueError(f"{column.name} needs at least two classes, and has {len(labels)}")
        require_class_count(len(labels))
        classes.append(labels)
    targets = [Target(name, tuple(labels.tolist())) for name, labels in zip(dataset.targets, classes, strict=True)]
    factors = weights_of(classes, class_weights)
    return of_classes(codes, np.ones(codes.shape[1]), targets, lambda target, _: factors[target])


def class_labels(dataset: Dataset) -> Array:
    y = dataset.y
    assert y is not None
    if y.dtype.kind != "f":
        return y
    column = ((dataset.preprocessing or {}).get("table") or {}).get("label")
    hint = f", and for a label other than column {column!r} use --label" if column else ""
    for row in np.flatnonzero((y % 1 != 0) | (np.abs(y) > 2**53))[:1]:
        raise ValueError(
            f"{dataset.name}, line {dataset.lines[row]}: "
            f"the label {y[row]:g} is not a whole number: for regression use -s 3{hint}"
        )
    return y.astype(np.int64)


def _in_libsvm_order(y: Array) -> tuple[Array, Array]:
    """Order the labels by first appearance, except that +1 goes before −1."""
    labels, firsts, codes = np.unique(y, return_index=True, return_inverse=True)
    require_class_count(len(labels))
    order = np.array([1, 0]) if labels.tolist() == [-1, 1] else firsts.argsort()
    return labels[order], order.argsort()[codes]


def weights_of(classes: list[Array], given: list[list[str]]) -> list[Array]:
    """For each target's labels, their weights."""
    weights = [np.ones(len(labels)) for labels in classes]
    for label, text in given:
        weight = _float_or_nan(text)
        if not 0 <= weight < math.inf:
            raise ValueError(
                f"the weight of class {label.strip()} must be a number that is not negative, not {text.strip()!r}"
            )
        found = [labels == (label.strip() if labels.dtype.kind == "U" else _float_or_nan(label)) for labels in classes]
        if not any(map(np.any, found)):
            warn(f"class label {label.strip()} specified in weight is not found")
        for own, is_named in zip(weights, found, strict=True):
            own[is_named] *= weight
    return weights


def _float_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


@contextmanager
def cluster_client(flags: Namespace, settings: Settings) -> Iterator[Any]:
    """Yield a client of the cluster that --scheduler names, or None without that flag."""
    if flags.scheduler is None:
        yield None
        return
    require_extra("distributed", "distributed")
    from gpusvm.cluster.connection import client_for
    from gpusvm.cluster.shard import Placement

    with client_for(flags.scheduler, Placement.of(settings)) as client:
        yield client


def fit_exact(job: Job, client: Any) -> Fit:
    if are_fitted_apart(targets := job.examples.targets, job.settings):
        settings = replace(job.settings, max_time=job.settings.max_time and job.settings.max_time / len(targets))
        fits = [fit_exact(job._replace(examples=each, settings=settings), client) for each in each_target(job.examples)]
        model = joined([fit.model for fit in fits], [target.name for target in targets])
        return Fit(model, next((fit.warning for fit in fits if fit.warning), None))
    if client is None:
        return train(job.data, job.examples, job.settings)
    from gpusvm.cluster.backend import ClusterBackend
    from gpusvm.cluster.connection import sharded
    from gpusvm.cluster.shard import Placement

    with sharded(client, job.dataset.X, Placement.of(job.settings)) as data:
        return train(data, job.examples, job.settings, backend=ClusterBackend())


def stored_exact(model: Model, settings: Settings) -> Stored:
    names = dict.fromkeys(["C", "nu", "epsilon", *settings.formulation.parameters, "tol", "precision"])
    # Without the name, `gpusvm.load` would take the quantiles for columns of y.
    estimator = settings.formulation.estimator if np.ndim(settings.quantile) else None
    return Stored(model, estimator, {name: getattr(settings, name) for name in names})


def save_model(path: str, stored: Stored, dataset: Dataset, wanted_format: str | None) -> str:
    """An exact model goes into LIBSVM's format unless that cannot hold it. Returns the format.

    If the path fails, the model goes to the folder for temporary files, and the error says so.
    """
    try:
        return _write_model(path, stored, dataset, wanted_format)
    except BrokenPipeError:
        raise
    except OSError as error:
        spare = os.path.join(tempfile.gettempdir(), f"gpusvm-{os.urandom(4).hex()}.model")
        try:
            _write_model(spare, stored, dataset, wanted_format)
        except OSError:
            raise error from None
        raise OSError(f"{reason(error)}; the model is in {spare} instead") from None


def _write_model(path: str, stored: Stored, dataset: Dataset, wanted_format: str | None) -> str:
    model = with_origin(stored.model, dataset)
    obstacle = libsvm_obstacle(model)
    if obstacle is None and (wanted_format == "libsvm" or (wanted_format is None and not model.one_vs_rest)):
        write_libsvm_model(path, model)
        return "libsvm"
    if wanted_format == "libsvm":  # the fit is done, and must not be lost
        warn(f"LIBSVM's format cannot hold this model, as {obstacle}: writing gpusvm's own")
    write_model(path, replace(stored, model=model))
    return "gpusvm"


def model_and_rows(flags: Namespace) -> tuple[Stored, Dataset]:
    Settings(n_jobs=flags.threads, max_device_memory=flags.max_device_memory)  # checks them
    stored = read_model(flags.model)
    fitted = [step.get("fitted", {}) for step in (stored.model.preprocessing or {}).get("steps", ())] + [stored.fitted]
    names = next((attributes["feature_names_in_"] for attributes in fitted if "feature_names_in_" in attributes), ())
    targets = () if isinstance(stored.parameters.get("quantile"), list) else stored.model.targets
    dataset, model = rows_for(stored.model, request_of(flags), names, targets)
    for text in dataset.notes:
        note(flags, text)
    return replace(stored, model=replace(model, precision=flags.precision or model.precision)), dataset
