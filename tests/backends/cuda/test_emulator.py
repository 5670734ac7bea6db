"""The emulator and the stand-in catch what they are there to catch."""

import numpy as np
import pytest

import gpusvm
from gpusvm.backends.cuda.sources import options_for, source_of, variant
from gpusvm.runtime.arrays import FLOAT32
from tests.backends import test_interface
from tests.emulator.machine import BACKWARD, COPIES_EARLY, EARLY, FORWARD, LATE, SHUFFLED, Misuse
from tests.support import blobs

cupy = pytest.importorskip("cupy")

SCALE = """extern "C" __global__ void __launch_bounds__(32) scale(float* x, int n, float by) {
    if (threadIdx.x < n) x[threadIdx.x] *= by;
}"""


@pytest.mark.parametrize(("d", "density"), [(9, 1.0), (130, 1.0), (400, 0.05)])
def test_fits_do_not_depend_on_the_order_of_threads(emulator, d, density):
    X, y = blobs(270, d, 3, density=density)
    results = []
    for emulator.order in (FORWARD, BACKWARD, SHUFFLED):
        model = gpusvm.SVC(device="cuda", max_device_memory=4, precision="float32", tol=0.05).fit(X, y)
        results.append(model.decision_function(X[:40]).tobytes())
    assert results[0] == results[1] == results[2]


def linear_variant(kernel):
    return variant(kernel, TERM=0, PROFILE=0, DIFFERENCES=0, TENSOR=0, TARGETS=128)


def dense_rows(source, X):
    n, d = X.shape
    rows = cupy.asarray(X, np.float32)
    norms = cupy.asarray(np.zeros(n), np.float32)
    out = cupy.ndarray((n, n), np.float32)
    linear = np.float32(0), np.float32(0), np.int32(0)
    arguments = (
        rows,
        norms,
        rows,
        norms,
        np.int32(d),
        cupy.asarray([0, n, 0, n, 0, n]),
        *linear,
        cupy.asarray(np.arange(n)),
        out,
    )
    cupy.RawKernel(source, "dense_rows", options_for(linear_variant("dense_rows"), FLOAT32))((1,), (256,), arguments)
    return out.get()


def test_taking_a_barrier_out_is_caught(emulator):
    X = blobs(64, 24)[0]
    whole = source_of("dense.cu")
    racy = whole.replace("__syncthreads();  // the staged features are complete", "if (left == d) __syncthreads();")
    assert racy != whole
    results = {}
    for emulator.order in (FORWARD, BACKWARD):
        np.testing.assert_allclose(dense_rows(whole, X), X @ X.T, atol=1e-4)
        results[emulator.order] = dense_rows(racy, X)
    assert not np.allclose(results[FORWARD], results[BACKWARD], atol=1e-4)


def test_launches_that_cupy_would_misread_are_rejected(emulator):
    kernel = cupy.RawKernel(SCALE, "scale")
    x = cupy.asarray(np.ones(8), np.float32)
    n = np.int32(8)
    by = np.float32(2)
    kernel((1,), (32,), (x, n, by))
    assert (x.get() == 2).all()
    for arguments in [
        (x, 8, by),
        (x, n, 2.0),
        (x, np.int64(8), by),
        (x, n),
        (x[::2], n, by),
        (np.ones(8, np.float32), n, by),
        (x.view(np.int32), n, by),
    ]:
        with pytest.raises(Misuse):
            kernel((1,), (32,), arguments)
    for grid, block in [((0,), (32,)), ((1, 65536), (32,)), ((1,), (1025,))]:
        with pytest.raises(Misuse, match="limits"):
            kernel(grid, block, (x, n, by))
    kernel((1,), (32,), (x[:7], n, by))
    with pytest.raises(Misuse, match="out of bounds"):
        cupy.cuda.get_current_stream().synchronize()


def test_a_barrier_that_not_all_reach_is_rejected(emulator):
    source = 'extern "C" __global__ void __launch_bounds__(64) half(int n) { if (threadIdx.x < n) __syncthreads(); }'
    cupy.RawKernel(source, "half")((1,), (64,), (np.int32(32),))
    with pytest.raises(Misuse, match="part of a block"):
        cupy.cuda.get_current_stream().synchronize()


@pytest.mark.parametrize(("order", "shift"), [(FORWARD, 1), (BACKWARD, -1)])
def test_a_read_beside_an_array_is_caught(emulator, order, shift):
    source = 'extern "C" __global__ void __launch_bounds__(1) peek(const float* x, int at, float* to) { *to = x[at]; }'
    emulator.order = order
    x = cupy.asarray(np.ones(9, np.float32))
    cupy.RawKernel(source, "peek")((1,), (1,), (x[4:5], np.int32(shift), x[:1]))
    with pytest.raises(Misuse, match="out of bounds"):
        cupy.cuda.get_current_stream().synchronize()


@pytest.mark.parametrize("timing", [LATE, EARLY, COPIES_EARLY])
def test_new_memory_is_nan_and_streams_do_not_wait_for_each_other(emulator, timing):
    emulator.timing = timing
    x = cupy.ndarray((4,), np.float64)
    stream = cupy.cuda.Stream(non_blocking=True)
    x.set(np.ones(4), stream)
    assert np.isnan(x.get()).all() == (timing == LATE)
    cupy.cuda.get_current_stream().wait_event(stream.record())
    assert (x.get() == 1).all()


def launch(*arguments):
    from gpusvm.backends.cuda.launch import prepared

    prepared(*arguments)()


def test_our_launcher_checks_what_cupy_does_not(cuda):
    reals, numbers, flags, keys = (cupy.asarray(np.zeros(12, dtype)) for dtype in ("f8", "i8", "u1", "i4"))
    good = [reals, flags, numbers, reals, reals, reals, 0, numbers, numbers, 0, keys, numbers]
    launch("violating_pairs", FLOAT32, (1,), 256, *good)
    for position, bad in [(0, numbers), (0, np.zeros(4)), (0, reals[::2]), (6, 2.5), (6, 2**70)]:
        with pytest.raises((TypeError, AttributeError, OverflowError)):
            launch("violating_pairs", FLOAT32, (1,), 256, *good[:position], bad, *good[position + 1 :])
    with pytest.raises(TypeError, match="takes 12"):
        launch("violating_pairs", FLOAT32, (1,), 256, *good[1:])


@pytest.mark.parametrize("order", [FORWARD, BACKWARD, SHUFFLED])
def test_neighbours_in_any_order_of_threads(emulator, order):
    """In the forward order the first warp always runs ahead, which hides two of the radix select's barriers."""
    emulator.order = order
    test_interface.test_working_sets("cuda", [(4200, 1104, 270), (0, 0, 0), (31, 144, 33), (1025, 64, 9)], "rbf", 2)
