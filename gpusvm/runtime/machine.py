"""How many cores and how much memory this process may use, container limits included."""

from __future__ import annotations

import ctypes
import functools
import math
import os
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_MAPPED = Path("/proc/self/statm")
_ASSUMED_MEMORY = 8 << 30  # where the system does not say


def _limit_files(controller: str, names: list[str], root: Path, membership: Path) -> Iterator[list[str]]:
    """The words of these limit files, for this process's control group and for each group above it."""
    folders = {root / controller}
    try:
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                folders.update(root / controller / part for part in (group, *group.parents))
    except (OSError, ValueError):
        pass
    for folder in folders:
        try:
            yield [word for name in names for word in (folder / name).read_text().split()]
        except OSError:
            continue


def container_memory(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> float:
    files = [
        *_limit_files("", ["memory.max"], root, membership),
        *_limit_files("memory", ["memory.limit_in_bytes"], root, membership),
    ]
    return min((int(words[0]) for words in files if words and words[0].isdigit()), default=math.inf)


def container_cores(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> float:
    quotas = [
        *_limit_files("", ["cpu.max"], root, membership),
        *_limit_files("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"], root, membership),
    ]
    return min((int(q[0]) / int(q[1]) for q in quotas if len(q) == 2 and q[0].isdigit()), default=math.inf)


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (("length", ctypes.c_uint32), ("load", ctypes.c_uint32), ("sizes", ctypes.c_uint64 * 7))


def _physical_memory() -> int | None:
    if hasattr(ctypes, "windll"):
        status = _MemoryStatus(ctypes.sizeof(_MemoryStatus))
        return status.sizes[0] if ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status)) else None
    try:
        return max(0, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")) or None
    except (AttributeError, ValueError, OSError):
        return None


@functools.cache
def _memory_limit() -> float:
    return min(_physical_memory() or math.inf, container_memory())


@functools.cache
def _has_ulimit() -> bool:
    """Only Linux enforces its limits on memory."""
    return _MAPPED.exists() and find_spec("resource") is not None


def _left_by_ulimit() -> float:
    """What `ulimit -v` and `ulimit -d` leave. They count all that is mapped, whether it was touched or not."""
    if not _has_ulimit():
        return math.inf
    import resource

    left = math.inf
    for kind, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = min(left, limit - int(_MAPPED.read_text().split()[field]) * resource.getpagesize())
    return max(left, 0)


def most_data_bytes() -> float:
    """What this process could hold at best; infinite where the system does not say."""
    return min(_memory_limit(), _left_by_ulimit())


def memory_bytes() -> int:
    return int(most) if (most := most_data_bytes()) < math.inf else _ASSUMED_MEMORY


@functools.cache
def cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(visible, container_cores())))


def thread_count(n_jobs: int | None) -> int:
    """None means every core, unless OMP_NUM_THREADS says fewer, as joblib and Dask set it in workers."""
    if n_jobs is None:
        limit = os.environ.get("OMP_NUM_THREADS", "")
        return min(cores(), int(limit)) if limit.isdigit() and int(limit) > 0 else cores()
    return min(n_jobs, cores()) if n_jobs > 0 else max(1, cores() + 1 + n_jobs)


def cache_bytes(megabytes: float | None) -> int:
    """The row cache's budget: a quarter of the memory unless the user names one, and of what ulimit leaves."""
    if megabytes is None:
        return memory_bytes() // 4
    return int(min(megabytes * 2**20, _memory_limit(), _left_by_ulimit() / 4, 2**62))
