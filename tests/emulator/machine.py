"""The emulated computer: its cards, what it counts, and streams that do nothing until they are waited for."""

import collections
import threading

FORWARD, BACKWARD, SHUFFLED = 0, 1, 7
lock = threading.RLock()


class Misuse(AssertionError):
    """Something that real CuPy or CUDA would misread or leave undefined."""


class Machine:
    def __init__(self):
        self.cards = 2
        self.used = 0
        self.reset()

    def reset(self):
        self.capacity = 1 << 30  # of all cards together
        self.peak = self.used
        self.order = FORWARD
        self.counts = collections.Counter()
        self.launched = collections.Counter()
        self.copies = []  # bytes of each
        self.before_allocation = lambda size: None


machine = Machine()


class _Current(threading.local):
    def __init__(self):
        self.devices, self.streams = [0], []


current = _Current()


class Device:
    def __init__(self, device=None):
        self.id = current.devices[-1] if device is None else int(device)

    def __enter__(self):
        if not 0 <= self.id < machine.cards:
            raise Misuse(f"there is no device {self.id}")
        current.devices.append(self.id)
        return self

    def __exit__(self, *args):
        current.devices.pop()


def require_current(device, what):
    if device != current.devices[-1]:
        raise Misuse(f"{what} belongs to device {device}, but device {current.devices[-1]} is current")


class Event:
    def __init__(self, stream, position):
        self._stream, self._position = stream, position


class Stream:
    """Work runs as late as CUDA would allow, so a missing wait or a reused buffer gives a wrong result."""

    def __init__(self, null=False, non_blocking=False):
        self._device, self._work, self._done = current.devices[-1], collections.deque(), 0

    def __enter__(self):
        require_current(self._device, "the stream")
        current.streams.append(self)
        return self

    def __exit__(self, *args):
        current.streams.pop()

    def _queue(self, work):
        require_current(self._device, "the stream")
        self._work.append(work)

    def _run_to(self, position):
        with lock:
            while self._done < position:
                self._done += 1
                self._work.popleft()()

    def record(self, event=None):
        require_current(self._device, "the stream")
        return Event(self, self._done + len(self._work))

    def wait_event(self, event):
        machine.counts["stream waits"] += 1
        self._queue(lambda: event._stream._run_to(event._position))

    def synchronize(self):
        machine.counts["waits"] += 1
        self._run_to(self._done + len(self._work))


_default_streams = {}


def get_current_stream(device_id=-1):
    if current.streams and current.streams[-1]._device == current.devices[-1]:
        return current.streams[-1]
    return _default_streams.setdefault(current.devices[-1], Stream())
