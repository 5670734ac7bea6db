"""Makes a GPU current without opening any other, since a context takes hundreds of megabytes on its card."""

from __future__ import annotations

import ctypes
import functools
from contextlib import suppress
from typing import Any

from cupy.cuda import runtime

from gpusvm.backends.cuda import DRIVER_LIBRARY

# The statuses with which each library says that memory ran out.
_OUT_OF_MEMORY = {"CUDARuntimeError": (2,), "CUDADriverError": (2,)}


@functools.cache
def driver() -> ctypes.CDLL:
    return ctypes.cdll.LoadLibrary(DRIVER_LIBRARY)


def _is_unused(number: int) -> bool:
    """Whether no library in this process has a context on the GPU. Only the driver can tell without making one."""
    card = ctypes.pointer(ctypes.c_int())
    flags = ctypes.pointer(ctypes.c_uint())
    is_active = ctypes.pointer(ctypes.c_int())
    try:
        library = driver()
    except OSError:
        return False
    failed = library.cuDeviceGet(card, number) or library.cuDevicePrimaryCtxGetState(card[0], flags, is_active)
    return not failed and not is_active[0]


class on_gpu:
    """Makes a GPU current, and turns every library's lack of memory into a MemoryError.

    The GPU that was current becomes so again, unless the process has never used it: going back would open it.
    """

    __slots__ = ("_before", "_number")

    def __init__(self, number: int) -> None:
        self._number = number

    def __enter__(self) -> None:
        self._before = runtime.getDevice()
        if self._before != self._number:
            try:
                runtime.setDevice(self._number)
            except RuntimeError as error:
                self._name_lack_of_memory(error)
                raise

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if self._before != self._number and not _is_unused(self._before):
            with suppress(runtime.CUDARuntimeError):  # it must not hide the error of the work itself
                runtime.setDevice(self._before)
        if error is not None:
            self._name_lack_of_memory(error)

    def _name_lack_of_memory(self, error: BaseException) -> None:
        if getattr(error, "status", None) in _OUT_OF_MEMORY.get(type(error).__name__, ()):
            raise MemoryError(f"GPU {self._number} is out of memory ({error})") from error
