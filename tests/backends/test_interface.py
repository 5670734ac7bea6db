"""Every backend against plain NumPy, at sizes on either side of a warp, a panel and a tile."""

from contextlib import closing, contextmanager

import numpy as np
import pytest
import scipy.sparse as sp

from gpusvm.backends import select
from gpusvm.backends.local import cached_block
from gpusvm.backends.local.tasks import kernel_rows
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import HostMatrix
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, round_up, starts_of
from gpusvm.runtime.simd import LINE_BYTES
from gpusvm.runtime.threads import team_of
from tests.support import KERNELS, blobs, kernel_matrix

WIDTHS = pytest.mark.parametrize("width", [FLOAT32, FLOAT64], ids=str)
LAYOUTS = {
    "few": (3, 1.0),
    "past a band": (97, 1.0),
    "many": (131, 1.0),
    "narrow sparse": (40, 0.2),
    "wide sparse": (3000, 0.015),
}


def close(found, expected, width, scale=1.0):
    assert found.shape == expected.shape
    # A distance is off by about √d roundings of 2γ‖x‖², which is √131 · 2 · 0.02 · 170 ≈ 80 for the widest data here.
    limit = 80 * np.finfo(width).epsneg * scale * max(1, np.abs(expected).max(initial=0))
    assert (np.abs(found - expected) <= limit).all()  # NaN fails


@contextmanager
def gram_of(X, device, kernel="rbf", gamma=0.02, cache=0, classes=None):
    with team_of(None), closing(select(device).open(HostMatrix(X), cache)) as workspace:
        gram = workspace.gram(KernelFunction(kernel, gamma, 0.3, 3), classes)
        yield gram, kernel_matrix(X, X, kernel, gamma, 0.3, 3)


def block_at(blocks, p, size):
    lines = blocks.values[blocks.starts[p] :][: size * blocks.strides[p]].reshape(size, -1)
    read_by_the_pair_steps = round_up(size, LINE_BYTES // lines.itemsize)
    assert np.isfinite(lines[:, :read_by_the_pair_steps]).all()
    return lines[:, :size]


@WIDTHS
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_blocks_and_products(device, layout, kernel, width):
    d, density = LAYOUTS[layout]
    rng = np.random.default_rng(1)
    with gram_of(blobs(150, d, density=density)[0], device, kernel) as (gram, K):
        sizes = np.array([1, 31, 33, 65])
        rows, starts = rng.integers(150, size=sizes.sum()), starts_of(sizes)
        blocks = gram.blocks(rows, starts, width)
        for p, size in enumerate(sizes):
            own = rows[starts[p] : starts[p + 1]]
            close(block_at(blocks, p, size), K[np.ix_(own, own)], width)
        for n_targets, n_sources, columns in ((0, 5, 1), (5, 0, 1), (1, 1, 2), (33, 129, 1), (65, 49, 5)):
            targets, sources = rng.permutation(150)[:n_targets], rng.permutation(150)[:n_sources]
            coef = rng.normal(size=(n_sources, columns))
            close(gram.product(targets, sources, coef, width), (K[np.ix_(targets, sources)] @ coef).T, width, 8)


@pytest.mark.parametrize("layout", ["many", "narrow sparse"])
def test_ragged_products(device, layout):
    d, density = LAYOUTS[layout]
    rng = np.random.default_rng(2)
    with gram_of(blobs(90, d, density=density)[0], device) as (gram, K):
        a, b = starts_of(np.array([3, 0, 70, 1, 17])), starts_of(np.array([130, 4, 0, 1, 33]))
        targets, sources, coef = rng.integers(90, size=a[-1]), rng.integers(90, size=b[-1]), rng.normal(size=(b[-1], 1))
        runs = [K[np.ix_(targets[a[p] : a[p + 1]], sources[b[p] : b[p + 1]])] @ coef[b[p] : b[p + 1]] for p in range(5)]
        close(gram.products(targets, a, sources, b, coef, FLOAT64), np.concatenate(runs).T, FLOAT64, 8)


@pytest.mark.parametrize("sparse", [False, True])
def test_distances_survive_norms_that_dwarf_the_bandwidth(device, sparse):
    X = blobs(70, 30, density=0.1)[0].toarray()
    X[:, 0] = np.arange(70) // 7 * 1e8  # no centre is near them all
    with gram_of(sp.csr_matrix(X) if sparse else X, device, gamma=0.1) as (gram, K):
        assert gram.data.is_sparse == sparse
        close(block_at(gram.blocks(np.arange(70), np.array([0, 70]), FLOAT64), 0, 70), K, FLOAT64)


@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.parametrize(("n", "slices"), [(1, 1), (31, 33), (33, 7), (1025, 9), (3000, 64)])
def test_violators(device, n, slices, groups):
    rng = np.random.default_rng(n)
    v, flags = rng.integers(-9, 9, n).astype(float), rng.integers(4**groups, size=n).astype(np.uint8)  # many ties
    with gram_of(np.eye(2), device) as (gram, _), closing(gram.gradient(FLOAT32)) as gradient:
        gradient.reset(np.zeros(n, np.int64), v, np.zeros(n), flags)
        watched = rng.integers(n, size=300)
        found = gradient.violators(slices, groups, watched)
    assert (found.watched == v[watched]).all()
    for line in range(2 * groups):
        sign = -1 if line % 2 else 1
        for k in range(slices):
            members = [p for p in range(k, n, slices) if flags[p] >> line & 1]
            best = max(members, key=lambda p: (sign * v[p], -p), default=-1)
            assert (found.positions[line, k], found.values[line, k]) == (best, v[best] if members else -sign * np.inf)


@WIDTHS
@pytest.mark.parametrize(
    ("cache", "k"), [(0, 1), (70_000, 1), (1 << 24, 1), (1 << 24, 3)], ids=["none", "evicts", "ample", "by class"]
)
@pytest.mark.parametrize("layout", ["few", "many", "wide sparse"])
def test_gradient_follows_updates(device, layout, cache, k, width):
    d, density = LAYOUTS[layout]
    (X, classes), rng = blobs(260, d, k, density=density), np.random.default_rng(3)
    rows = np.tile(np.flatnonzero(classes < 2)[:130], 2)  # two variables a row, as in regression
    v, g_bar, flags = rng.normal(size=260), rng.normal(size=260), np.full(260, 3, np.uint8)
    with gram_of(X, device, cache=cache, classes=classes) as (gram, K), closing(gram.gradient(width)) as gradient:
        gradient.reset(rows, v, g_bar, flags)
        members = np.arange(40)
        for _ in range(3):
            sources, coef = rng.permutation(260)[:90], rng.normal(size=(90, 2))
            gradient.update(np.array([0]), np.zeros(1, np.uint8), sources, coef)
            change = K[np.ix_(rows, sources)] @ coef
            v, g_bar = v - change[:, 0], g_bar + change[:, 1]
            members = np.append(
                np.where(rng.random(len(members)) < 0.5, members, rng.integers(260, size=len(members))), 7
            )
            close(
                block_at(gradient.block(members, 40), 0, len(members)), K[np.ix_(rows[members], rows[members])], width
            )
        close(np.stack(gradient.read()), np.stack((v, g_bar)), width, 8)
        assert 0 not in gradient.violators(260, 1, members).positions


@pytest.mark.parametrize("k", [1, 3])
def test_a_block_computes_only_what_the_cache_holds_neither_way(k, monkeypatch):
    (X, classes), computed = blobs(200, 131, k), []
    monkeypatch.setattr(
        cached_block,
        "kernel_rows",
        lambda engine, data, a, b, other: (computed.append(len(a) * len(b)), kernel_rows(engine, data, a, b, other))[1],
    )
    rows, members = np.flatnonzero(classes < 2), np.random.default_rng(4).permutation(120)[:96]
    with gram_of(X, "cpu", cache=1 << 24, classes=classes) as (gram, K), closing(gram.gradient(FLOAT32)) as gradient:
        gradient.reset(rows, np.zeros(len(rows)), np.zeros(len(rows)), np.full(len(rows), 3, np.uint8))
        gradient.update(np.array([0]), np.zeros(1, np.uint8), rows[members[::2]], np.ones((48, 2)))
        close(block_at(gradient.block(members, 96), 0, 96), K[np.ix_(rows[members], rows[members])], FLOAT32)
    assert computed == [48 * 48]
