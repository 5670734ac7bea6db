import pickle
import tempfile
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.model_selection import GroupKFold

import gpusvm
from gpusvm.backends.inputs import as_matrix, on_host
from gpusvm.data.matrix import HostMatrix, dense
from gpusvm.training.centring import along_origin
from tests.support import HAS_GPU, blobs, python, wave


class WithInterface:
    """Another library's array, known only through the CUDA array interface."""

    def __init__(self, array):
        self._array = array
        self.__cuda_array_interface__ = array.__cuda_array_interface__


class WithDlpack:
    """Another library's tensor, known only through DLPack."""

    def __init__(self, array):
        self._array = array

    def __dlpack_device__(self):
        return self._array.__dlpack_device__()

    def __dlpack__(self, **options):
        return self._array.__dlpack__(**options)


FOREIGN = {"dlpack": WithDlpack, "interface": WithInterface}


def on_device(X, kind):
    import cupy
    from cupyx.scipy import sparse

    if kind == "sparse":
        return sparse.csr_matrix(sp.csr_matrix(X))
    if kind == "fortran":
        return cupy.asarray(X.T).T
    return FOREIGN[kind](cupy.asarray(X)) if kind in FOREIGN else cupy.asarray(X, kind)


@pytest.mark.parametrize("kind", ["float64", "float32", "float16", "int32", "fortran", "sparse", *FOREIGN])
def test_device_input_gives_the_same_model_and_device_output(device, cuda, kind):
    import cupy

    X, y = blobs(120, 6, 3)
    X = np.round(2 * X)
    model = gpusvm.SVC(device=device, tol=1e-6).fit(on_device(X, kind), cupy.asarray(y), cupy.asarray(np.ones(120)))
    found = model.decision_function(on_device(X, kind))
    expected = gpusvm.SVC(tol=1e-6).fit(X, y)
    assert isinstance(found, cupy.ndarray)
    np.testing.assert_allclose(found.get(), expected.decision_function(X), atol=1e-5)
    assert model.score(on_device(X, kind), cupy.asarray(y)) == expected.score(X, y)


def svc(**parameters):
    return gpusvm.SVC(gamma=0.2, tol=1e-7, **parameters)


def stored_in_libsvms_format(X, y, weights):
    """That format does not record the number of features, so the model takes wider rows."""
    with tempfile.TemporaryDirectory() as folder:
        gpusvm.save(svc().fit(on_host(X)[:, :2], y), Path(folder, "model"), format="libsvm")
        return gpusvm.load(Path(folder, "model")).decision_function(X)


USES = {
    "fit": lambda X, y, w: svc().fit(X, y, w).decision_function(X),
    "score": lambda X, y, w: svc().fit(X, y).score(X, y, w),
    "callable kernel": lambda X, y, w: svc(kernel=lambda A, B: A @ B.T).fit(X, y).predict(X),
    "linear": lambda X, y, w: gpusvm.LinearSVC(random_state=0).fit(X, y, w).decision_function(X),
    "low rank": lambda X, y, w: gpusvm.LowRankSVC(random_state=0).fit(X, y, w).predict(X),
    "online": lambda X, y, w: gpusvm.OnlineSVC(random_state=0).partial_fit(X, y, [0, 1], w).predict(X),
    "one against the rest": lambda X, y, w: gpusvm.OneVsRestClassifier(svc()).fit(X, y).decision_function(X),
    "search": lambda X, y, w: gpusvm.GridSearchCV(svc(), {"C": [1, 3]}).fit(X, y, sample_weight=w).best_score_,
    "cross_val_score": lambda X, y, w: gpusvm.cross_val_score(svc(), X, y, params={"sample_weight": w}),
    "cross_val_predict": lambda X, y, w: gpusvm.cross_val_predict(svc(), X, y, groups=w, cv=GroupKFold(2)),
    "permutations": lambda X, y, w: gpusvm.permutation_test_score(
        svc(), X, y, groups=w, cv=GroupKFold(2), n_permutations=3
    )[1],
    "certify": lambda X, y, w: gpusvm.certify(svc().fit(X, y, w), X, y, w).objective,
    "shapley_values": lambda X, y, w: gpusvm.shapley_values(svc().fit(X, y), X, X),
    "plot_decision": lambda X, y, w: gpusvm.plot_decision(svc().fit(X, y), X, y).get_xlim(),
    "solve": lambda X, y, w: gpusvm.solve(X, y, -1, w, tol=1e-7).objective,
    "LIBSVM's model": stored_in_libsvms_format,
}


@pytest.mark.parametrize("kind", FOREIGN)
@pytest.mark.parametrize("use", USES)
def test_an_array_needs_nothing_but_its_protocol(cuda, use, kind):
    X, y = blobs(40, 3)
    given = X, y, 1.0 + np.arange(40) % 2
    found = USES[use](*(on_device(array, kind) for array in given))
    np.testing.assert_allclose(on_host(found), USES[use](*given), atol=1e-5)


def test_an_array_interface_is_read_in_place_on_its_own_card(emulator):
    import cupy

    with cupy.cuda.Device(1):
        rows = on_device(blobs(40)[0], "interface")
    matrix = as_matrix(rows)
    assert matrix.number == 1 and matrix.source.values.data.ptr == rows.__cuda_array_interface__["data"][0]


def test_an_array_interface_may_have_strides_and_must_have_rows(cuda):
    import cupy

    X = blobs(40, 6)[0]
    assert (as_matrix(WithInterface(cupy.asarray(X)[::2, 1:])).take(np.arange(20)) == X[::2, 1:]).all()
    with pytest.raises(ValueError, match="must have rows"):
        as_matrix(on_device(X[:0], "interface"))


def test_half_precision_is_widened_no_further_than_float32(emulator):
    X, y = blobs(40, 256)
    model = gpusvm.SVC(device="cuda").fit(X, y)
    rows = on_device(np.tile(X, (100, 1)), "float16")
    model.predict(on_device(np.tile(X, (100, 1)), "float32"))  # this grows the scratch memory
    before = emulator.peak = emulator.used
    model.predict(rows)
    assert emulator.peak - before < 2.5 * rows.nbytes


def test_device_input_stays_there(emulator):
    X, y = blobs(3000, 100, spread=0.2)
    rows = on_device(X, "float64")
    emulator.reset()
    model = gpusvm.SVC(device="cuda", max_device_memory=4, tol=0.1).fit(rows, y)
    model.predict(rows[:500])
    assert max(emulator.counts["bytes to host"], emulator.counts["bytes to device"]) < X.nbytes / 2


@pytest.mark.parametrize("estimator", ["SVC", "OneClassSVM"])
def test_an_offset_leaves_device_input_there(emulator, estimator):
    X, y = blobs(300, 200, spread=0.2)
    fetched = []
    for offset in (0, 1000):
        rows = on_device(X + offset, "float64")
        emulator.reset()
        settings = {"nu": 0.02} if estimator == "OneClassSVM" else {}
        getattr(gpusvm, estimator)(kernel="linear", device="cuda", **settings).fit(rows, y)
        fetched.append(emulator.counts["bytes to host"])
    sample = X[:256].nbytes  # from which the origin is found
    assert fetched[1] < fetched[0] + sample + X.nbytes / 2


@pytest.mark.parametrize("kind", ["float32", "float64", "sparse"])
def test_rows_on_the_device_are_centred_as_on_the_host(cuda, kind):
    X = (blobs(70, 37)[0] + 1000 * (np.arange(37) % 3 == 0)).astype("float64" if kind == "sparse" else kind)
    origin = np.arange(0, 37, 3), np.linspace(999, 1001, 13)
    rows = np.arange(70)
    matrix = as_matrix(on_device(X, kind))
    norms = matrix.square_norms
    host = HostMatrix(sp.csr_matrix(X) if kind == "sparse" else X)
    with matrix.centred(origin) as found, host.centred(origin) as expected:
        assert (dense(found.take(rows)) == dense(expected.take(rows))).all()
        np.testing.assert_allclose(astuple(found.figures), astuple(expected.figures), rtol=1e-12)
        np.testing.assert_allclose(found.square_norms, expected.square_norms, rtol=1e-12)
        np.testing.assert_allclose(along_origin(found, 1e9), along_origin(expected, 1e9), atol=1e-9)
    assert (dense(matrix.take(rows)) == X).all() and matrix.square_norms is norms


@pytest.mark.parametrize("kind", ["float32", "sparse"])
def test_nan_on_the_device_is_located(cuda, kind):
    X, y = wave(50)
    X[31, 2] = np.nan
    with pytest.raises(ValueError, match="NaN at row 31, column 2"):
        gpusvm.SVR(device=cuda).fit(on_device(X, kind), y)


def spoilt(part, at, value, dtype=np.int32):
    import cupy

    X = sp.csr_matrix(np.eye(60, 40) + np.eye(60, 40, 1))
    rows = on_device(X, "sparse")
    array = getattr(X, part).astype(dtype)
    array[at] = value
    setattr(rows, part, cupy.asarray(array))
    return rows


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("indices", -1, 40), "column index"),
        (("indices", 0, -1), "column index"),
        (("indices", -1, 2**32 + 39, np.int64), "column index"),
        (("indptr", 3, 1), "row pointers"),
        (("indptr", 0, -5), "row pointers"),
        (("indptr", -1, 10**6), "row pointers"),
    ],
)
def test_a_damaged_sparse_matrix_is_refused_as_on_the_host(cuda, change, message):
    y = np.arange(60) % 2
    model = gpusvm.SVC(device=cuda).fit(spoilt("indices", 0, 0, np.int64), y)
    for use in (model.predict, lambda X: model.fit(X, y)):
        with pytest.raises(ValueError, match=message):
            use(spoilt(*change))


@pytest.mark.parametrize("change", [("indices", 1, 0), ("indices", 0, 5)], ids=["repeated", "unsorted"])
def test_indices_need_not_be_canonical(cuda, change):
    X = spoilt("indices", *change[1:])
    y = np.arange(60) % 2
    found, expected = (gpusvm.SVC(device=cuda, tol=1e-8).fit(rows, y) for rows in (X, X.get().toarray()))
    np.testing.assert_allclose(found.decision_function(X).get(), expected.decision_function(X.get()), atol=1e-6)


def test_a_full_hash_table_ends_the_search(cuda):
    import cupy

    from gpusvm.backends.cuda.launch import prepared

    up = cupy.asarray
    room = cupy.empty(4 * 3 + 8 * 2, np.int32)
    rows = (up(np.ones(3)), up([0, 1, 2], np.int32), up([0, 3]), up([0]))
    prepared("build_panels", np.dtype(float), (1,), 1024, *rows, 2, 0, 1, 128, room.nbytes, room)()
    keys = room.get()[4:12:4].tolist()
    assert keys == [0, 1] or (HAS_GPU and len(set(keys) & {0, 1, 2}) == 2)  # on a card the three columns race


def test_the_callers_stream_is_waited_for(cuda):
    import cupy
    import cupyx

    X, y = blobs(50)
    host = cupyx.empty_pinned((50, 5))
    rows = cupy.empty((50, 5))
    host[:] = X
    with cupy.cuda.Stream(non_blocking=True) as stream:
        rows.set(host, stream)
        assert gpusvm.SVC(device="cuda").fit(rows, y).score(X, y) == gpusvm.SVC().fit(X, y).score(X, y)


def test_a_model_from_a_gpu_predicts_where_there_is_none(cuda, tmp_path):
    X, y = blobs(60)
    model = gpusvm.SVC(device=cuda).fit(X, y)
    expected = model.predict(X).tolist()
    (tmp_path / "pickle").write_bytes(pickle.dumps((model, X)))
    gpusvm.save(model, tmp_path / "model")
    code = (
        "import gpusvm, pickle, sys; m, X = pickle.load(open(sys.argv[1], 'rb')); "
        "print(m.predict(X).tolist(), gpusvm.load(sys.argv[2]).predict(X).tolist())"
    )
    ran = python(code, tmp_path / "pickle", tmp_path / "model", CUDA_VISIBLE_DEVICES="")
    assert ran.stdout.strip() == f"{expected} {expected}", ran.stderr
