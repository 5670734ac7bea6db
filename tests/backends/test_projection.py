"""The projection reaches into the CUDA engine, so it must follow that engine's changes."""

import json

import pytest

from tests.support import python

SCRIPT = """
import json, sys
from benchmarks import projection
from tests.support import data_for

projection.stand_in.install()
form, d, density, gamma = json.loads(sys.argv[1])
print(json.dumps(projection.project(*data_for(form, 2000, d=d, density=density), {"gamma": gamma}, form)))
"""


def check(figures):
    assert 0 < figures["step_seconds"] < figures["host_seconds"]
    assert figures["rounds"] > 3 and figures["megabytes"] > figures["rounds"] / 2  # a block has at least 1 MB


@pytest.mark.parametrize(
    "job", [("SVC", 600, 1, "scale"), ("SVC", 600, 0.02, "scale"), ("SVR", 5, 1, 2)], ids=["cached", "sparse", "seeds"]
)
def test_the_projection_follows_a_whole_fit(emulator, job):
    done = python(SCRIPT, json.dumps(job))
    assert done.returncode == 0, done.stderr
    check(json.loads(done.stdout))


def test_a_case_may_be_a_shape(emulator):
    done = python(
        "import runpy; runpy.run_module('benchmarks.projection', run_name='__main__')", "--json", ".", "3000x40"
    )
    assert done.returncode == 0, done.stderr
    check(figures := json.loads(done.stdout))
    assert figures["case"] == "3000x40"
