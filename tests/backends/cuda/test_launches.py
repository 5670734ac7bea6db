"""Single launches against NumPy. Every array is as short as it can be, and every offset that can be is not zero.

Each check runs near the start of memory, with the threads in both orders, and again with its indices past 2^31.
The checks are small, because tests/emulator/mutations.py runs them for every mutant.
"""

import mmap
import weakref
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp

from gpusvm.backends.cuda.shapes import Shape
from gpusvm.backends.cuda.sources import formula_macros, source_of, variant
from gpusvm.backends.interface import FINDINGS, FREE_KEY, WINNER, Request
from gpusvm.data.kernel_function import COMPUTED_KERNELS, KERNELS
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, INT32, INT64, starts_of
from tests.backends.test_interface import close
from tests.backends.working_sets import _expected
from tests.emulator.machine import BACKWARD, FORWARD, SHUFFLED, machine
from tests.support import HAS_GPU, OF_COUNTS, kernel_matrix

cupy = pytest.importorskip("cupy")

GAMMA = 0.05
NO_RESERVE = 0x4000  # mmap's flag for memory that exists only where it is touched
MAPPED = 2  # cudaHostRegisterMapped


class Place(NamedTuple):
    index: int  # the first of everything that is counted in 64 bits
    source: int  # the first source, which is counted in 32
    skipped: int  # targets at the start of each task, whose blocks the emulator leaves out


PLACES = {FORWARD: Place(3, 5, 0), BACKWARD: Place(0, 0, 0), SHUFFLED: Place(2**31 + 3, 3 << 29, 2**32)}


@pytest.fixture(params=PLACES, ids=["forward", "backward", "far"])
def place(cuda, request):
    """A card orders its threads itself, and cannot leave blocks out."""
    machine.order = request.param
    return PLACES[request.param]._replace(skipped=0) if HAS_GPU else PLACES[request.param]


def at(first, values, dtype):
    """A device array that ends with these values, from index `first` on.

    A far one would not fit any card. It lies in the host's memory, of which the card may reach the first page and
    the values. On Linux both use the same addresses for them.
    """
    values = np.ravel(values)
    if first < 100_000:
        return cupy.asarray(
            np.append(np.full(first, np.nan if dtype.kind == "f" else 1 << 30).astype(dtype), values.astype(dtype))
        )
    pages = mmap.mmap(-1, (first + len(values)) * dtype.itemsize, mmap.MAP_PRIVATE | NO_RESERVE)
    host = np.frombuffer(pages, dtype)
    host[first:] = values
    for start, stop in ((0, mmap.PAGESIZE), (first * dtype.itemsize // mmap.PAGESIZE * mmap.PAGESIZE, host.nbytes)):
        cupy.cuda.runtime.hostRegister(host.ctypes.data + start, stop - start, MAPPED)
        weakref.finalize(host, unregister, host.ctypes.data + start, pages).atexit = False
    memory = cupy.cuda.UnownedMemory(host.ctypes.data, host.nbytes, host, 0)
    return cupy.ndarray(host.shape, dtype, cupy.cuda.MemoryPointer(memory, 0))


def unregister(address, pages):
    """`pages` is passed so that they stay mapped until now."""
    cupy.cuda.runtime.hostUnregister(address)


def tail(array, first):
    from tests.emulator.launches import on_host

    is_far = isinstance(array.data.mem, cupy.cuda.UnownedMemory)
    return on_host(array)[first:].copy() if is_far else array[first:].get()


def launch(name, dtype, grid, threads, *arguments, skipped_blocks=0, shared_bytes=0):
    from gpusvm.backends.cuda.launch import prepared

    machine.first_block = skipped_blocks
    arguments = [cupy.asarray(value) if isinstance(value, np.ndarray) else value for value in arguments]
    prepared(name, dtype, (skipped_blocks + grid[0], *grid[1:]), threads, *arguments, shared_bytes=shared_bytes)()
    cupy.cuda.runtime.deviceSynchronize()


def two_tasks(n, m):
    """A small task and a large one, which end with the arrays. Their results lie side by side, with a gap."""
    return np.array([[0, 2, 0, 5, 0, n + 1], [2, n, 5, m, 3, n + 1]])


def moved(tasks, place):
    return tasks + np.array([place.index, place.index + place.skipped, place.source, place.source, place.index, 0])


def check_rows(run, K, place, dtype):
    """`run` takes the output rows and the output, and makes the launch."""
    n, m = K.shape
    out_rows = np.roll(np.arange(m), 1)
    expected = np.full((m, n + 1), 7.0)
    out = at(place.index + place.skipped, expected, dtype)
    for first, stop, low, high, start, _ in two_tasks(n, m):
        expected[out_rows[low:high], start : start + stop - first] = K[first:stop, low:high].T
    run(out_rows, out)
    close(tail(out, place.index + place.skipped), expected.ravel(), dtype)


def sums_of(run, n, coef, place, dtype, depth):
    """`run` takes grid z and the last arguments, and makes the launch. The sums are added to sevens."""
    columns = coef.shape[1]
    out = at(place.index + place.skipped, np.full((columns, n + 1), 7.0), FLOAT64)
    arrivals = cupy.asarray(np.zeros(64, INT32))
    partials = at(0, np.full(depth * 8192 * (depth > 1), np.nan), FLOAT64)
    run(depth, coef.astype(dtype), columns, out, partials, arrivals)
    assert not arrivals.get().any()
    return tail(out, place.index + place.skipped).reshape(columns, -1) - 7


def check_sums(run, K, coef, place, dtype, shares):
    n, m = K.shape
    expected = np.zeros((coef.shape[1], n + 1))
    for first, stop, low, high, start, _ in two_tasks(n, m):
        expected[:, start : start + stop - first] = (K[first:stop, low:high] @ coef[low:high]).T
    whole = sums_of(run, n, coef, place, dtype, 1)
    close(whole, expected, dtype)
    if not place.skipped:  # only small grids are divided
        assert (sums_of(run, n, coef, place, dtype, shares) == whole).all()


def check_flushes(run, m, unit, place, shares):
    """With entries of 1, this sum is exact only if at most `unit` sources are summed in float32."""
    coef = np.ones((m, 1))
    coef[5 : 5 + unit] = 0
    coef[5] = 2.0**40
    for depth in (1,) if place.skipped else (1, shares):
        assert sums_of(run, 3, coef, place, FLOAT32, depth)[0, 3] == coef[5:].sum()


def normal(*shape):
    """Values that float32 holds exactly."""
    return np.random.default_rng(shape).normal(size=shape).astype(FLOAT32).astype(FLOAT64)


def split_into_halves(X):
    """The layout of kernels/halves.cuh, as float32 words."""
    X = X.astype(FLOAT32)
    norms = np.square(X, dtype=FLOAT64).sum(axis=1).astype(FLOAT32)
    units = np.ldexp(1.0, (norms.view(INT32) >> 24) - 77)
    chunks = np.pad(X / units[:, None], ((0, 0), (0, -X.shape[1] % 32))).reshape(len(X), -1, 32)
    high = chunks.astype(np.float16)
    return np.concatenate((high, (chunks - high).astype(np.float16)), axis=2).view(FLOAT32).reshape(len(X), -1)


def dense_launches(A, B, place, dtype, tile, kernel="rbf", gamma=GAMMA, differences=0, stages=0):
    """With stages, the tile is that of the tensor cores."""
    shape = Shape(tile, 256 if stages else 512 // dtype.itemsize, stages)
    tasks = two_tasks(len(A), len(B))
    across = -(-(len(A) - 2) // tile)
    power = 1 + KERNELS[kernel].term.squares

    def operand(first, X):
        stored = split_into_halves(X) if stages else X
        return at(first * stored.shape[1], stored, dtype), at(first, (abs(X) ** power).sum(axis=1), dtype)

    operands = *operand(place.index + place.skipped, A), *operand(place.source, B)
    operands += A.shape[1], moved(tasks, place), gamma, 0.5, 3

    def run(job, depth, *results):
        name = variant(f"dense_{job}", **formula_macros(KERNELS[kernel], differences), **shape.macros)
        sizes = {"skipped_blocks": place.skipped // tile, "shared_bytes": shape.shared_bytes}
        launch(name, dtype, (across, 2, depth), 256, *operands, *results, **sizes)

    def rows(out_rows, out):
        run("rows", 1 + (machine.order == BACKWARD), at(place.source, out_rows, INT64), out)

    def product(depth, coef, columns, *results):
        run("product", depth, at(place.source * columns, coef, dtype), columns, *results)

    return rows, product


@pytest.mark.parametrize(("dtype", "tile", "d"), [(FLOAT32, 32, 3), (FLOAT32, 128, 17), (FLOAT64, 64, 8)], ids=str)
def test_dense(place, dtype, tile, d):
    A = normal(tile + 5, d) * 1.1
    B = normal(512 // dtype.itemsize + 8, d) * 1.1
    K = kernel_matrix(A, B, "rbf", GAMMA)
    rows, product = dense_launches(A, B, place, dtype, tile)
    check_rows(rows, K, place, dtype)
    for columns in (1, 2):
        check_sums(product, K, normal(len(B), columns), place, dtype, 2)


@pytest.mark.parametrize(("tile", "stages", "d"), [(32, 2, 32), (64, 2, 33), (128, 3, 97)])
def test_tensor_tile(tensor_cores, place, tile, stages, d):
    """The rows have several units. The second tile of sources ends in its third strip, or just before it."""
    if stages * (tile + 256) * 128 > tensor_cores.shared_bytes:
        pytest.skip("this card has too little shared memory")
    A, B = (normal(n, d) * 2.0 ** (np.arange(n) % 3)[:, None] / np.sqrt(d) for n in (tile + 5, 5 + 256 + 64 + d % 2))
    A, B = (X.astype(FLOAT32).astype(FLOAT64) for X in (A, B))
    K = kernel_matrix(A, B, "rbf", GAMMA)
    rows, product = dense_launches(A, B, place, FLOAT32, tile, stages=stages)
    check_rows(rows, K, place, FLOAT32)
    check_sums(product, K, normal(len(B), 1 + d % 2), place, FLOAT32, 2)


def test_the_first_tile_of_a_task_with_billions_of_targets(cuda):
    A = normal(32, 1)
    rows = A.astype(FLOAT32)
    out = at(0, np.zeros(32), FLOAT32)
    name = variant("dense_rows", **formula_macros(KERNELS["rbf"], False), TENSOR=0, TARGETS=32)
    task = np.array([0, 2**32 + 3, 0, 1, 0, 0])
    launch(name, FLOAT32, (1,), 256, rows, rows**2, rows, rows**2, 1, task, GAMMA, 0.0, 0, np.zeros(1, INT64), out)
    close(out.get(), kernel_matrix(A[:1], A, "rbf", GAMMA)[0], FLOAT32)


def test_dense_shares_of_several_tiles(place):
    B = normal(5 + 65 * 128, 1)
    check_flushes(dense_launches(B[:3], B, place, FLOAT32, 32, gamma=0.0)[1], len(B), 128, place, 64)


def check_kernel_function(A, B, kernel, dtype, tile, differences=0):
    if kernel in OF_COUNTS:
        A = abs(A)
        B = abs(B)
    K = kernel_matrix(A, B, kernel, 0.3, coef0=0.5, degree=3)
    place = PLACES[FORWARD]
    check_rows(dense_launches(A, B, place, dtype, tile, kernel, 0.3, differences)[0], K, place, dtype)


@pytest.mark.parametrize(
    ("kernel", "differences"), [("rbf", 1), ("laplacian", 1), ("chi2", 1), *((name, 0) for name in COMPUTED_KERNELS)]
)
def test_kernel_functions(cuda, kernel, differences):
    A = 2 * normal(9, 3)
    B = 2 * normal(8, 3)
    A[4] = B[6] = A[5, 1] = B[5, 1] = 0
    check_kernel_function(A, B, kernel, FLOAT32, 32, differences)


@pytest.mark.parametrize("kernel", ["laplacian", "minmax", "chi2"])
def test_minima_and_maxima_keep_the_digits_of_float64(cuda, kernel):
    check_kernel_function(normal(9, 3) * 1.1, normal(8, 3) * 1.1, kernel, FLOAT64, 64)


def sparse_rows(n, d, length):
    """The first row has `length` entries, the second none, and the others a few. All draw on the same columns."""
    rng = np.random.default_rng(n)
    pool = np.random.default_rng(d).choice(d, min(d, 150), replace=False)
    lengths = np.r_[length, 0, rng.integers(1, 5, n - 3), length]
    columns = rng.random((n, len(pool))).argsort(axis=1).argsort(axis=1) < lengths[:, None]
    rows, chosen = columns.nonzero()
    return sp.csr_matrix((normal(len(rows)) / 2, (rows, pool[chosen])), (n, d))


def csr_operand(X, first, place):
    """The matrix lies on the device in another order."""
    order = np.random.default_rng(0).permutation(X.shape[0])
    stored = X[order]
    return (
        at(place.index, stored.data, FLOAT32), at(place.index, stored.indices, INT32),
        at(place.index, stored.indptr.astype(INT64) + place.index, INT64),
        at(first, place.index + order.argsort(), INT64),
        at(place.index, np.asarray(stored.power(2).sum(axis=1)), FLOAT32),
    )  # fmt: skip


def sparse_launches(A, B, place, gamma=GAMMA, differences=0, size=128):
    """The sources are cut into two launches, the second of which begins amid a task."""
    from gpusvm.backends.cuda.sparse import room_for

    n, d = A.shape
    m = B.shape[0]
    csr = (*csr_operand(A, place.index + place.skipped, place), *csr_operand(B, place.source, place))
    room = room_for(max(B[first : first + size].nnz for first in (0, *range(3, m, size))), d, FLOAT32)
    macros = formula_macros(KERNELS["rbf"], differences)

    def run(job, targets, depth, *results):
        for low, high in ((0, 3), (3, m)):
            count = -(-(high - low) // size)
            groups = d, place.source + low, place.source + high, size, room, at(0, np.ones(count * room // 4), FLOAT32)
            if not differences:
                launch("build_panels", FLOAT32, (count,), 1024, *csr[5:9], *groups)
            operands = *csr, *groups, moved(two_tasks(n, m), place), gamma, 0.0, 0
            grid = -(-(n - 2) // targets), 2, depth or count
            name = variant(f"sparse_{job}", **macros)
            threads = 1024 if job == "product" else 256
            launch(name, FLOAT32, grid, threads, *operands, *results, skipped_blocks=place.skipped // targets)

    def rows(out_rows, out):
        run("rows", 16, None, at(place.source, out_rows, INT64), out)

    def product(depth, coef, columns, *results):
        run("product", 256, depth, at(place.source * columns, coef, FLOAT32), columns, *results)

    return rows, product


@pytest.mark.parametrize(("d", "differences", "size"), [(64, 0, 128), (5000, 0, 128), (50_000, 0, 2), (64, 1, 128)])
def test_sparse_rows(place, d, differences, size):
    """Where the longest rows have every column, the last bucket and the last packet are read."""
    A = sparse_rows(21, d, 130)
    B = sparse_rows(5 + size + 6, d, 130)
    rows = sparse_launches(A, B, place, differences=differences, size=size)[0]
    check_rows(rows, kernel_matrix(A, B, "rbf", GAMMA), place, FLOAT32)


@pytest.mark.parametrize("columns", [1, 2])
def test_sparse_product(place, columns):
    A = sparse_rows(261, 64, 40)
    B = sparse_rows(5 + 128 + 33, 64, 35)
    product = sparse_launches(A, B, place)[1]
    check_sums(product, kernel_matrix(A, B, "rbf", GAMMA), normal(B.shape[0], columns), place, FLOAT32, 2)


def test_a_search_wraps_round_the_end_of_its_table(cuda):
    """Both columns belong in the last of eight buckets."""
    columns = np.flatnonzero((np.arange(1000) * 2654435769 % 2**32) >> 29 == 7)[:2]
    B = sp.csr_matrix((np.tile([1.0, 2.0], 6), np.tile(columns, 6), 2 * np.arange(7)), (6, 1000))
    place = PLACES[FORWARD]
    check_rows(sparse_launches(B, B, place, size=1)[0], np.ones((6, 6)), place, FLOAT32)


def test_sparse_shares_are_added_in_one_order(cuda):
    """The coefficients differ so much in size that float64 rounds their sums."""
    B = sp.csr_matrix((3 + 130 * 4, 4))
    coef = normal(B.shape[0], 1) * 2.0 ** (40 * normal(B.shape[0], 1).clip(-1, 1))
    place = PLACES[FORWARD]
    product = sparse_launches(B[:3], B, place, 0.0, 1, size=4)[1]
    for shift in range(3):
        whole, divided = (sums_of(product, 3, np.roll(coef, 7 * shift), place, FLOAT32, depth) for depth in (1, 64))
        assert (whole == divided).all()


def test_sparse_shares_of_several_groups(place):
    B = sp.csr_matrix((3 + 65 * 4, 4))
    check_flushes(sparse_launches(B[:3], B, place, 0.0, 1, size=4)[1], B.shape[0], 2, place, 64)


def stored_launch(K, place):
    n, m = K.shape
    tasks = two_tasks(n, m)
    slab = at(place.index + place.skipped, K.T, FLOAT32)
    offsets = at(place.source, place.index + n * np.arange(m) + 2 * (np.arange(m) >= 5), INT64)

    def run(depth, coef, columns, *results):
        groups = -(-columns // 4)
        grid = -(-(n - 2) // 128) * groups, 2, depth
        arguments = slab, offsets, moved(tasks, place), at(place.source * columns, coef, FLOAT32), columns, *results
        launch("sum_rows", FLOAT32, grid, 128, *arguments, skipped_blocks=place.skipped // 128 * groups)

    return run


@pytest.mark.parametrize("columns", [1, 4, 5])
def test_stored_rows(place, columns):
    K = normal(133, 40)
    check_sums(stored_launch(K, place), K, normal(40, columns), place, FLOAT32, 2)


def test_clear_sums(place):
    sums = at(place.skipped, np.ones(131), FLOAT64)
    launch("clear_sums", FLOAT64, (2,), 128, sums, place.skipped + 130, skipped_blocks=place.skipped // 128)
    assert tail(sums, place.skipped).tolist() == [0] * 130 + [1]


def test_the_first_variable_may_lose_all_its_flags(cuda):
    flags = at(0, np.ones(2), np.dtype(np.uint8))
    launch("set_flags", FLOAT64, (1,), 256, np.array([0, -1]), 2, flags)
    assert flags.get().tolist() == [0, 1]


def test_stored_shares_of_several_flushes(place):
    K = np.ones((3, 5 + 17 * 32))
    check_flushes(stored_launch(K, place), K.shape[1], 32, place, 16)


# The kernel takes the name of one that uses add_up_splits, since that is how a mutant finds its checks.
WATCHED_ARRIVAL = """
static int* seen;
#define __threadfence() seen[0]++
#define atomicAdd(counter, one) (seen[1] = seen[0], seen[2]++, atomicAdd(counter, one))
COMMON
extern "C" __global__ void __launch_bounds__(64) sum_rows(double* partials, int* arrivals, int* counts) {
    double totals[1] = {};
    seen = counts + 3 * blockIdx.z;
    add_up_splits(totals, 64, partials, arrivals);
}
"""


def test_a_block_arrives_between_fences(emulator):
    """The emulator's blocks never overlap, so this watches the order of steps that makes an overlap safe.

    All 64 threads fence their totals, one then announces the block, and it fences again before anything is read.
    """
    counts = at(0, np.zeros(6), INT32)
    kernel = cupy.RawKernel(WATCHED_ARRIVAL.replace("COMMON", source_of("common.cuh")), "sum_rows", ("-DREAL=float",))
    kernel((1, 1, 2), (64,), (at(0, np.zeros(128), FLOAT64), at(0, [0], INT32), counts))
    assert counts.get().tolist() == [65, 64, 1] * 2


def gather(name, dtype, count, place, *arguments):
    launch(name, dtype, (-(-count // 4),), 128, *arguments, skipped_blocks=place.skipped // 4)


@pytest.mark.parametrize(("given", "power"), [(FLOAT32, 2), (FLOAT64, 2), (FLOAT64, 1)], ids=str)
def test_gather_dense(place, given, power):
    """The centre is taken off, and the norm summed, in float64."""
    d = 35
    first = place.skipped
    centre = normal(d) / 3 + 1000
    X = (normal(6, d) / 3 + centre).astype(given)
    rows = np.array([5, 0, 2, 2, 1])
    expected = (X[rows] - centre).astype(FLOAT32)
    values = at(first * d, np.ones(expected.size), FLOAT32)
    norms = at(first, np.ones(5), FLOAT32)
    source = at(place.index * d, X, given), given == FLOAT64, d, centre, at(first, place.index + rows, INT64)
    gather("gather_dense", FLOAT32, 5, place, *source, first + 5, values, norms, power == 2, False)
    assert (tail(values, first * d) == expected.ravel()).all()
    assert (tail(norms, first) == (np.abs(expected, dtype=FLOAT64) ** power).sum(axis=1).astype(FLOAT32)).all()


@pytest.mark.parametrize("d", [32, 35])
def test_gather_for_tensor_cores(place, d):
    """Rows of any size keep 22 bits, and so do the small entries of a row."""
    first = place.skipped
    X = normal(5, d) * np.array([1, 1e-15, 1e15, 0, 1])[:, None]
    X[4, 1:] /= 1e6
    X = X.astype(FLOAT32)
    expected = split_into_halves(X[::-1])
    values = at(first * expected.shape[1], np.ones(expected.size), FLOAT32)
    source = at(place.index * d, X, FLOAT32), False, d, np.zeros(d), at(first, place.index + np.arange(5)[::-1], INT64)
    gather("gather_dense", FLOAT32, 5, place, *source, first + 5, values, at(first, np.ones(5), FLOAT32), True, True)
    assert tail(values, first * expected.shape[1]).tobytes() == expected.tobytes()


@pytest.mark.parametrize("power", [1, 2])
def test_gather_sparse(place, power):
    first = place.skipped
    X = sparse_rows(30, 150, 70)
    rows = np.r_[29:-1:-1, 0]
    expected = X[rows]
    values = at(place.index, np.ones(expected.nnz), FLOAT32)
    indices = at(place.index, np.ones(expected.nnz), INT32)
    norms = at(first, np.ones(31), FLOAT32)
    far = 2 * place.index
    source = at(far, X.data, FLOAT64), True, at(far, X.indices, INT32), X.indptr.astype(INT64) + far
    chosen = at(first, rows, INT64), first + 31, at(first, expected.indptr.astype(INT64) + place.index, INT64)
    gather("gather_sparse", FLOAT32, 31, place, *source, *chosen, values, indices, norms, power == 2)
    assert (tail(values, place.index) == expected.data).all() and (tail(indices, place.index) == expected.indices).all()
    assert (tail(norms, first) == (abs(expected.toarray()) ** power).sum(axis=1).astype(FLOAT32)).all()


def measured(place, count, d, values, indices, starts, centre, origin):
    total = place.skipped + count
    figures = at(6 * total - count, np.ones(count), FLOAT64)
    sparse = indices, indices.dtype.itemsize * (starts.size > 0), starts
    points = len(centre) > 0, centre, origin
    gather("measure_rows", FLOAT64, count, place, values, True, *sparse, total, d, *points, figures)
    return np.array([tail(figures[: k * total], k * total - count) for k in range(1, 7)])


def test_measure_dense_rows(place):
    """The rows lie far from the origin, and that far from zero, so moments about any other point would cancel."""
    origin = normal(35) / 3 + 1e7
    data = normal(5, 35) / 3 + 1e6 + origin
    data[3:] -= 2e6
    X = data - origin
    centre = X.mean(axis=0)
    none = np.zeros(0, INT64)
    found = measured(place, 5, 35, at(place.skipped * 35, data, FLOAT64), none, none, centre, origin)
    expected = X.sum(axis=1), 35 * X.var(axis=1), np.square(X - centre).sum(axis=1)
    expected += -X.clip(max=0).sum(axis=1), X @ origin, np.zeros(5)
    for pair in zip(found, expected, strict=True):
        close(*pair, FLOAT64)


@pytest.mark.parametrize("dtype", [INT32, INT64], ids=str)
def test_measure_sparse_rows(place, dtype):
    rows = [range(40), [], [0, 39], [3, 3], [4, 2], [40], [-1], [2**32 if dtype == INT64 else 41], [*range(33), 32]]
    faults = [0, 0, 0, 1, 1, 2, 2, 2, 1]
    indices = np.concatenate(rows)
    starts = np.cumsum([0, *map(len, rows)])
    values = normal(len(indices)) / 3
    parts = np.split(values, starts[1:-1])
    csr = at(place.index, values, FLOAT64), at(place.index, indices, dtype)
    found = measured(place, 9, 40, *csr, at(place.skipped, starts + place.index, INT64), *np.zeros((2, 0)))
    zeros = np.zeros(9)
    negatives = [-x[x < 0].sum() for x in parts]
    close(found, np.array([[x.sum() for x in parts], zeros, [x @ x for x in parts], negatives, zeros, faults]), FLOAT64)


@pytest.mark.parametrize(("has_seeds", "looks_ahead", "blocks"), [(1, 0, 1), (1, 1, 67), (0, 0, 67), (1, 0, 133)])
def test_working_sets(place, has_seeds, looks_ahead, blocks):
    """All values are whole multiples of a unit that float32 cannot hold, so there are ties and nothing is rounded."""
    unit = 1 + 2.0**-30
    chosen_bit = 16
    stretched = 1 + blocks // 16
    far = place.index
    counts, sizes, slices = np.array([(2200, 1904, 520), (31, 48, 33), (2100, 96, 9), (300, 16, 1), (200, 16, 2)]).T
    slices = slices.clip(max=8 * blocks)
    starts = starts_of(counts)
    n = starts[-1]
    rng = np.random.default_rng(0)
    v = rng.integers(-20, 21, n) * unit
    flags = rng.integers(4, size=n) << 2 * rng.integers(2, size=n)
    was_chosen = rng.random(n) < 0.2
    tied = starts[4] + np.array([0, 192])  # the best of a slice, which one thread reads both of
    v[tied] = 20 * unit
    flags[tied] = 1
    lowest = np.array([0, starts[4] + 1])
    v[lowest] = -20 * unit
    flags[lowest] = 2
    if blocks > 100:  # the first variable wins on the other side
        v[0] = 20 * unit
        flags[0] = 1
    scales = rng.choice([-2.0, -1, 1, 2], n)
    levels = 2.0**-148, 1, 1 + 2.0**-22, 1 + 2.0**-14, 1 + 255 * 2.0**-22, 4  # their keys differ in each digit
    nearness = rng.choice(levels, n, p=[0.3, 0.5, *[0.05] * 4])
    request = Request.of(
        2, sizes, slices, tol=2 * unit, offsets=rng.integers(-9, 9, (5, 2)) * unit, seed=0 if has_seeds else -1,
        extremes=rng.integers(-25, -9, (5, 4)) * unit, goal=np.array([0, 0, 0, 40, 39]) * unit,
    )  # fmt: skip
    plans = request.plans.copy()
    plans["first"] += far
    changed = np.sort(rng.permutation(n)[:900])
    current = flags + chosen_bit * was_chosen
    changes = at(place.skipped, np.append(-1, (changed + far) << 8 | current[changed]), INT64)
    stored = at(far, current ^ 3 * np.isin(range(n), changed), np.dtype(np.uint8))
    order = rng.permutation(n)
    gradient = at(far, v + order, FLOAT64), stored, at(far, order + far, INT64), at(far, np.arange(n), FLOAT64)
    seeds = at(far, (nearness / np.abs(scales))[order.argsort()], FLOAT64), at(far, scales, FLOAT64), True
    keys = at(far, np.ones(n), INT32)
    found = at(0, np.ones(5 * blocks * 8 * 9), INT64)
    rows = at(far, np.arange(n) + 7, INT64)
    seats = request.seats + 3
    first_list = 5 * FINDINGS.itemsize // 8
    out = at(first_list + far, np.full(4 * seats, -5), INT64)
    plans = plans.view(INT64)
    tallies = at(0, np.ones(5 * 1025), INT32)
    selection = starts + far, keys, tallies
    counts = at(0, np.ones(5 * stretched * 8), INT64)
    launch("set_flags", FLOAT64, (4,), 256, changes, changes.size, stored, skipped_blocks=place.skipped // 256)
    launch(
        "violating_pairs", FLOAT64, (blocks, 5), 256, *gradient, *seeds, plans, starts + far, looks_ahead, keys, found
    )
    launch("mark_winners", FLOAT64, (1, 5), 512, plans, found, blocks, looks_ahead, keys, tallies, out)
    for number in range(4):
        launch("tally_digit", FLOAT64, (stretched, 5), 256, *selection, number)
    launch("count_members", FLOAT64, (stretched, 5), 256, *selection, counts)
    lists = first_list, seats, out
    launch("seat_members", FLOAT64, (stretched, 5), 256, *selection, counts, plans, *gradient, rows, *lists)

    all_lists = tail(out, first_list + far).reshape(4, seats)
    for p, (plan, findings) in enumerate(zip(request.plans, tail(out[:first_list], 0).view(FINDINGS), strict=True)):
        own = slice(*starts[p : p + 2])
        figures, winners, members = _expected(plan, v[own], flags[own], was_chosen[own] * looks_ahead, nearness[own])
        assert {name: findings[name].tolist() for name in figures} == figures and findings["size"] == len(members)
        members = starts[p] + np.array(members, int)
        lists, unused = np.split(all_lists[:, plan["first"] :][:, : plan["size"]], [len(members)], axis=1)
        assert (lists[0] == members + far).all() and (lists[1].view(FLOAT64) == v[members]).all()
        assert set(members[lists[2] >= WINNER] - starts[p]) == winners & set(members - starts[p])
        assert (lists[3] == members + 7).all() and (unused[3] == tail(rows[:1], 0)).all()
        assert not has_seeds or FREE_KEY not in lists[2]
        flags[members] += chosen_bit
    assert (tail(stored, far) == flags).all() and (all_lists[3, -3:] == tail(rows[:1], 0)).all()


def test_the_select_takes_exactly_the_largest_keys(cuda):
    """Each problem wants another number of the same keys: all that reach some key, one more, or half of its equals."""
    rng = np.random.default_rng(0)
    levels = np.sort([0x7F << 24 | digit for digit in (255, 247, 240, 100, 8, 0)] + [0xFF00, 1])[::-1]
    n = 2300
    keys = rng.choice(np.append(levels, 0), n).astype(INT32)
    reaching = np.array([(keys >= level).sum() for level in levels])
    wanted = np.r_[reaching, reaching[:3] + 1, reaching[-1] - 20, n]
    count = len(wanted)
    request = Request.of(1, wanted, 1)
    starts = n * np.arange(count + 1)
    tallies = np.zeros((count, 1025), INT32)
    tallies[:, 0] = wanted
    selection = starts, np.tile(keys, count), cupy.asarray(tallies)
    counts = at(0, np.ones(count * 72), INT64)
    first_list = count * FINDINGS.itemsize // 8
    out = at(0, np.zeros(first_list + 4 * request.seats), INT64)
    zeros = np.zeros(count * n, INT64)
    gradient = zeros.astype(FLOAT64), zeros.astype(np.uint8), zeros, np.zeros(1), zeros
    for number in range(4):
        launch("tally_digit", FLOAT64, (9, count), 256, *selection, number)
    launch("count_members", FLOAT64, (9, count), 256, *selection, counts)
    lists = first_list, request.seats, out
    launch("seat_members", FLOAT64, (9, count), 256, *selection, counts, request.plans.view(INT64), *gradient, *lists)
    words = out.get()
    for p, size in enumerate(words[:first_list].view(FINDINGS)["size"]):
        expected = np.sort((-keys).argsort(kind="stable")[: min(wanted[p], reaching[-1])])
        assert np.array_equal(words[first_list + request.plans["first"][p] :][:size], starts[p] + expected)
