"""The emulated computer: its cards, their memory, their streams, and what it counts."""

import bisect
import collections
import threading
import weakref

import numpy as np

# The order in which blocks, warps and lanes run.
FORWARD = 0
BACKWARD = 1
SHUFFLED = 7
# When a stream's work runs. CUDA allows each of these, and a missing wait shows under at least one.
LATE = "as late as possible"
EARLY = "at once"
COPIES_EARLY = "copies at once, kernels late"
POISONED_UP_TO = 64 << 20
LONGEST_STALL = 20  # seconds: a test must fail, not hang
lock = threading.RLock()


class Misuse(AssertionError):
    """Something that real CuPy or CUDA would misread or leave undefined."""


class Allocations:
    """Regions of memory by their addresses."""

    def __init__(self):
        self._starts = []
        self._regions = {}

    def add(self, size, card=None):
        raw = np.empty(size + 512, np.uint8)
        if size <= POISONED_UP_TO:
            raw.fill(0xFF)  # NaN in either dtype
        address = -(-raw.ctypes.data // 256) * 256
        self.adopt(address, size, card, raw)
        return address

    def adopt(self, address, size, card=None, owner=None):
        self._regions[address] = size, card, owner
        bisect.insort(self._starts, address)

    def remove(self, address):
        self._starts.remove(address)
        return self._regions.pop(address)[0]

    def holding(self, address, size):
        """The size and the card of the region that holds all these bytes, or False."""
        start = self._starts[bisect.bisect(self._starts, address) - 1] if self._starts else None
        return start is not None and 0 <= address - start <= self._regions[start][0] - size and self._regions[start]


class Stream:
    def __init__(self, card):
        self.card = card
        self._work = collections.deque()
        self._done = 0

    @property
    def end(self):
        return self._done + len(self._work)

    def has_reached(self, position):
        return self._done >= position

    def queue(self, work, is_kernel=False):
        with lock:
            idle = not self._work
            self._work.append(work)
            if machine.timing == EARLY or (machine.timing == COPIES_EARLY and idle and not is_kernel):
                self.run_to(self.end)

    def run_to(self, position):
        with lock:
            while self._done < position:
                self._done += 1
                self._work.popleft()()


class Machine:
    def __init__(self):
        self.cards = 2
        self.used = 0
        self.device_memory = Allocations()
        self.pinned_memory = Allocations()
        self.streams = {}
        self.events = {}
        self.graphs = {}
        self.functions = weakref.WeakValueDictionary()  # the kernels, by their handles
        self._current = threading.local()
        self.reset()

    def reset(self):
        self.capacity = 1 << 30  # of all cards together
        self.peak = self.used
        self.generation = 9  # of compute capability
        self.shared_bytes = 227 << 10  # the most that a block can be granted
        self.order = FORWARD
        self.first_block = 0  # of grid x: earlier ones are left out, so a test can reach the end of a huge grid
        self.timing = LATE
        self.full_cards = set()
        self.contexts = set()
        self.counts = collections.Counter()
        self.grids = collections.defaultdict(list)  # the blocks of each launch, by the kernel's name
        self.copies = []  # the size of each, in bytes
        self.twins = {}  # functions to run in place of kernels
        self.running = threading.Event()  # clear it, and the cards get no further with their work
        self.running.set()
        self.last_queried = None  # an event and its position
        self.card = 0

    @property
    def card(self):
        return getattr(self._current, "card", 0)

    @card.setter
    def card(self, number):
        self._current.card = number

    def stream(self, handle):
        """Return a stream of the current card. The handles below 3 are each card's default stream."""
        stream = self.streams[handle] if handle > 2 else self.streams.setdefault(-self.card, Stream(self.card))
        self.require_current(stream.card, "the stream")
        return stream

    def queue_kernel(self, handle, name, blocks, work):
        self.grids[name].append(blocks)
        self.stream(handle).queue(work, is_kernel=True)

    def require_current(self, card, what):
        if card != self.card:
            raise Misuse(f"{what} belongs to device {card}, but device {self.card} is current")

    def block(self):
        """Stands for the start of a wait in the driver, which nothing can interrupt."""
        self.contexts.add(self.card)  # any such call opens the card that is current
        if not self.running.wait(LONGEST_STALL):
            self.counts["waits that hung"] += 1
            self.running.set()

    def finish_all(self):
        for stream in list(self.streams.values()):
            stream.run_to(stream.end)


machine = Machine()
