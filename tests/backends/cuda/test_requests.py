"""The engine's requests, with buffers so small that each is cut into tiles, under every timing of the streams."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from gpusvm.backends import select
from gpusvm.backends.inputs import as_matrix
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, INT32, round_up, starts_of
from tests.backends.test_interface import close
from tests.emulator.machine import COPIES_EARLY, EARLY, LATE, machine
from tests.support import blobs, kernel_matrix

N = 70
KERNEL = KernelFunction("rbf", 0.05)
TILE_ROWS = 16
# The first task ends where a tile does. The others share their targets, which start inside a tile.
TASKS = np.array([[0, 16, 0, 3, 1, 160], [21, N, 3, 9, 20, 160], [21, N, 9, 40, 90, 160]])


@pytest.fixture(params=[(5, 1.0), (40, 1.0), (60, 0.1)], ids=["dense", "tensor", "sparse"])
def X(request):
    X = blobs(N, request.param[0], density=request.param[1])[0]
    return X[np.argsort((X != 0).sum(axis=1).ravel().tolist(), axis=None)]  # so later tiles need more memory


@pytest.mark.parametrize(
    ("rows_lie", "timing"),
    [("streamed", LATE), ("streamed", EARLY), ("streamed", COPIES_EARLY), ("packed", LATE), ("kept", LATE)],
)
@pytest.mark.parametrize("is_copied", [False, True])
def test_rows_and_sums(cuda, X, rows_lie, timing, is_copied):
    from gpusvm.backends.cuda.operands import StreamedRows

    machine.timing = timing
    targets = np.roll(np.arange(N), 3)
    sources = np.arange(40)[::-1] + 9
    K = kernel_matrix(X[targets], X[sources], "rbf", KERNEL.gamma)
    with closing(select("cuda").open(HostMatrix(X), 0)) as workspace:
        data = workspace.data
        if is_copied:
            workspace.gram(KERNEL)
        workspace.plan = replace(workspace.plan, batch_rows=TILE_ROWS, work_bytes=2048, working_set=8)
        workspace.device.scratch_sizes = {}
        engine = workspace.engine(KERNEL, FLOAT32)
        is_kept = rows_lie == "kept"
        packed = StreamedRows(data, targets) if rows_lie == "streamed" else engine.pack_targets(data, targets, is_kept)
        operands = packed, engine.pack_sources(data, sources), TASKS

        def check(request, expected, dtype):
            out = engine.result(expected.size, dtype)
            engine.clear(out.view(FLOAT64))
            request(out)
            close(engine.fetch(out), expected.ravel(), FLOAT32)

        out_rows = np.roll(np.arange(40), 1)
        expected = np.zeros((40, 160))
        for first, stop, low, high, start, _ in TASKS:
            expected[out_rows[low:high], start : start + stop - first] = K[first:stop, low:high].T
        check(lambda out: engine.fill(*operands, out_rows, out), expected, FLOAT32)
        for columns in (2, 3):
            coef = np.random.default_rng(0).normal(size=(40, columns))
            expected = np.zeros((columns, 160))
            for first, stop, low, high, start, _ in TASKS:
                expected[:, start : start + stop - first] = (K[first:stop, low:high] @ coef[low:high]).T
            check(lambda out, c=coef: engine.contract(*operands, engine.pack_coefficients(c), out), expected, FLOAT64)


@pytest.mark.parametrize("work_bytes", [1 << 20, 3000])
def test_sparse_groups_have_exactly_the_room_that_they_need(cuda, work_bytes):
    """No two rows share a column, so each entry takes a packet. The task starts amid a group."""
    lengths = np.repeat([1, 2], [128, 256])
    X = sp.csr_matrix((np.ones(lengths.sum()), np.arange(lengths.sum()), starts_of(lengths)), (384, 5000))
    rows = np.arange(384)
    tasks = np.array([[0, 16, 120, 260, 0, 16]])
    with closing(select("cuda").open(HostMatrix(X), 0)) as workspace:
        workspace.plan = replace(workspace.plan, work_bytes=work_bytes)
        workspace.device.scratch_sizes = {}
        engine = workspace.engine(KERNEL, FLOAT32)
        out = engine.result(140 * 16, FLOAT32)
        operands = engine.pack_targets(workspace.data, rows[250:266]), engine.pack_sources(workspace.data, rows)
        engine.fill(*operands, tasks, rows - 120, out)
        close(engine.fetch(out), kernel_matrix(X[120:260], X[250:266], "rbf", KERNEL.gamma).ravel(), FLOAT32)
        assert workspace.device._scratch["panels"].size <= round_up(work_bytes, 16)


def hold_a_launch(device, sums):
    """It adds 1 to three sums. No table of this launch but one is a multiple of 16 bytes long."""
    tables = np.ones(3, FLOAT32), np.zeros(1, np.int64), np.array([0, 3, 0, 1, 0, 0]), np.ones(1, FLOAT32)
    device.launch("sum_rows", FLOAT32, (1,), 128, *tables, 1, sums, np.zeros(1), np.zeros(1, INT32))


def test_tables_have_room_for_their_padding(cuda):
    from gpusvm.backends.cuda.device import Device

    device = Device(0)
    sums = device.upload(np.zeros(3), FLOAT64, "sums")
    hold_a_launch(device, sums)
    assert device.fetch(sums).tolist() == [1, 1, 1]


def test_a_held_launch_does_not_keep_outgrown_memory(cuda):
    from gpusvm.backends.cuda.device import Device

    device = Device(0, 2 << 20)
    hold_a_launch(device, device.scratch("sums", 1 << 17, FLOAT64))
    assert device.scratch("sums", 1 + (1 << 17), FLOAT64).size > 1 << 17


def test_rows_are_read_only_when_the_callers_stream_has_written_them(cuda, monkeypatch):
    """That stream also narrows wide indices. Freeing memory would hide a missing wait, so here it does not wait."""
    import cupy
    import cupyx.scipy.sparse

    monkeypatch.setattr(machine, "finish_all", lambda: None)
    X = blobs(9, 20, density=0.3)[0]
    rows = cupyx.scipy.sparse.csr_matrix(X)
    rows.indices = cupy.asarray(X.indices, np.int64)
    dense = cupy.empty(X.shape)
    host = cupyx.empty_pinned(X.shape)
    host[:] = X.toarray()
    cupy.cuda.get_current_stream().synchronize()
    with cupy.cuda.Stream(non_blocking=True) as stream:
        dense.set(host, stream)
        np.testing.assert_allclose(as_matrix(dense).figures.sums, host.sum(axis=1))
        assert (as_matrix(rows).take(np.arange(9)) != X).nnz == 0
