"""Rows on the device: the caller's data as it is, and packed copies of chosen rows in one dtype."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpusvm.backends.cpu import packing
from gpusvm.backends.cuda.device import Device, Home, beyond, laid_out
from gpusvm.backends.cuda.launch import blocks_for
from gpusvm.backends.cuda.memory import DeviceArray
from gpusvm.backends.cuda.memory_plan import CHUNK
from gpusvm.backends.cuda.transfers import Queue
from gpusvm.backends.interface import Parts
from gpusvm.data.kernel_function import Term
from gpusvm.data.matrix import HostMatrix, Matrix, take_rows
from gpusvm.runtime.arrays import FLOAT64, INT32, INT64, Array, DType, round_up, starts_of

ROWS_PER_BLOCK = 4
GATHER_THREADS = 128


class SourceRows(NamedTuple):
    """A data set on the device in the caller's dtype. Dense rows have no indices and starts."""

    values: DeviceArray
    indices: DeviceArray = None
    starts: DeviceArray = None
    origin: Array | None = None  # on the host: a point that is taken off dense rows whenever they are read


class DeviceRows(NamedTuple):
    """Rows one after another, with their norms. `host_starts` is a host copy of sparse row starts."""

    values: DeviceArray
    norms: DeviceArray
    indices: DeviceArray = None
    starts: DeviceArray = None
    host_starts: Array | None = None
    rows: Any = None  # which of these rows a sparse operand consists of, as a host or device array

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.norms.size if self.host_starts is None else len(self.host_starts) - 1


class StreamedRows(NamedTuple):
    """Rows that do not fit the device, and are packed a tile at a time whenever they are needed."""

    data: Matrix
    rows: Array  # on the device, if they are dense and gathered there


class Packer:
    """Packs chosen rows, which it gathers on the device. If the data is not there, the host sends those rows."""

    def __init__(
        self, device: Device, dtype: DType, centre: Array, tile_rows: int, term: Term = Term.PRODUCT,
        splits: bool = False,
    ) -> None:  # fmt: skip
        self._term = term
        self._device = device
        self._dtype = dtype
        self._centre = centre
        self._tile_rows = tile_rows
        self._splits = splits
        self._placed_centre: tuple[Array | None, DeviceArray] | None = None  # with the origin that it includes

    def _width(self, data: Matrix) -> int:
        return round_up(data.n_columns, CHUNK) if self._splits else data.n_columns

    def _layout(self, data: Matrix, rows: Array) -> tuple[Array | None, Parts]:
        if not data.is_sparse:
            return None, [(len(rows) * self._width(data), self._dtype), (len(rows), self._dtype)]
        starts = starts_of(data.row_lengths[rows])
        entries = int(starts[-1])
        return starts, [(entries, self._dtype), (len(rows), self._dtype), (entries, INT32), (len(starts), INT64)]

    def _room(self, data: Matrix, rows: Array, home: Home) -> DeviceRows:
        starts, parts = self._layout(data, rows)
        arrays = self._device.carve(home, parts)
        return DeviceRows(*arrays) if starts is None else DeviceRows._make((*arrays, starts, np.arange(len(rows))))

    def pack(self, data: Matrix, source: SourceRows | None, rows: Array, home: Home) -> DeviceRows:
        if source is None and data.is_sparse:
            return self._sent_sparse(data, rows, home, None)
        packed = self._room(data, rows, home)
        if packed.host_starts is not None:
            self._device.send(packed.host_starts, packed.starts)
        for first in range(0, len(rows), self._tile_rows):
            tile = rows[first : first + self._tile_rows]
            if source is None:
                self._gather(data, self._sent_dense(data, tile, "tile 0", None), np.arange(len(tile)), first, packed)
            else:
                self._gather(data, source, tile, first, packed)
        return packed

    def _sent_dense(self, data: Matrix, rows: Array, home: Home, queue: Queue | None) -> SourceRows:
        """These rows as a data set of their own. They are copied straight into the pinned memory."""
        assert isinstance(data, HostMatrix)
        d = data.n_columns
        values = self._device.scratch(home, len(rows) * d, data.values.dtype)

        def take(at: int, piece: Array) -> None:
            take_rows(data.values, rows[at // d : (at + len(piece)) // d], piece.reshape(-1, d))

        self._device.write(len(rows) * d, take, values, queue, unit=d)
        return SourceRows(values)

    def _sent_sparse(self, data: Matrix, rows: Array, home: Home, queue: Queue | None) -> DeviceRows:
        packed = self._room(data, rows, home)
        assert isinstance(data, HostMatrix) and packed.host_starts is not None
        device = self._device
        device.send(packed.host_starts, packed.starts, queue)
        for first in range(0, len(rows), self._tile_rows):
            host = packing.pack_sparse(data, rows[first : first + self._tile_rows], self._dtype, self._term)
            start = int(packed.host_starts[first])
            device.send(host.indices, beyond(packed.indices, start), queue)
            device.send(host.values, beyond(packed.values, start), queue)
            device.send(host.norms, beyond(packed.norms, first), queue)
        return packed

    def _centre_for(self, origin: Array | None) -> DeviceArray:
        if self._placed_centre is None or self._placed_centre[0] is not origin:
            centre = self._centre if origin is None else self._centre + origin
            self._placed_centre = origin, self._device.upload(centre, FLOAT64, self._device.budget)
        return self._placed_centre[1]

    def _gather(self, data: Matrix, source: SourceRows, rows: Array, first: int, packed: DeviceRows) -> None:
        shape = self._dtype, (blocks_for(len(rows), ROWS_PER_BLOCK),), GATHER_THREADS
        read = source.values, source.values.dtype == FLOAT64
        chosen = (rows.astype(INT64, copy=False), len(rows))
        norms = beyond(packed.norms, first), self._term.squares
        if data.is_sparse:
            written = beyond(packed.starts, first), packed.values, packed.indices, *norms
            self._device.launch("gather_sparse", *shape, *read, source.indices, source.starts, *chosen, *written)
        else:
            values = beyond(packed.values, first * self._width(data))
            centre = self._centre_for(source.origin)
            self._device.launch(
                "gather_dense", *shape, *read, data.n_columns, centre, *chosen, values, *norms, self._splits
            )

    def tiles(self, streamed: StreamedRows, source: SourceRows | None) -> Iterator[tuple[int, DeviceRows]]:
        """Yield each tile's first row and the tile. The caller must queue its work on one before taking the next.

        Tiles from the host alternate between two buffers. The copy stream waits until the main stream is done
        with the buffer that it is about to fill, and the main stream until the copy has arrived.
        """
        device = self._device
        data, rows = streamed
        cuts = [(first, rows[first : first + self._tile_rows]) for first in range(0, len(rows), self._tile_rows)]
        if source is not None:
            yield from ((first, self.pack(data, source, tile, "tile 0")) for first, tile in cuts)
            return
        assert isinstance(data, HostMatrix)
        if data.is_sparse:
            largest = max(laid_out(self._layout(data, tile)[1])[-1] for _, tile in cuts)
        else:
            largest = len(cuts[0][1]) * data.values[0].nbytes
        for name in ("tile 0", "tile 1"):
            device.arena(name, largest)  # so that neither moves while the other stream uses it
        main = device.main
        copier = device.copier
        with device.current():
            free = [main.stream.record()] * 2
        for number, (first, tile) in enumerate(cuts):
            with device.current():
                copier.stream.wait_event(free[number % 2])
                send = self._sent_sparse if data.is_sparse else self._sent_dense
                sent = send(data, tile, f"tile {number % 2}", copier)
                main.stream.wait_event(copier.stream.record())
            yield (
                first,
                sent if isinstance(sent, DeviceRows) else self.pack(data, sent, np.arange(len(tile)), "targets"),
            )
            with device.current():
                free[number % 2] = main.stream.record()
