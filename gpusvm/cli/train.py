"""`gpusvm train`."""

from __future__ import annotations

import os
from argparse import Namespace

from gpusvm.cli import flags as shared
from gpusvm.cli.console import report, warn


def add_flags(parser: shared.Parser) -> None:
    parser.add_argument("data", help="LIBSVM text, CSV, TSV, xlsx or npz, compressed or not; - is standard input")
    parser.add_argument("model", nargs="?", help="where to write the model (the data's file name plus .model)")
    parser.add_argument("--checkpoint", metavar="PATH", help="save the state there now and then, and go on from it")
    parser.add_argument("--model-format", choices=("libsvm", "gpusvm"), help="(libsvm, if that can hold the model)")
    shared.add_output_flags(parser)
    shared.add_svm_flags(parser, cache_size=100)
    shared.add_table_flags(parser, training=True)
    shared.add_machine_flags(parser)


def run(flags: Namespace) -> None:
    import numpy as np

    from gpusvm.cli import job, results
    from gpusvm.io.datasets import with_origin
    from gpusvm.training.train import train

    settings = job.settings_of(flags)
    path = flags.model or f"{'stdin' if flags.data == '-' else os.path.basename(flags.data)}.model"
    job.require_output(path, flags.data)
    dataset, data, examples, settings = job.job_of(flags, settings)
    model, warning = train(data, examples, settings)
    model_format = job.save_model(path, with_origin(model, dataset), settings, flags.model_format)
    lines, figures = results.training_report(
        model, settings, data.shape[0], None if examples.labels is None else np.bincount(examples.y)
    )
    report(flags, lines, figures | {"model": path, "format": model_format})
    if warning is not None:
        warn(warning)
