"""A CUDA graph of launches, which starts them all for the price of one.

CuPy can only capture a stream's launches, and during a capture no thread of the process may wait for the device. So
the graph is built through the driver.
"""

from __future__ import annotations

import ctypes
import weakref
from collections.abc import Sequence
from ctypes import c_size_t, c_uint, c_ulonglong, c_void_p, pointer
from typing import Any

import cupy
import numpy as np

from gpusvm.backends.cuda.contexts import driver
from gpusvm.backends.cuda.launch import Launch, raw_kernel


class KernelNode(ctypes.Structure):
    """The driver's CUDA_KERNEL_NODE_PARAMS_v2."""

    _fields_ = (
        ("function", c_void_p),
        ("grid", c_uint * 3),
        ("block", c_uint * 3),
        ("shared_bytes", c_uint),
        ("arguments", ctypes.POINTER(c_void_p)),
        ("unused", c_void_p * 3),
    )


def _call(function: str, *arguments: Any) -> None:
    if status := getattr(driver(), function)(*arguments):
        raise cupy.cuda.driver.CUDADriverError(status)


def _add(graph: c_void_p, launch: Launch, earlier: c_void_p) -> c_void_p:
    """Return the launch's node, which follows the earlier one. The driver copies the arguments."""
    values = b"".join(
        (value if isinstance(value, np.generic) else np.uint64(value.data.ptr)).tobytes().ljust(8, b"\0")
        for value in launch.arguments
    )
    memory = ctypes.create_string_buffer(values)
    places = range(ctypes.addressof(memory), ctypes.addressof(memory) + len(values), 8)
    function = raw_kernel(launch.name, launch.dtype).kernel.ptr
    shape = (*launch.grid, 1, 1)[:3], (launch.threads, 1, 1), launch.shared_bytes
    described = KernelNode(function, *shape, (c_void_p * len(places))(*places))
    node = c_void_p()
    _call(
        "cuGraphAddKernelNode_v2", pointer(node), graph, pointer(earlier), c_size_t(bool(earlier)), pointer(described)
    )
    return node


class Graph:
    """The launches must have been made once on the current GPU, and their arrays must outlive the graph's work."""

    def __init__(self, launches: Sequence[Launch]) -> None:
        graph = c_void_p()
        node = c_void_p()
        self._executable = c_void_p()
        _call("cuGraphCreate", pointer(graph), 0)
        try:
            for launch in launches:
                node = _add(graph, launch, node)
            _call("cuGraphInstantiateWithFlags", pointer(self._executable), graph, c_ulonglong(0))
        finally:
            driver().cuGraphDestroy(graph)
        weakref.finalize(self, driver().cuGraphExecDestroy, self._executable).atexit = False  # work under way goes on

    def start(self, stream: cupy.cuda.Stream) -> None:
        _call("cuGraphLaunch", self._executable, c_void_p(stream.ptr))
