"""What a GPU says of itself."""

from __future__ import annotations

from typing import NamedTuple

from cupy.cuda import runtime

_ATTRIBUTES = 16, 75, 76, 87, 97  # the numbers of the fields below in cudaDeviceAttr


class Card(NamedTuple):
    multiprocessors: int
    major: int  # of the compute capability
    minor: int
    float64_slowdown: int  # 2 on an A100, and 32 or 64 on a consumer card
    shared_bytes: int  # the most that a block can be granted

    @property
    def has_tensor_tile(self) -> bool:
        return self.major >= 8

    @property
    def float32_units(self) -> int:
        return self.multiprocessors * (128 if (self.major, self.minor) > (8, 0) or self.minor == 1 else 64)


def card_of(number: int) -> Card:
    return Card(*(runtime.deviceGetAttribute(attribute, number) for attribute in _ATTRIBUTES))
