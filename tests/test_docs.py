"""The README, the tutorial and the examples run as a reader would run them."""

import os
import re
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest

from gpusvm.runtime.code_cache import folder_to_write
from tests.support import ROOT, python, required

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
in_a_shell = pytest.mark.skipif(sys.platform == "win32", reason="the blocks are for a POSIX shell")


def run_page(page, folder, environment):
    """In one shell. A Python block runs after those above it, as in one session."""
    script, session = ["set -e"], ""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        session += block * (language == "python")
        script.append(f"python -W error::UserWarning - <<'END'\n{session}END" if language == "python" else block)
    ran = subprocess.run(["sh", "-c", "\n".join(script)], cwd=folder, env=environment, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


@in_a_shell
def test_the_readme_runs_in_a_fresh_clone(tmp_path):
    """Its pip really installs gpusvm, but finds the dependencies here instead of on the network."""
    required("hatchling")
    clone = tmp_path / "clone"
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "__pycache__", "tests"))
    (tmp_path / "gpusvm").symlink_to(folder_to_write())
    environment = {
        "PATH": os.pathsep.join([str(Path(sys.base_prefix, "bin")), os.defpath]),
        "PYTHONPATH": os.pathsep.join(site.getsitepackages()),
        "NUMBA_CACHE_DIR": str(tmp_path),
        "HOME": str(tmp_path),
        "PIP_NO_INDEX": "1",
        "PIP_NO_DEPS": "1",
        "PIP_IGNORE_INSTALLED": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # to pip, this means "no isolation"
    }
    printed = run_page(ROOT / "README.md", clone, environment)
    assert re.search(r"accuracy: 0\.9\d+ converged: True", printed) and "Accuracy = 100%" in printed
    assert (clone / "cultivars.csv").read_text().count("second") == 71


@in_a_shell
def test_the_tutorial_runs(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    command = tmp_path / "gpusvm"  # for a checkout that is not installed
    command.write_text('#!/bin/sh\nexec python -m gpusvm "$@"')
    command.chmod(0o755)
    path = os.pathsep.join([str(Path(sys.executable).parent), str(tmp_path), os.environ["PATH"]])
    printed = run_page(ROOT / "docs" / "tutorial.md", tmp_path, os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)})
    accuracies = [float(figure) for figure in re.findall(r"Accuracy = ([\d.]+)%", printed)]
    assert len(accuracies) >= 2 and min(accuracies[0], accuracies[-1]) > 97
    assert {path.name for path in tmp_path.glob("*.png")} == {"wine.png", "wine.csv.png", "tuned.png"}


@pytest.mark.parametrize("name", ["kernels", "targets", "solve", "explanations", "recipes"])
def test_the_code_of_a_page_runs(tmp_path, name):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / f"{name}.md").read_text("utf-8"), re.DOTALL)
    ran = python(f"import os; os.chdir({str(tmp_path)!r})\n" + "".join(blocks))
    assert blocks and ran.returncode == 0 and "Warning" not in ran.stderr, ran.stderr


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("digits.py", r"test accuracy: 0\.99"),
        ("data_description.py", r"agrees with SciPy.s SLSQP: True"),
        ("embeddings.py", r"three likeliest: 0\.9"),
        ("large_fit.py 25000", r"is within"),
        ("molecules.py", r"minmax: held-out accuracy (0\.9|1\.0)"),
        ("outliers.py", r"benign tumours: \d%\n.*malignant ones: [89]\d%"),
    ],
)
def test_the_examples_run(tmp_path, command, expected):
    script, *arguments = command.split()
    ran = subprocess.run(
        [sys.executable, ROOT / "examples" / script, *arguments],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert "converged: True" in ran.stdout and re.search(expected, ran.stdout), ran.stdout + ran.stderr
    assert not list(tmp_path.glob("*.checkpoint"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], anchor
