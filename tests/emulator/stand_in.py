"""Puts the emulated machine under the real CuPy. Only what would run on a card is replaced."""

import functools
import sys
from unittest.mock import MagicMock


@functools.cache
def install():
    from tests.emulator import runtime

    assert "cupy" not in sys.modules, "CuPy has already bound the real runtime"
    runtime.install()

    import cupy
    from cupy_backends.cuda import libs

    from tests.emulator import launches

    cupy.RawKernel = launches.RawKernel
    cupy.ascontiguousarray = launches.ascontiguousarray
    cupy.matmul = launches.matmul
    # A sparse matrix makes a cuSPARSE descriptor, which nothing here uses.
    libs.cusparse = sys.modules[f"{libs.__name__}.cusparse"] = MagicMock()
