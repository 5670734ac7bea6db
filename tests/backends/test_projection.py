"""The projection reaches into the CUDA engine, so it must follow that engine's changes."""

import pytest

from tests.support import python

SCRIPT = """
import sys
from benchmarks import projection
from tests.support import blobs

projection.run_heavy_kernels_in_numpy()
projection.stand_in.install()
projection.project("blobs", *blobs(2500, int(sys.argv[1]), density=float(sys.argv[2])), {})
print(sum(operations for _, operations, _ in projection.work))
"""


@pytest.mark.parametrize(("d", "density"), [(150, 1), (200, 0.05)])
def test_the_projection_counts_a_whole_fit(emulator, d, density):
    done = python(SCRIPT, d, density)
    assert done.returncode == 0, done.stderr
    *lines, operations = done.stdout.splitlines()
    assert [line.split(" | ")[5] for line in lines] == ["T4", "A100"]
    whole_matrix = 2500**2 * (2 * d * density + 20)
    assert 0.3 * whole_matrix < int(float(operations)) < 10 * whole_matrix
