"""Device memory and arrays. The host cannot read them except by copying."""

import math
import types
import weakref

import numpy as np

from tests.emulator.machine import Device, Misuse, current, get_current_stream, lock, machine, require_current

GUARD = 256  # bytes on either side of an array that a launch must leave alone
_GRANULE = 512


class OutOfMemoryError(MemoryError):
    pass


class _Allocation:
    def __init__(self, raw):
        self.raw, self.device = raw, current.devices[-1]


class MemoryPool:
    """Like CuPy's, it holds on to freed blocks until it is told to let go, runs short, or dies."""

    def __init__(self, allocator=None):
        self._state = state = types.SimpleNamespace(used=0, hoarded=0, limit=0, alive=True)
        weakref.finalize(self, _retire, state)

    def malloc(self, size):
        state, rounded = self._state, -(-size // _GRANULE) * _GRANULE
        machine.before_allocation(size)
        with lock:
            _let_go(state)
            if (state.limit and state.used + rounded > state.limit) or machine.used + rounded > machine.capacity:
                raise OutOfMemoryError(f"Out of memory allocating {rounded:,} bytes")
            state.used += rounded
            machine.used += rounded
            machine.peak = max(machine.peak, machine.used)
            machine.counts["allocations"] += 1
        allocation = _Allocation(np.full(size + 2 * GUARD, 0xFF, np.uint8))  # NaN in either width
        weakref.finalize(allocation, _free, state, rounded)
        return allocation

    def free_all_blocks(self, stream=None):
        _let_go(self._state)

    def free_bytes(self):
        return self._state.hoarded

    def used_bytes(self):
        return self._state.used

    def set_limit(self, size=None, fraction=None):
        self._state.limit = size

    def get_limit(self):
        return self._state.limit


def _let_go(state):
    machine.used -= state.hoarded
    state.hoarded = 0


def _retire(state):
    state.alive = False
    _let_go(state)


def _free(state, size):
    state.used -= size
    state.hoarded += size
    if not state.alive:
        _let_go(state)


default_pool = MemoryPool()
_pinned = weakref.WeakValueDictionary()


def empty_pinned(shape, dtype=float, order="C"):
    machine.counts["allocations"] += 1
    array = np.empty(shape, dtype)
    _pinned[id(array)] = array
    return array


def _count_copy(host, direction):
    machine.counts[direction] += host.nbytes
    machine.copies.append(host.nbytes)
    machine.counts["pageable copies"] += id(host if host.base is None else host.base) not in _pinned


class ndarray:
    def __init__(self, shape, dtype=float, memptr=None, strides=None, order="C"):
        size = math.prod(shape) * np.dtype(dtype).itemsize
        self._allocation = memptr or default_pool.malloc(size)
        if size + 2 * GUARD > len(self._allocation.raw):
            raise Misuse("the array is larger than its memory")
        self._values = self._allocation.raw[GUARD : GUARD + size].view(dtype).reshape(shape)

    def _view(self, values):
        if values.size and not np.may_share_memory(values, self._values):
            raise Misuse("this would be a hidden copy on the device")
        view = object.__new__(ndarray)
        view._allocation, view._values = self._allocation, values
        return view

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    size = property(lambda self: self._values.size)
    ndim = property(lambda self: self._values.ndim)
    nbytes = property(lambda self: self._values.nbytes)
    flags = property(lambda self: self._values.flags)
    device = property(lambda self: Device(self._allocation.device))
    T = property(lambda self: self._view(self._values.T))

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __dlpack_device__(self):
        return 2, self._allocation.device

    def __len__(self):
        return len(self._values)

    def __getitem__(self, key):
        if not isinstance(key, slice):
            raise Misuse("only slices are views; other indices launch kernels and wrap silently")
        return self._view(self._values[key])

    def view(self, dtype=None):
        values = self._values.view(dtype)
        if (values.ctypes.data - self._allocation.raw.ctypes.data) % values.itemsize:
            raise Misuse("the view is misaligned")
        return self._view(values)

    def reshape(self, *shape, order="C"):
        return self._view(self._values.reshape(*shape))

    def fill(self, value):
        require_current(self._allocation.device, "the array")
        machine.counts["launches"] += 1
        values = self._values
        get_current_stream()._queue(lambda: values.fill(value))

    def _require_twin(self, host):
        require_current(self._allocation.device, "the array")
        if type(host) is not np.ndarray or (host.dtype, host.shape) != (self.dtype, self.shape):
            raise Misuse("a copy needs a NumPy array of the same type and shape")
        if not (host.flags.c_contiguous and self.flags.c_contiguous):
            raise Misuse("a copy needs contiguous arrays")

    def set(self, arr, stream=None):
        self._require_twin(arr)
        _count_copy(arr, "bytes to device")
        values = self._values
        (stream or get_current_stream())._queue(lambda: np.copyto(values, arr))

    def get(self, stream=None, order="C", out=None, blocking=True):
        if out is not None:
            self._require_twin(out)
        out, stream, values = (
            np.empty(self.shape, self.dtype) if out is None else out,
            stream or get_current_stream(),
            self._values,
        )
        _count_copy(out, "bytes to host")
        stream._queue(lambda: np.copyto(out, values))
        if blocking:
            stream.synchronize()
        return out


def asarray(a, dtype=None):
    host = np.array(a, dtype, order="C")
    array = ndarray(host.shape, host.dtype)
    array.set(host)
    return array


def ascontiguousarray(a, dtype=None):
    if a.flags.c_contiguous and (dtype is None or a.dtype == dtype):
        return a
    array = ndarray(a.shape, dtype or a.dtype)
    source, target = a._values, array._values
    get_current_stream()._queue(lambda: np.copyto(target, source, "unsafe"))
    return array


def from_dlpack(array):
    return array.__dlpack__()


def wrap(raw, dtype):
    """A device array over host bytes that are not touched here, such as a huge and sparsely mapped region."""
    return ndarray(((len(raw) - 2 * GUARD) // np.dtype(dtype).itemsize,), dtype, _Allocation(raw))
