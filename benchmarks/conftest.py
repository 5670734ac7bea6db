"""Options, and the tables that are printed when the run ends."""

import json
from contextlib import ExitStack
from pathlib import Path

import pytest

from benchmarks.checkout import Checkout
from benchmarks.contenders import CONTENDERS
from gpusvm.diagnostics import datasets

TABLES = {}


def pytest_addoption(parser):
    parser.addoption("--data", help="the folder of the public data sets")
    parser.addoption("--peers", default=",".join(CONTENDERS), help="whom to compare with, where installed")
    parser.addoption("--baseline", help="a checkout of another commit, to be timed beside this one")
    parser.addoption("--tables", help="add the tables to this JSON file, from which benchmarks.charts draws")


@pytest.fixture(scope="session")
def load(request):
    def load_or_skip(name):
        if request.config.getoption("--data") is None:
            pytest.skip("needs --data")
        try:
            return datasets.load(name, request.config.getoption("--data"))
        except FileNotFoundError as error:
            pytest.skip(f"{error.filename} is missing")

    return load_or_skip


@pytest.fixture(scope="session")
def peers(request):
    wanted = request.config.getoption("--peers").split(",")
    return {
        name: peer for name, peer in CONTENDERS.items() if name in wanted and name != "gpusvm" and peer.is_installed()
    }


@pytest.fixture(scope="session")
def checkouts(request):
    """This commit, and the baseline if there is one, each in a process of its own."""
    baseline = request.config.getoption("--baseline")
    with ExitStack() as stack:
        yield [stack.enter_context(Checkout(path)) for path in (Path(__file__).parents[1], baseline) if path]


@pytest.fixture
def record(benchmark, request):
    """Add a row to a table. It goes to the file at once, so a run that is cut short keeps what it measured."""

    def add_row(table, row):
        TABLES.setdefault(table, []).append(row)
        benchmark.extra_info.update(row)
        if path := request.config.getoption("--tables"):
            before = json.loads(Path(path).read_text()) if Path(path).exists() else {}
            Path(path).write_text(json.dumps(before | TABLES, indent=1))

    return add_row


def _cell(value):
    if isinstance(value, float):
        return f"{value:.4f}" if value < 1 else f"{value:.3g}" if value < 1000 else f"{value:,.0f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def pytest_terminal_summary(terminalreporter):
    for title, rows in TABLES.items():
        columns = list(dict.fromkeys(name for row in rows for name in row))
        lines = [columns, ["---"] * len(columns), *([_cell(row.get(name, "")) for name in columns] for row in rows)]
        terminalreporter.write_line(f"\n{title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines))
