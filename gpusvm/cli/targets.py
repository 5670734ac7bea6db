"""Predictions and their figures for a model of many targets: tags, several label columns, or several quantiles."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np

from gpusvm.backends.inputs import as_matrix
from gpusvm.cli.console import warn
from gpusvm.cli.job import Job, fit_exact
from gpusvm.cli.results import Report, target_report
from gpusvm.files.dataset import Dataset, is_absent
from gpusvm.files.prediction_data import are_tags
from gpusvm.files.predictions import write_columns, write_tags
from gpusvm.model import Model, targets
from gpusvm.model.predictor import Predictor
from gpusvm.runtime.arrays import Array


def predict(predictor: Predictor, dataset: Dataset, quantile: Any, flags: Namespace) -> Report:
    model = predictor.model
    decisions = np.zeros((0, len(model.intercepts)))
    if dataset.X.shape[0]:  # every row may have been dropped
        decisions = predictor.map(as_matrix(dataset.X), np.asarray, flags.threads)
    predicted, shares = _columns(model, decisions, flags.probability)
    if dataset.has_tags:
        write_tags(flags.output, predicted, np.column_stack(list(shares.values())[1::2]) if shares else None)
    else:
        write_columns(flags.output, predicted | shares, dataset.kept)
    lines, figures = _report(model, predicted, dataset, quantile)
    if flags.probability and model.formulation.regresses and model.prob_a is not None:
        scales = zip(predicted, model.prob_a, strict=True)
        lines = [f"{name}: Laplace distribution of the error, sigma={scale:g}" for name, scale in scales] + lines
    return lines, {"rows": len(decisions)} | figures


def cross_validate(job: Job, flags: Namespace, client: Any) -> Report:
    """Each fold is one fit of all targets."""
    from gpusvm.cli.validation import folds_of, job_on  # `predict` starts faster without the searches
    from gpusvm.training.folds import without

    folds = folds_of(job, flags)
    parts = []
    for number, fold in enumerate(folds, 1):
        examples = without(job.examples, fold.test)
        for name, y in job.dataset.targets.items():
            if is_absent(y[fold.train]).all():
                raise ValueError(f"fold {number}: target {name} has no measured row left to train on")
        own = job_on(job, fold)
        model, warning = fit_exact(own._replace(examples=examples), client)
        if warning is not None:
            warn(f"fold {number}: {warning}")
        predictor = Predictor(model, flags.device, flags.max_device_memory)
        decisions = predictor.map(as_matrix(own.dataset.X[fold.test]), np.asarray, flags.threads)
        parts.append(_columns(model, decisions, flags.probability)[0])
    order = np.concatenate([fold.test for fold in folds]).argsort()
    predicted = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
    lines, figures = _report(model, predicted, job.dataset, job.settings.quantile)
    return [f"Cross Validation {line}" for line in lines], figures


def _columns(model: Model, decisions: Array, with_probabilities: bool) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each target's predictions, and if wanted each label's probabilities. The likeliest label is then predicted."""
    if not model.formulation.classifies:
        names = [target.name for target in model.targets] or ["y"]
        return dict(zip(names, decisions.T, strict=True)), {}
    predicted = {}
    shares: dict[str, Array] = {}
    table = iter(
        (
            targets.probabilities(model, decisions)
            if with_probabilities
            else targets.predictions(model, decisions, object)
        ).T
    )
    for name, labels in model.targets:
        if with_probabilities:
            own = {f"{name}={label}": next(table) for label in labels}
            shares |= own
            predicted[name] = np.array(labels)[np.argmax(list(own.values()), axis=0)]
        else:
            predicted[name] = next(table).astype(np.array(labels).dtype)
    return predicted, shares


def _report(model: Model, predicted: dict[str, Array], dataset: Dataset, quantile: Any) -> Report:
    truths = dataset.targets
    if dataset.y is not None and (np.ndim(quantile) or not model.targets):
        truths = dict.fromkeys(predicted, dataset.y)
    lines = []
    figures = {}
    quantiles = quantile if np.ndim(quantile) else [quantile] * len(predicted)
    for (name, column), own_quantile in zip(predicted.items(), quantiles, strict=True):
        if name in truths and not dataset.has_tags and (known := ~is_absent(truths[name])).any():
            scored, figures[name] = target_report(column[known], truths[name][known], model.formulation, own_quantile)
            lines += [f"{name}: " * bool(dataset.targets) + line for line in scored]
    tag_lines, tag_figures = _tag_report(predicted, truths) if truths and are_tags(model.targets) else ([], {})
    return lines + tag_lines, tag_figures | ({"targets": figures} if figures else {})


def _tag_report(predicted: dict[str, Array], truths: dict[str, Array]) -> Report:
    """Only measured cells count. As in LIBSVM's tools, the F1 of a tag that is neither present nor predicted is 0."""
    truth = np.array(list(truths.values()), np.float32)
    measured = ~np.isnan(truth)
    said = np.array([predicted.get(name, np.zeros(truth.shape[1])) == 1 for name in truths]) & measured
    wrong = measured & (truth != said)
    total = int(measured.any(axis=0).sum())
    if not total:
        return [], {}
    correct = total - int(wrong.any(axis=0).sum())
    hits = 2 * (said & ~wrong).sum(axis=1)
    counts = hits + wrong.sum(axis=1)
    micro = hits.sum() / max(1, counts.sum())
    macro = np.mean((hits / counts.clip(min=1))[measured.any(axis=1)])
    lines = [
        f"Exact match = {100 * correct / total:g}% ({correct}/{total})",
        f"Micro F1 = {micro:g}",
        f"Macro F1 = {macro:g}",
    ]
    return lines, {"exact_match": correct / total, "micro_f1": micro, "macro_f1": macro}
