"""`gpusvm check`."""

from __future__ import annotations

from argparse import Namespace

from gpusvm.cli import flags as shared
from gpusvm.cli.console import fail, report


def add_flags(parser: shared.Parser) -> None:
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda, or a GPU's number (auto)")
    shared.add_output_flags(parser, quiet=False)


def run(flags: Namespace) -> int:
    from gpusvm.diagnostics.environment import describe
    from gpusvm.diagnostics.self_test import comparisons

    facts = describe(flags.device, None)
    if not flags.json:  # first, so that they stand above whatever goes wrong
        print("\n".join(f"{name}: {fact}" for name, fact in facts.items()), flush=True)
    results = list(comparisons(flags.device))
    failed = sum(not result.passed for result in results)
    lines = [f"{'ok  ' if r.passed else 'FAIL'} {r.name}: error {r.error:.1e}, limit {r.limit:.1e}" for r in results]
    checks = [result._asdict() | {"passed": result.passed} for result in results]
    report(flags, [*lines, f"{len(results) - failed} of {len(results)} checks passed"], facts | {"checks": checks})
    return fail(f"{failed} checks failed: do not trust this backend here, and report this output") if failed else 0
