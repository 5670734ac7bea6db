from tests.support import python

HELPER = """
from gpusvm.runtime.jit import subroutine
SHIFT = {}
@subroutine
def helper(x):
    return {} * x + SHIFT
"""
CALLER = """
from gpusvm.runtime.jit import compiled
from helper import helper
@compiled
def caller(x):
    return helper(x)
"""
RUN = """
import sys
sys.path.append(sys.argv[1])
from caller import caller
print(caller(10), len(caller.stats.cache_hits))
"""


def test_code_is_kept_until_a_helper_or_a_constant_in_another_file_changes(tmp_path):
    def run(shift, factor):
        (tmp_path / "helper.py").write_text(HELPER.format(shift, factor))
        return python(RUN, tmp_path, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1").stdout

    (tmp_path / "caller.py").write_text(CALLER)
    assert [run(1, 2), run(1, 2), run(1, 3), run(4, 3)] == ["21 0\n", "21 1\n", "31 0\n", "34 0\n"]
    (kept,) = (tmp_path / "gpusvm").iterdir()
    kept.write_bytes(kept.read_bytes()[:200])
    assert run(4, 3) == "34 0\n"
