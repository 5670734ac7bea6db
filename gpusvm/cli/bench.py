"""`gpusvm bench`."""

from __future__ import annotations

import math
import os
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from gpusvm.cli import flags as shared
from gpusvm.cli.console import as_json, fail, note, report
from gpusvm.files.atomic import atomic_write, require_output

if TYPE_CHECKING:
    from gpusvm.diagnostics.cases import Case

_FULL_ROWS = 200_000
_CPU_ROWS = 20_000  # so that two cores are done within the time
# A library's default time. The default cases have the least.
_LEAST_SECONDS = 35
_SECONDS_FOR_A_CASE = 7
_SECONDS_FOR_A_LARGE_CASE = 90


def add_flags(parser: shared.Parser) -> None:
    add = parser.add_argument
    add(
        "--large",
        action="store_true",
        help="add the large cases, which have up to 3.2 GB of rows and take some minutes",
    )
    add("--data", metavar="FOLDER", help="add the public data sets in this folder")
    add("--case", action="append", default=[], metavar="NAME", help="fit only this case; repeat it for several")
    add("--rows", type=int, help="scales all generated data; 200,000 is its full size (that, and 20,000 on a CPU)")
    add("--seconds", type=float, default=1.0, help="to spend on each figure (1)")
    add("--fit-seconds", type=float, help="the most for each library's whole fits; 0 skips them (35, or more)")
    add("--peer-seconds", type=float, help="the most for the other libraries together, the CPU beside a GPU too")
    add("--output", metavar="FILE", help="keep the JSON in this file too, from the first fit on")
    shared.add_output_flags(parser)
    shared.add_machine_flags(parser)


def _require_usable(flags: Namespace) -> None:
    if flags.rows is not None and flags.rows < 10:
        raise ValueError("--rows must be at least 10")
    for name in ("seconds", "fit_seconds", "peer_seconds"):
        if not 0 <= (getattr(flags, name) or 0) < math.inf:
            raise ValueError(f"--{name.replace('_', '-')} must be a number that is not negative")
    if flags.data is not None and not os.path.isdir(flags.data):
        raise ValueError(f"--data names {flags.data}, which is not a folder")
    if flags.output is not None:
        require_output(flags.output)


def _chosen_cases(flags: Namespace, n: int) -> list[Case]:
    from gpusvm.diagnostics.cases import generated_cases, public_cases

    known = generated_cases(n / _FULL_ROWS) + ([] if flags.data is None else public_cases(flags.data))
    known.sort(key=lambda case: case.is_large)
    names = [case.name for case in known]
    if unknown := [name for name in flags.case if name not in names]:
        raise ValueError(f"there is no case {unknown[0]!r}: choose from {', '.join(names)}, or give --data for more")
    if flags.case:
        return [case for case in known if case.name in flags.case]
    return [case for case in known if flags.large or not case.is_large]


def _whole_fits(flags: Namespace, cases: list[Case], gpu: int | None) -> Iterator[dict[str, Any]]:
    from gpusvm.diagnostics.contest import contest, libraries
    from gpusvm.runtime.ahead import compile_everything

    options = {
        "n_jobs": flags.threads,
        "precision": flags.precision or "auto",
        "max_device_memory": flags.max_device_memory,
    }
    usual = sum(_SECONDS_FOR_A_LARGE_CASE if case.is_large else _SECONDS_FOR_A_CASE for case in cases)
    own_seconds = max(_LEAST_SECONDS, usual) if flags.fit_seconds is None else flags.fit_seconds
    if own_seconds:
        compile_everything()  # or other cores would be compiling while a fit is timed
        ours, *others = libraries(gpu, options)
        each = own_seconds if flags.peer_seconds is None else flags.peer_seconds / max(1, len(others))
        entrants = [(ours, own_seconds), *((library, each) for library in others if each)]
        yield from contest(entrants, cases, gpu, flags.seconds)


def _keep(flags: Namespace, figures: dict[str, Any]) -> None:
    if flags.output is not None:
        with atomic_write(flags.output) as file:
            file.write(as_json(figures).encode())


def run(flags: Namespace) -> int:
    _require_usable(flags)

    from gpusvm.backends import gpu_number
    from gpusvm.diagnostics.contest import FAILED
    from gpusvm.diagnostics.environment import describe
    from gpusvm.diagnostics.throughput import throughput_figures
    from gpusvm.training.settings import Settings

    precision = "float64" if flags.precision == "float64" else "float32"
    settings = Settings(
        n_jobs=flags.threads, precision=precision, device=flags.device, max_device_memory=flags.max_device_memory
    )
    # This process opens the GPU last, since a card in exclusive mode serves one process at a time.
    gpu = gpu_number(flags.device)
    n = flags.rows or (_CPU_ROWS if gpu is None else _FULL_ROWS)
    cases = _chosen_cases(flags, n)
    figures: dict[str, Any] = {"rows": n, "precision": precision, "fits": []}
    for fit in _whole_fits(flags, cases, gpu):
        figures["fits"].append(fit)
        _keep(flags, figures)
        note(flags, f"{fit['case']} by {fit['library']}: {fit.get('note', fit['status'])}")
    facts = describe(flags.device, flags.threads)
    figures |= facts | {"throughput": list(throughput_figures(settings, n, flags.seconds))}
    if gpu is not None:
        from gpusvm.diagnostics.tile_speed import tile_figures

        figures["tiles"] = list(tile_figures(gpu, n))
    _keep(flags, figures)
    report(flags, _report(facts, figures, cases), figures, even_if_quiet=True)
    failed = [fit for fit in figures["fits"] if fit["status"] == FAILED and fit["library"].startswith("gpusvm")]
    return fail(f"{len(failed)} of gpusvm's fits failed: report this output") if failed else 0


def _report(facts: dict[str, str], figures: dict[str, Any], cases: list[Case]) -> list[str]:
    from gpusvm.diagnostics import tables
    from gpusvm.diagnostics.contest import PEERS

    lines = [f"- {name}: {fact}" for name, fact in facts.items()]
    lines += [f"- data: {figures['rows']:,} generated rows, RBF kernel, {figures['precision']}", ""]
    lines += tables.markdown(tables.THROUGHPUT, figures["throughput"])
    if "tiles" in figures:
        lines += ["", *tables.tile_table(figures["tiles"])]
    fits = [fit for case in cases for fit in figures["fits"] if fit["case"] == case.name]
    if not fits:
        return lines
    lines += ["", *tables.markdown(tables.FITS, fits)]
    if kernels := tables.kernel_table(fits):
        lines += ["", *kernels]
    lines += ["", f"The generated cases have {figures['rows'] / _FULL_ROWS:.3g} times their full rows."]
    if missing := [peer.name for peer in PEERS if all(fit["library"] != peer.name for fit in fits)]:
        lines.append(f"Not run: {', '.join(missing)}.")
    return lines
