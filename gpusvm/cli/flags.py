"""Argument parsing with LIBSVM's habits, and the groups of flags that several commands share."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from gpusvm.cli.console import fail

SVM_TYPES = ("c-svc", "nu-svc", "one-class", "epsilon-svr", "nu-svr")
KERNEL_TYPES = ("linear", "polynomial", "rbf", "sigmoid", "precomputed")


class Parser(argparse.ArgumentParser):
    """`-h` takes a value in LIBSVM, so help is `--help` alone. Errors are one line."""

    def __init__(self, command: str, description: str) -> None:
        super().__init__(f"gpusvm {command}", description=description, add_help=False, allow_abbrev=False)
        self.add_argument("--help", action="help", help="show this help")

    def error(self, message: str) -> NoReturn:
        raise SystemExit(fail(f"{message} (see `{self.prog} --help`)", 2))

    def read(self, words: Sequence[str]) -> argparse.Namespace:
        rewritten: list[str] = []
        for word in words:
            if weight := re.fullmatch(r"-w(.+)", word):  # -w-1 5 is --weight -1 5
                rewritten += ["--weight", f" {weight[1]}"]
            else:  # a leading space stops argparse from taking -5,15,2 for a flag
                rewritten.append(f" {word}" if re.match(r"-[\d.]", word) else word)
        return self.parse_intermixed_args(rewritten)


def numbered(names: Sequence[str]) -> Callable[[str], int]:
    """A choice by LIBSVM's number or by name."""

    def choice(word: str) -> int:
        found = [
            k
            for k, name in enumerate(names)
            if word == str(k) or (len(word) > 3 and name.startswith(word.replace("_", "-"))) or word == name
        ]
        if len(found) != 1:
            raise argparse.ArgumentTypeError(f"{word.strip()!r} is not one of {_listing(names)}")
        return found[0]

    return choice


def _listing(names: Sequence[str]) -> str:
    return ", ".join(f"{number} {name}" for number, name in enumerate(names))


def switch(default: int) -> dict[str, Any]:
    return {"type": int, "choices": (0, 1), "default": default}


def add_output_flags(parser: Parser, quiet: bool = True) -> None:
    if quiet:
        parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    parser.add_argument("--json", action="store_true", help="print the results as one JSON object")


def add_machine_flags(parser: Parser) -> None:
    add = parser.add_argument_group("machine").add_argument
    add("--device", default="auto", help="auto, cpu, cuda, or a GPU's number (auto)")
    add("--threads", type=int, metavar="N", help="the most threads to use (all cores)")
    add("--max-device-memory", type=float, metavar="MB", help="the most GPU memory to use")
    add("--precision", choices=("auto", "float32", "float64"), help="the kernel entries' width (auto)")


def add_scheduler_flag(parser: Parser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="work on the Dask cluster with this scheduler")


def add_svm_flags(parser: Parser) -> None:
    add = parser.add_argument_group("LIBSVM's options").add_argument
    add(
        "-s",
        "--svm-type",
        type=numbered(SVM_TYPES),
        default=0,
        metavar="TYPE",
        help=f"{_listing(SVM_TYPES)} (0)",
    )
    add("-t", "--kernel", type=numbered(KERNEL_TYPES), metavar="TYPE", help=f"{_listing(KERNEL_TYPES)} (2)")
    add("-d", "--degree", type=int, default=3, help="the polynomial's degree (3)")
    add("-g", "--gamma", type=float, default=0.0, help="the kernel function's gamma (1/features)")
    add("-r", "--coef0", type=float, default=0.0, help="the kernel function's coef0 (0)")
    add("-c", "--cost", type=float, default=1.0, help="C (1)")
    add("-n", "--nu", type=float, default=0.5, help="nu (0.5)")
    add("-p", "--epsilon", type=float, default=0.1, help="half the width of epsilon-SVR's tube (0.1)")
    add(
        "-m",
        "--cache-size",
        type=float,
        metavar="MB",
        help="the row cache's size (a quarter of the memory)",
    )
    add("-e", "--tolerance", type=float, help="the KKT violation to stop at (0.001)")
    add("-h", "--shrinking", **switch(1), help="whether to shrink (1)")
    add("-b", "--probability", **switch(0), help="whether to train for probabilities (0)")
    add(
        "--weight",
        nargs=2,
        action="append",
        default=[],
        metavar=("LABEL", "W"),
        help="multiply a class's C by W; also -wLABEL W",
    )
    add = parser.add_argument_group("limits and repeatability").add_argument
    add("--max-time", type=float, metavar="SECONDS", help="stop early, with a usable model")
    add("--max-iter", type=int, default=-1, metavar="N", help="the most pair steps for a binary problem")
    add("--seed", type=int, default=0, help="for the folds (0)")


def add_table_flags(parser: Parser, training: bool) -> None:
    add = parser.add_argument_group("data files").add_argument
    add("--format", choices=("libsvm", "table", "arff", "jsonl"), help="of a text file (told from its content)")
    add("--label", metavar="NAME", help="the label's column, by name or by number from 1 (the last)")
    add("--missing", choices=("drop", "mean"), help="drop rows with missing cells, or fill those in")
    if training:
        add("--scale", action="store_true", help="standardise the numeric features; the model remembers how")
        add("--ignore", action="append", default=[], metavar="NAME", help="leave a column out")
        add(
            "--text",
            action="append",
            default=[],
            metavar="NAME",
            help="read a column as categories even if it has numbers",
        )
        add("--number", action="append", default=[], metavar="NAME", help="read a column as numbers, whatever it seems")
    add("--skip-rows", type=int, metavar="N", help="lines of titles above the table (told from the content)")
    add(
        "--row-names",
        choices=("yes", "no"),
        help="yes leaves the first column out; no keeps even ids (told from the content)",
    )
    add(
        "--header",
        choices=("yes", "no"),
        help="whether the first row names the columns (told from the content)",
    )
    add("--delimiter", metavar="CHAR", help="between cells: a character, tab or space (told from the content)")
    add("--decimal", choices=(".", ","), metavar=".|,", help="the decimal mark (told from the content)")
    add("--encoding", metavar="NAME", help="of text with no byte-order mark (UTF-8, else Windows-1252)")
    add("--sheet", metavar="NAME", help="of a workbook (the first that has cells)")
