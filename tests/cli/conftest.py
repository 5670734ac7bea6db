from typing import NamedTuple

import pytest

from gpusvm.cli import main


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    """Runs a command in the test's own folder. It must succeed, unless `fails` is part of its one-line error."""
    monkeypatch.chdir(tmp_path)

    def run_command(line, fails=None):
        capfd.readouterr()
        ran = Ran(main(line.split()), *capfd.readouterr())
        if fails is None:
            assert ran.status == 0, ran.err
        else:
            errors = [text for text in ran.err.splitlines() if text.startswith("gpusvm: error: ")]
            assert ran.status != 0 and errors == ran.err.splitlines()[-1:] and fails in errors[0], ran.err
        return ran

    return run_command
