"""The shapes of the dense tiles. This module needs no CuPy."""

from __future__ import annotations

from typing import NamedTuple

from gpusvm.data.kernel_function import Kernel, Profile
from gpusvm.runtime.arrays import DType

# These sizes must agree with kernels/plain_tile.cuh and kernels/tensor_tile.cuh.
NARROW_TILE = 32
STATIC_BYTES = 17 << 10  # at most, of shared memory beside the stages
_PLAIN_BYTES = 512  # of one feature of a plain tile's sources, and of a wide one's targets
_TENSOR_SOURCES = 256
_TENSOR_TILES = (128, 3), (64, 2), (NARROW_TILE, 2)  # the targets and the stages: narrow blocks share a multiprocessor
_CHUNK_BYTES = 128


class Shape(NamedTuple):
    targets: int
    sources: int
    stages: int = 0  # of a tile on tensor cores

    @property
    def macros(self) -> dict[str, int]:
        return {"TENSOR": self.stages > 0, "TARGETS": self.targets, "STAGES": self.stages}

    @property
    def shared_bytes(self) -> int:
        return self.stages * (self.targets + self.sources) * _CHUNK_BYTES


def shapes_of(kind: Kernel, differences: bool, dtype: DType, shared_bytes: int | None) -> list[Shape]:
    """The widest comes first. With a block's limit on shared memory, they are those for tensor cores."""
    skipped = not _fits_a_wide_tile(kind, differences)
    if shared_bytes is None:
        side = _PLAIN_BYTES // dtype.itemsize
        return [Shape(side, side), Shape(NARROW_TILE, side)][skipped:]
    shapes = (Shape(targets, _TENSOR_SOURCES, stages) for targets, stages in _TENSOR_TILES[skipped:])
    return [shape for shape in shapes if shape.shared_bytes + STATIC_BYTES <= shared_bytes]


def _fits_a_wide_tile(kind: Kernel, differences: bool) -> bool:
    """A wide tile has no register to spare for a term's own steps, or for a division or a root."""
    return kind.term.squares and not differences and kind.profile <= Profile.SIGMOID
