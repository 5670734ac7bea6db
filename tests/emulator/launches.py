"""A stand-in for RawKernel. It checks everything that the real one takes on trust."""

import ctypes
import functools
import math
import mmap

import cupy
import numpy as np

from tests.emulator.compiler import BuiltKernel
from tests.emulator.machine import BACKWARD, Misuse, machine
from tests.emulator.runtime import touch_card

_LARGEST_GRID = (2**31 - 1, 65535, 65535)
_REMEMBERED = 1000  # launches of each kernel
_FENCED_BYTES = 1 << 20
_FENCE_BYTES = 1 << 24


def on_host(array):
    """NumPy's view of a device array's memory."""
    extent = sum((size - 1) * stride for size, stride in zip(array.shape, array.strides, strict=True)) + array.itemsize
    raw = (ctypes.c_char * extent).from_address(array.data.ptr) if array.size else None
    return np.ndarray(array.shape, array.dtype, raw, strides=array.strides if array.size else None)


def queue_kernel(name, blocks, work):
    touch_card()
    machine.counts["launches"] += 1
    machine.queue_kernel(cupy.cuda.get_current_stream().ptr, name, blocks, work)


@functools.cache
def _fenced_region(number):
    """Return the address of a region between pages that cannot be touched, and the object that keeps it alive."""
    pages = mmap.mmap(-1, _FENCED_BYTES + 2 * _FENCE_BYTES, mmap.MAP_PRIVATE)
    first = ctypes.addressof(ctypes.c_char.from_buffer(pages))
    for fence in (first, first + _FENCE_BYTES + _FENCED_BYTES):
        assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(fence), ctypes.c_size_t(_FENCE_BYTES), 0)
    return first + _FENCE_BYTES, pages


def spans_of(arguments):
    """The address and the size of each array, by its position."""
    return {k: (value.data.ptr, value.nbytes) for k, value in enumerate(arguments) if isinstance(value, cupy.ndarray)}


def overlapping(spans):
    """Group the arrays that must move together. A group is its first address, its end and its positions."""
    groups = []
    for position, (address, size) in sorted(spans.items(), key=lambda item: item[1]):
        if not groups or address >= groups[-1][1]:
            groups.append([address, address, []])
        groups[-1][1] = max(groups[-1][1], address + size)
        groups[-1][2].append(position)
    return groups


def _run_fenced(built, values, spans, grid, threads, shared_bytes):
    """Each array is moved up against a fence: with its end, or with its start when threads run backward."""
    written = []
    for number, (first, stop, positions) in enumerate(overlapping(spans)):
        if stop - first <= _FENCED_BYTES:
            place = _fenced_region(number)[0] + (machine.order != BACKWARD) * (_FENCED_BYTES - (stop - first))
            ctypes.memmove(place, first, stop - first)
            for position in positions:
                values[position] = np.array([place + spans[position][0] - first], np.uintp)
            if not all(built.signature[position].endswith("!") for position in positions):
                written.append((first, place, stop - first))
    error = built.run(values, grid, threads, shared_bytes, machine.order, machine.first_block)
    for move in written:
        ctypes.memmove(*move)
    return error


def _argument(where, expected, value):
    if not expected.startswith("*"):
        if not isinstance(value, np.generic) or value.dtype != np.dtype(expected):
            raise Misuse(f"{where}: expected a NumPy scalar of type {expected}, got {type(value).__name__}")
        return np.array([value])
    if not isinstance(value, cupy.ndarray):
        raise Misuse(f"{where}: expected a device array, got {type(value).__name__}")
    if not value.flags.c_contiguous:
        raise Misuse(f"{where}: a kernel would ignore this view's strides")
    if (kind := expected.strip("*!")) != "void" and value.dtype != np.dtype(kind):
        raise Misuse(f"{where}: expected an array of {kind}, got {value.dtype}")
    if value.data.ptr % value.itemsize:
        raise Misuse(f"{where} is misaligned")
    machine.require_current(value.data.device_id, where)
    return np.array([value.data.ptr], np.uintp)


class RawKernel:
    def __init__(self, code, name, options=()):
        self._recipe = (code, name, options)
        self.name = name
        self._built = None
        self._launched = {}  # the latest launches' work, by their shapes and the bytes of their arguments
        self.ptr = id(self)
        machine.functions[self.ptr] = self
        self.max_dynamic_shared_size_bytes = 48 << 10

    @property
    def kernel(self):
        return self

    def node(self, described):
        """The driver gets bare bytes. They must be those of a launch that has been checked, whose work this returns."""
        sizes = (8 if kind.startswith("*") else int(kind[1]) for kind in self._built.signature)
        values = (ctypes.string_at(described.arguments[k], size) for k, size in enumerate(sizes))
        key = *described.grid, *described.block, described.shared_bytes, *values
        if key not in self._launched:
            raise Misuse(f"{self.name}: a graph's node is like no launch that was made")
        return self._launched[key]

    def compile(self, log_stream=None):
        touch_card()
        self._built = self._built or BuiltKernel(*self._recipe)

    def __call__(self, grid, block, args, shared_mem=0):
        self.compile()
        name = self.name
        built = self._built
        if not all(type(part) is tuple for part in (grid, block, args)):
            raise Misuse(f"{name}: grid, block and arguments must be tuples")
        grid = (*grid, 1, 1)[:3]
        if not all(0 < size <= limit for size, limit in zip(grid, _LARGEST_GRID, strict=True)):
            raise Misuse(f"{name}: the grid {grid} is empty or past CUDA's limits")
        if len(block) != 1 or not 0 < block[0] <= 1024:
            raise Misuse(f"{name}: the block {block} is past CUDA's limits, or not one-dimensional")
        if not shared_mem <= self.max_dynamic_shared_size_bytes <= machine.shared_bytes:
            raise Misuse(f"{name} has not been granted {shared_mem} bytes of shared memory")
        if len(args) != len(built.signature):
            raise Misuse(f"{name} takes {len(built.signature)} arguments, not {len(args)}")
        values = [_argument(f"{name}, argument {k}", built.signature[k], value) for k, value in enumerate(args)]
        spans = spans_of(args)

        def run():
            if error := _run_fenced(built, list(values), spans, grid, block[0], shared_mem):
                raise Misuse(f"{name}: {error}")

        if name in machine.twins:
            plain = [on_host(value) if isinstance(value, cupy.ndarray) else value for value in args]
            run = functools.partial(machine.twins[name], *plain)
        key = *grid, block[0], 1, 1, shared_mem, *(value.tobytes() for value in values)
        self._launched.pop(key, None)
        self._launched[key] = launch = name, math.prod(grid), run
        if len(self._launched) > _REMEMBERED:
            del self._launched[next(iter(self._launched))]
        queue_kernel(*launch)


def ascontiguousarray(a, dtype=None):
    """Replaces CuPy's function, which would compile a kernel for the card."""
    if a.flags.c_contiguous and (dtype is None or a.dtype == dtype):
        return a
    array = cupy.empty(a.shape, dtype or a.dtype)
    queue_kernel("copy", 1, lambda: np.copyto(on_host(array), on_host(a), "unsafe"))
    return array


def matmul(a, b):
    """Replaces CuPy's function, which would call cuBLAS."""
    product = cupy.empty((len(a), b.shape[1]), a.dtype)
    queue_kernel("matmul", 1, lambda: np.matmul(on_host(a), on_host(b), on_host(product)))
    return product
