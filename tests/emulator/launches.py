"""RawKernel and cuBLAS, strict about all that the real ones take on trust."""

import numpy as np

from tests.emulator.compiler import BuiltKernel
from tests.emulator.machine import Misuse, get_current_stream, machine, require_current
from tests.emulator.memory import GUARD, ndarray

_LARGEST_GRID = (2**31 - 1, 65535, 65535)


def _argument(name, position, expected, value):
    where = f"{name}, argument {position}"
    if not expected.startswith("*"):
        if not isinstance(value, np.generic) or value.dtype != np.dtype(expected):
            raise Misuse(f"{where}: expected a NumPy scalar of type {expected}, got {type(value).__name__}")
        return np.array([value])
    if not isinstance(value, ndarray):
        raise Misuse(f"{where}: expected a device array, got {type(value).__name__}")
    if not value.flags.c_contiguous:
        raise Misuse(f"{where}: a kernel would ignore this view's strides")
    if expected != "*void" and value.dtype != np.dtype(expected[1:]):
        raise Misuse(f"{where}: expected an array of {expected[1:]}, got {value.dtype}")
    require_current(value._allocation.device, where)
    return np.array([value._values.ctypes.data], np.uintp)


def _surroundings(arrays):
    """For each array, the bytes around it that belong to none of the arrays."""
    spans = [
        (array._allocation.raw, array._values.ctypes.data - array._allocation.raw.ctypes.data, array.nbytes)
        for array in arrays
    ]
    surroundings = []
    for raw, start, size in spans:
        places = np.r_[start - GUARD : start, start + size : start + size + GUARD]
        for other, first, length in spans:
            if other is raw:
                places = places[(places < first) | (places >= first + length)]
        surroundings.append((raw, places))
    return surroundings


class RawKernel:
    def __init__(self, code, name, options=()):
        self._recipe, self._name, self._built = (code, name, options), name, None

    def compile(self, log_stream=None):
        self._built = self._built or BuiltKernel(*self._recipe)

    def __call__(self, grid, block, args, **kwargs):
        self.compile()
        name, built, order = self._name, self._built, machine.order
        if not all(type(part) is tuple for part in (grid, block, args)) or kwargs:
            raise Misuse(f"{name}: grid, block and arguments must be tuples")
        grid = (*grid, 1, 1)[:3]
        if not all(0 < size <= limit for size, limit in zip(grid, _LARGEST_GRID, strict=True)):
            raise Misuse(f"{name}: the grid {grid} is empty or past CUDA's limits")
        if len(block) != 1 or not 0 < block[0] <= 1024:
            raise Misuse(f"{name}: the block {block} is past CUDA's limits, or not one-dimensional")
        if len(args) != len(built.signature):
            raise Misuse(f"{name} takes {len(built.signature)} arguments, not {len(args)}")
        values = [
            _argument(name, position, *pair) for position, pair in enumerate(zip(built.signature, args, strict=True))
        ]
        surroundings = _surroundings([value for value in args if isinstance(value, ndarray)])

        def run():
            before = [raw[places] for raw, places in surroundings]
            if error := built.run(values, grid, block[0], order):
                raise Misuse(f"{name}: {error}")
            if any((raw[places] != old).any() for (raw, places), old in zip(surroundings, before, strict=True)):
                raise Misuse(f"{name} wrote out of bounds")

        machine.counts["launches"] += 1
        machine.launched[name] += 1
        get_current_stream()._queue(run)


def gemm(transa, transb, a, b, out=None, alpha=1.0, beta=0.0):
    for array in (a, b, out):
        if not isinstance(array, ndarray) or not array.flags.c_contiguous or array.dtype != a.dtype or not array.size:
            raise Misuse("gemm would copy or refuse this operand")
        require_current(array._allocation.device, "gemm's operand")
    if (alpha, beta) != (1, 0):
        raise Misuse("the stand-in has only the plain product")
    left, right = ({"N": array._values, "T": array._values.T}[how] for array, how in ((a, transa), (b, transb)))
    product = out._values
    machine.counts["launches"] += 1
    machine.launched["gemm"] += 1
    get_current_stream()._queue(lambda: np.matmul(left, right, out=product))
    return out
