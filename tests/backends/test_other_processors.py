import platform

import pytest

from tests.support import python

CODE = """
import gpusvm
from gpusvm.runtime.simd import PANEL_BYTES
from tests.support import blobs, true_violations
for density in (1.0, 0.2):
    X, y = blobs(600, 20, density=density)
    print(PANEL_BYTES, true_violations(gpusvm.SVC(precision="float32").fit(X, y), X, y)[0] <= 2e-3)
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 processor")
def test_narrow_vectors_reach_the_optimum(tmp_path):
    ran = python(CODE, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES="+sse2", NUMBA_CACHE_DIR=str(tmp_path))
    assert ran.stdout.split() == ["64", "True"] * 2, ran.stderr
