"""The `gpusvm` command. Each subcommand declares its flags cheaply, and imports what it needs when it runs."""

from __future__ import annotations

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from gpusvm.cli.console import fail, recognise_closed_pipe, warn
from gpusvm.cli.flags import Parser
from gpusvm.files.atomic import reason
from gpusvm.runtime.display import announce_compilation
from gpusvm.version import __version__

COMMANDS = {
    "train": "train a model, or cross-validate (svm-train)",
    "predict": "predict with a model (svm-predict)",
    "scale": "scale features to a range (svm-scale)",
    "grid": "search C and gamma by cross-validation (grid.py)",
    "info": "describe a model, or show how a data file is read",
    "plot": "draw a model over its data",
    "explain": "rank and draw the features by their Shapley values",
    "check": "say which backend runs and why, and test it",
    "bench": "time the backend, and whole fits beside the CPU and other GPU trainers",
}


def _overview() -> str:
    listed = "\n".join(f"  {name:9}{summary}" for name, summary in COMMANDS.items())
    return f"usage: gpusvm COMMAND [options]\n\n{listed}\n\n`gpusvm COMMAND --help` lists a command's options."


def main(arguments: Sequence[str]) -> int:
    name, *rest = list(arguments) or [""]
    if name in ("--help", "-h", "--version"):
        print(f"gpusvm {__version__}" if name == "--version" else _overview())
        return 0
    if not name:
        print(_overview(), file=sys.stderr)
        return 2
    if name not in COMMANDS:
        return fail(f"{name!r} is not a command: choose from {', '.join(COMMANDS)}", 2)
    command = importlib.import_module(f"gpusvm.cli.{name}")
    parser = Parser(name, COMMANDS[name])
    command.add_flags(parser)
    announce_compilation.wanted = True
    try:
        flags = parser.read(rest)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: warn(str(message))
            status = command.run(flags)
            sys.stdout.flush()
            return status or 0
    except KeyboardInterrupt:
        return fail("interrupted", 130)
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return fail(reason(error))
    except (ValueError, MemoryError, RuntimeError, ImportError) as error:
        return fail(str(error) or "out of memory")


def program(*command: str) -> int:
    """`main` as a process of its own.

    Importing Numba makes objects by the hundred thousand, and looking for garbage among them, then and again at
    exit, takes longer than a small fit.
    """
    gc.set_threshold(200_000)
    recognise_closed_pipe()
    try:
        return main([*command, *sys.argv[1:]])
    finally:
        gc.freeze()


def svm_train() -> int:
    return program("train")


def svm_predict() -> int:
    return program("predict")


def svm_scale() -> int:
    return program("scale")
