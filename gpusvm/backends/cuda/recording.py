"""Launches that never change, because all that varies stands in a command block at a fixed address."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from gpusvm.backends.cuda.contexts import on_gpu
from gpusvm.backends.cuda.device import Device, laid_out
from gpusvm.backends.cuda.graph import Graph
from gpusvm.backends.cuda.launch import Launch
from gpusvm.backends.cuda.memory import DeviceArray
from gpusvm.backends.cuda.timing import timed
from gpusvm.backends.cuda.transfers import BYTE
from gpusvm.backends.interface import Parts
from gpusvm.runtime.arrays import Array

_RUNS_BEFORE_A_GRAPH = 2  # making a graph costs about as much as it saves in two runs


class CudaRecording:
    def __init__(self, device: Device, parts: Parts) -> None:
        starts = laid_out(parts)
        self._device = device
        self._block = np.zeros(starts[-1], BYTE)
        self._placed = device.arena(device.budget, starts[-1])
        self._launches = list[Launch]()
        self._graph: Graph | None = None
        self._runs = 0
        self.arrays = [np.ndarray(*part, self._block, at) for at, part in zip(starts, parts, strict=False)]

    def record(self, issue: Callable[[], None]) -> None:
        self._launches = [launch for launch in self._device.launches_of(issue, self._place_of) if not launch.is_empty]
        last = self._launches[-1]
        chooses = any(launch.name == "seat_members" for launch in self._launches)
        self._label = f"graph:{'choice' if chooses else last.name.split()[0]}", last.dtype

    def _place_of(self, table: Array) -> DeviceArray:
        at = table.ctypes.data - self._block.ctypes.data
        if table.size and not (0 <= at <= len(self._block) - table.nbytes and table.flags.c_contiguous):
            raise ValueError("a recorded launch has a table outside its command block")
        return self._placed.part(at if table.size else 0, table.size, table.dtype)

    def run(self) -> None:
        device = self._device
        device.flush()
        with on_gpu(device.number):
            device.main.send_bytes(self._block, self._placed.memory, device.wait)
            self._runs += 1
            if self._runs > _RUNS_BEFORE_A_GRAPH:
                self._graph = self._graph or Graph(self._launches)
                timed(*self._label, partial(self._graph.start, device.main.stream), device.main.stream)()
                return
            with device.main.stream:
                for launch in self._launches:
                    launch()
