"""Copies overlap other work, and a wait for the device can be cut short."""

import _thread
import re
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gpusvm
from gpusvm.data.matrix import HostMatrix
from gpusvm.model.predictor import Predictor
from gpusvm.runtime.threads import Cancelled, OutOfTime, deadline, team_of
from tests.emulator.machine import COPIES_EARLY, EARLY, LATE, machine
from tests.support import blobs

cupy = pytest.importorskip("cupy")


@pytest.fixture
def card(stall):
    from gpusvm.backends.cuda.device import Device

    yield Device(0)
    stall.end()  # before the device is dropped, which waits for its streams


def queue_marker(emulator, card):
    """Return a list that gets an item when the main stream comes to this point."""
    reached = []
    emulator.streams[card.main.stream.ptr].queue(lambda: reached.append(True), is_kernel=True)
    return reached


def send_and_ask(card, value, size=5):
    return card.fetch_later(card.upload(np.full(size, value), np.int64, "result"))


def ask_a_stalled_card(card, stall):
    send_and_ask(card, 0)()  # it allocates, which may wait for the card
    stall.begin(card.main.stream.ptr)
    return send_and_ask(card, 7)


@pytest.mark.parametrize("timing", [LATE, EARLY, COPIES_EARLY])
def test_three_answers_are_valid_together(card, timing):
    machine.timing = timing
    answers = [send_and_ask(card, 0), send_and_ask(card, 1)]
    for k in range(7):
        oldest = answers[k]()
        answers.append(send_and_ask(card, k + 2))
        assert (card.fetch(card.upload(np.full(5, -1), np.int64, "result")) == -1).all()
        assert oldest.tolist() == [k] * 5
    with pytest.raises(RuntimeError, match="overwritten"):
        answers[-4]()


def test_an_answer_does_not_wait_for_later_work(emulator, card):
    first = send_and_ask(card, 1)
    reached = queue_marker(emulator, card)
    later = send_and_ask(card, 2), send_and_ask(card, 3)
    assert first()[0] == 1 and not reached
    assert later[1]()[0] == 3 and later[0]()[0] == 2 and reached


@pytest.mark.parametrize("ending", ["outgrown", "dropped"])
def test_pinned_memory_is_kept_while_a_copy_may_write_to_it(emulator, ending):
    from gpusvm.backends.cuda import pinned
    from gpusvm.backends.cuda.device import Device

    card = Device(0)
    stream = card.main.stream  # destroying it would finish its work
    source = cupy.asarray(np.zeros(50_000))
    source.get()
    pinned._idle.clear()
    card.fetch_later(source[:5])
    for _ in range(3 * (ending == "outgrown")):
        card.fetch_later(source)
    if ending == "dropped":
        del card
    theirs = pinned.pinned(0, 3 * 4096)  # the first buffers would be handed on for this size
    theirs[:] = 1
    stream.synchronize()
    assert (theirs == 1).all()


@pytest.mark.parametrize("timing", [LATE, EARLY, COPIES_EARLY])
def test_an_upload_waits_only_for_the_half_that_it_needs(emulator, card, monkeypatch, timing):
    monkeypatch.setattr("gpusvm.backends.cuda.transfers.HALF_BYTES", 4096)
    emulator.timing = timing
    values = np.arange(9 * 512)
    target = card.scratch("result", len(values), values.dtype)
    card.send(values[:1024], target)
    assert emulator.counts["waits"] == 0
    reached = queue_marker(emulator, card)
    card.send(values[1024:1536], target[1024:])
    assert emulator.counts["waits"] == 1 and bool(reached) == (timing == EARLY)
    card.send(values[1536:], target[1536:])
    assert (card.fetch(target) == values).all()


@pytest.mark.parametrize("half", [64, 256, 4096], ids=["part of a row", "two rows", "many rows"])
def test_rows_are_packed_in_pieces_of_the_pinned_memory(card, monkeypatch, half):
    from gpusvm.backends.cuda.operands import Packer

    monkeypatch.setattr("gpusvm.backends.cuda.transfers.HALF_BYTES", half)
    X = blobs(90, 13)[0]
    rows = np.arange(90)[::-1].copy()
    packed = Packer(card, X.dtype, X[0], 47).pack(HostMatrix(X), None, rows, "targets")
    assert (card.fetch(packed.values).reshape(X.shape) == X[rows] - X[0]).all()
    np.testing.assert_allclose(card.fetch(packed.norms), np.square(X[rows] - X[0]).sum(axis=1))


@pytest.mark.parametrize("timing", [LATE, EARLY, COPIES_EARLY])
def test_a_prediction_starts_the_next_tile_before_it_waits(launches, monkeypatch, timing):
    monkeypatch.setattr("gpusvm.backends.local.expansion._TILE_BYTES", 1)
    monkeypatch.setattr("gpusvm.backends.local.expansion._TILE_UNIT", 16)
    X, y = blobs(75, 4)
    model = gpusvm.SVC(device="cpu", kernel="poly", precision="float32").fit(X, y)._fitted_model()
    X[[3, 40]] *= 1e14  # these overflow float32, and are computed again while the next tile is under way
    expected = Predictor(model, "cpu").map(HostMatrix(X), np.asarray)
    machine.timing = timing
    launched = []

    def finish(values):
        launched.append(len(launches.of("dense_product")))
        return values

    np.testing.assert_allclose(Predictor(model, "cuda").map(HostMatrix(X), finish), expected, rtol=1e-4, atol=1e-4)
    assert launched == [3, 4, 6, 7, 7]


@pytest.mark.parametrize("timing", [LATE, EARLY, COPIES_EARLY])
@pytest.mark.parametrize("n", [3, 9 * 512 + 1])
def test_a_data_set_goes_through_all_lanes_after_what_was_sent_before(cuda, monkeypatch, timing, n):
    from gpusvm.backends.cuda.device import Device

    monkeypatch.setattr("gpusvm.backends.cuda.transfers.HALF_BYTES", 4096)
    machine.timing = timing
    card = Device(0)
    with team_of(3):
        earlier = card.upload(np.full(5, -1), np.int64, card.budget)
        data = card.upload_data(np.arange(n), card.budget)
        later = card.upload(np.full(5, -2), np.int64, card.budget)
    assert [card.fetch(array).tolist() for array in (earlier, data, later)] == [[-1] * 5, list(range(n)), [-2] * 5]


def test_copies_refuse_what_they_would_misread(card):
    target = card.scratch("result", 8, np.dtype(np.int64))
    for bad in (target[:3], target[::2]):
        with pytest.raises(ValueError, match="contiguous"):
            card.send(np.arange(4), bad)
    with pytest.raises(ValueError, match="contiguous"):
        card.fetch(target[::2])


def test_a_deadline_ends_a_long_wait_and_the_answer_still_comes(stall, card):
    answer = ask_a_stalled_card(card, stall)
    with pytest.raises(OutOfTime), deadline(lambda: True):
        answer()
    stall.end()
    assert answer()[0] == 7 and not stall.hung


def test_a_short_wait_does_not_sleep(card, monkeypatch):
    sleeps = []
    clock = SimpleNamespace(perf_counter=lambda: 1e3, sleep=sleeps.append)
    monkeypatch.setattr("gpusvm.backends.cuda.transfers.time", clock)
    assert send_and_ask(card, 7)()[0] == 7 and not sleeps


def test_a_cancelled_team_ends_a_long_wait(stall, card):
    answer = ask_a_stalled_card(card, stall)
    with pytest.raises(Cancelled), team_of(1) as team:
        team.cancel()
        answer()
    assert not stall.hung


def test_an_error_of_the_device_ends_the_wait(card, monkeypatch):
    def fail(event):
        raise cupy.cuda.runtime.CUDARuntimeError(700)

    monkeypatch.setattr(cupy.cuda.runtime, "eventQuery", lambda event: 700)
    monkeypatch.setattr(cupy.cuda.runtime, "eventSynchronize", fail)
    with pytest.raises(RuntimeError, match="IllegalAddress"):
        send_and_ask(card, 7)()


def test_ctrl_c_ends_a_fit_while_the_device_is_busy(stall, memory, monkeypatch):
    """Freeing memory would wait for the device, so the memory goes back only when the device is done."""
    gpusvm.SVC(device="cuda").fit(*blobs(100))  # it loads the CUDA kernels, which may wait for the card
    record = cupy.cuda.runtime.eventRecord
    query = cupy.cuda.runtime.eventQuery

    def stall_and_record(event, stream):
        if not stall.has_begun:
            stall.begin(stream)
            monkeypatch.setattr(cupy.cuda.runtime, "eventQuery", interrupt_and_query)
        record(event, stream)

    def interrupt_and_query(event):
        monkeypatch.setattr(cupy.cuda.runtime, "eventQuery", query)
        _thread.interrupt_main()
        return query(event)

    monkeypatch.setattr(cupy.cuda.runtime, "eventRecord", stall_and_record)
    with pytest.raises(KeyboardInterrupt):
        gpusvm.SVC(device="cuda").fit(*blobs(100))
    assert memory.used > 0 and not stall.hung
    stall.end()
    assert memory.used == 0


def test_events_time_each_launch_and_only_when_asked(cuda):
    from gpusvm.backends.cuda.launch import prepared
    from gpusvm.backends.cuda.timing import kernel_times, timed

    arguments = cupy.empty(3), 3
    began = time.perf_counter()
    with kernel_times() as times:
        for _ in range(3):
            prepared("clear_sums", np.dtype(float), (1,), 128, *arguments)()
    elapsed = time.perf_counter() - began
    assert timed("clear_sums", np.dtype(float), print) is print
    assert times.keys() == {"clear_sums float64"} and times["clear_sums float64"]["launches"] == 3
    assert 0 < times["clear_sums float64"]["seconds"] < elapsed


def test_the_yardstick_is_waited_for(emulator):
    from gpusvm.backends.cuda.timing import cublas_product

    cublas_product(np.ones((3, 3)))()
    assert emulator.grids["matmul"] and all(stream.has_reached(stream.end) for stream in emulator.streams.values())


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_fork_cannot_move_pinned_pages(cuda):
    """Before Linux 5.9, a write after a fork gave the parent a new page, while the GPU went on using the old one."""
    from gpusvm.backends.cuda.pinned import pinned

    address = pinned(0, 5 << 20).ctypes.data
    mappings = re.findall(r"^(\w+)-(\w+) .*?VmFlags:(.*?)$", Path("/proc/self/smaps").read_text(), re.M | re.S)
    (flags,) = (flags for first, stop, flags in mappings if int(first, 16) <= address < int(stop, 16))
    assert "dc" in flags.split()  # do not copy
