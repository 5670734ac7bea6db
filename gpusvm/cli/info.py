"""`gpusvm info`."""

from __future__ import annotations

from argparse import Namespace

from gpusvm.cli import flags as shared
from gpusvm.cli.console import report


def add_flags(parser: shared.Parser) -> None:
    parser.add_argument("model", help="in LIBSVM's or gpusvm's format")
    shared.add_output_flags(parser, quiet=False)


def run(flags: Namespace) -> None:
    from gpusvm.cli.results import certificate_line, model_figures
    from gpusvm.files.model_file import read_model

    stored = read_model(flags.model)
    model, preprocessing = stored.model, stored.model.preprocessing or {}
    table = preprocessing.get("table") or {}
    facts = {
        "format": stored.format,
        "svm_type": model.form,
        "estimator": stored.estimator,
        "kernel": model.kernel.name,
        **model.kernel.parameters,
        "features": model.n_features,
        "probabilities": model.has_probabilities,
        "label_column": table.get("label"),
        "columns": [column["name"] for column in table["columns"]] if table else None,
        "scaled": bool(preprocessing.get("scaling") or preprocessing.get("steps")),
    }
    shown = facts | {
        "labels": None if model.labels is None else model.labels.tolist(),
        "support_vectors": len(model.support),
    }
    lines = [
        f"{name.replace('_', ' ')}: {', '.join(map(str, fact)) if isinstance(fact, list) else fact}"
        for name, fact in shown.items()
        if fact is not None
    ]
    if model.certificate is not None:
        worst = int(model.certificate.kkt_violation.argmax())
        lines.append(
            f"{'worst problem' if len(model.intercepts) > 1 else 'certificate'}: {certificate_line(model, worst)}"
        )
    report(flags, lines, facts | model_figures(model))
