"""The result lines that scripts written for LIBSVM read, and the same figures for JSON."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpusvm.model import Model, class_pairs
from gpusvm.model.formulations import Formulation
from gpusvm.model.targets import spans
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.outcome import Outcome, status_names
from gpusvm.training.layout import class_weights
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.targets import each_target

Report = tuple[list[str], dict[str, Any]]


def _weights_of_problems(examples: Examples) -> Array:
    if examples.labels is None:
        return np.atleast_1d(examples.weights.sum())
    return class_weights(examples).take(class_pairs(len(examples.labels))).sum(axis=0)


def training_lines(model: Model, settings: Settings, examples: Examples) -> list[str]:
    assert model.certificate is not None
    certificate = model.certificate
    by_output = model.coefficients_by_output()
    n_support = np.diff(by_output.indptr)
    mass = abs(by_output).sum(axis=1)
    sizes = np.concatenate(
        [_weights_of_problems(each) for each in (each_target(examples) if examples.targets else [examples])]
    )
    titles = {span.start: f"target = {target.name}" for target, span in spans(model)}
    lines = []
    for p in range(len(model.intercepts)):
        lines += [titles[p]] if p in titles else []
        lines.append(f"optimization finished, #iter = {certificate.n_iter[p]}")
        margin = certificate.margin[p]
        if model.formulation.finds_epsilon:
            lines.append(f"epsilon = {margin:f}")
        elif model.formulation.divides_by_margin:
            lines.append(f"C = {1 / margin if margin else np.inf:f}")
        elif model.formulation.has_c:
            lines.append(f"nu = {mass[p] / (settings.C * sizes[p] or 1):f}")
        lines.append(f"obj = {certificate.objective[p]:f}, rho = {0 - model.intercepts[p]:f}")
        lines += [f"nSV = {n_support[p]}, nBSV = {certificate.n_bounded[p]}", *certificate_lines(model, p)]
    if model.labels is not None or model.targets:
        lines.append(f"Total nSV = {model.coef.shape[1]}")
    return lines


def approximate_lines(model: Model, solver: str) -> list[str]:
    lines = [f"solver = {solver}" + f", landmarks = {len(model.support)}" * (not model.kernel.kind.has_features)]
    if model.certificate is not None:
        for p, (steps, objective) in enumerate(zip(model.certificate.n_iter, model.certificate.objective, strict=True)):
            lines += [f"optimization finished, #iter = {steps}", f"obj = {objective:f}", *certificate_lines(model, p)]
    return lines


def certificate_lines(model: Model, p: int) -> list[str]:
    assert model.certificate is not None
    certificate = model.certificate
    gap = (
        "none (the kernel is not positive semidefinite)"
        if np.isnan(certificate.duality_gap[p])
        else f"{certificate.duality_gap[p]:.6g}"
    )
    figures = (
        f"converged = {'yes' if certificate.status[p] == Outcome.CONVERGED else 'no'}, "
        f"KKT violation = {certificate.kkt_violation[p]:.6g}, duality gap = {gap}"
    )
    return (
        [figures]
        if certificate.status[p] == Outcome.CONVERGED
        else [figures, f"status = {status_names(certificate.status[p])}"]
    )


def model_figures(model: Model) -> dict[str, Any]:
    figures = {
        "labels": model.labels,
        "total_sv": model.coef.shape[1],
        "n_support": model.n_support,
        "rho": 0 - model.intercepts,
    }
    if model.targets:
        figures["targets"] = [{"name": name, "labels": list(labels)} for name, labels in model.targets]
    if model.certificate is None:
        return figures
    kept = ("converged", "objective", "kkt_violation", "duality_gap", "n_iter")
    status = status_names(model.certificate.status)
    return figures | {name: getattr(model.certificate, name) for name in kept} | {"status": status}


def regression_figures(predicted: Array, y: Array) -> dict[str, float]:
    a = predicted - predicted.mean()
    b = y - y.mean()
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "mean_squared_error": np.mean((predicted - y) ** 2),
            "squared_correlation": (a @ b) ** 2 / ((a @ a) * (b @ b)),
        }


def accuracy_report(predicted: Array, y: Array, is_regression: bool) -> Report:
    if is_regression:
        figures = regression_figures(predicted, y)
        error, correlation = figures.values()
        return [
            f"Mean squared error = {error:g} (regression)",
            f"Squared correlation coefficient = {correlation:g} (regression)",
        ], figures
    correct = int(np.count_nonzero((predicted.astype(str) if y.dtype.kind == "U" else predicted) == y))
    return [f"Accuracy = {100 * correct / len(y):g}% ({correct}/{len(y)}) (classification)"], {
        "accuracy": correct / len(y),
        "correct": correct,
        "total": len(y),
    }


def target_report(predicted: Array, y: Array, formulation: Formulation, quantile: float | None) -> Report:
    if quantile is None or "quantile" not in formulation.parameters:
        return accuracy_report(predicted, y, formulation.regresses)
    errors = y - predicted
    loss = np.maximum(quantile * errors, (quantile - 1) * errors).mean()
    share = np.mean(errors <= 0)
    line = f"Pinball loss = {loss:g}, at or below the prediction = {100 * share:g}% (quantile {quantile:g})"
    return [line], {"pinball_loss": loss, "share_below": share}


def cross_validation_report(predicted: Array, y: Array, is_regression: bool) -> Report:
    figures = accuracy_report(predicted, y, is_regression)[1]
    if not is_regression:
        return [f"Cross Validation Accuracy = {100 * figures['accuracy']:g}%"], figures
    error, correlation = figures.values()
    return [
        f"Cross Validation Mean squared error = {error:g}",
        f"Cross Validation Squared correlation coefficient = {correlation:g}",
    ], figures
