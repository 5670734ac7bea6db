"""Puts the emulator where `import cupy` finds it. It has only the names that gpusvm uses."""

import sys
import types

import scipy.sparse as sp

from tests.emulator import launches, memory
from tests.emulator.machine import Device, Stream, current, get_current_stream, machine


class CUDARuntimeError(RuntimeError):
    pass


class csr_matrix:
    ndim = 2

    def __init__(self, *args):
        (arg1,) = args
        self.data, self.indices, self.indptr = (memory.asarray(part) for part in (arg1.data, arg1.indices, arg1.indptr))
        self.shape, self.dtype, self.has_canonical_format = arg1.shape, arg1.dtype, arg1.has_canonical_format

    def tocsr(self, copy=False):
        return self

    def get(self, stream=None):
        return sp.csr_matrix((self.data.get(), self.indices.get(), self.indptr.get()), self.shape)

    def copy(self):
        return csr_matrix(self.get())

    def sum_duplicates(self):
        host = self.get()
        host.sum_duplicates()
        self.__init__(host)


def _properties(device):
    return {"name": b"Emulated card", "major": 0, "minor": 0, "totalGlobalMem": machine.capacity}


MODULES = {
    "cupy": {
        "__version__": "stand-in",
        "RawKernel": launches.RawKernel,
        "ndarray": memory.ndarray,
        "asarray": memory.asarray,
        "ascontiguousarray": memory.ascontiguousarray,
        "from_dlpack": memory.from_dlpack,
        "get_default_memory_pool": lambda: memory.default_pool,
    },
    "cupy.cublas": {"gemm": launches.gemm},
    "cupy.cuda": {
        "Device": Device,
        "Stream": Stream,
        "MemoryPool": memory.MemoryPool,
        "get_current_stream": get_current_stream,
    },
    "cupy.cuda.runtime": {
        "CUDARuntimeError": CUDARuntimeError,
        "getDeviceCount": lambda: machine.cards,
        "getDevice": lambda: current.devices[-1],
        "getDeviceProperties": _properties,
        "driverGetVersion": lambda: 0,
        "memGetInfo": lambda: (max(0, machine.capacity - machine.used), machine.capacity),
    },
    "cupyx": {"empty_pinned": memory.empty_pinned},
    "cupyx.scipy": {},
    "cupyx.scipy.sparse": {"csr_matrix": csr_matrix, "issparse": lambda x: isinstance(x, csr_matrix)},
}


def install():
    for name, members in MODULES.items():
        module = sys.modules[name] = types.ModuleType(name)
        vars(module).update(members)
        parent, _, own = name.rpartition(".")
        if parent:
            setattr(sys.modules[parent], own, module)
