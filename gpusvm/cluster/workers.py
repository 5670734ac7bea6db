"""The workers as the client sees them: which can work, how to call their shards, and how to wait without hanging."""

from __future__ import annotations

import asyncio
import pickle
import time
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import CancelledError, wait
from typing import Any, TypeVar

from distributed import KilledWorker
from distributed.protocol import to_serialize

from gpusvm.private_names import is_adaptive
from gpusvm.runtime.caller import warn_caller

Result = TypeVar("Result")
PATIENCE = 20.0  # seconds to wait for a worker when none can work
STARTING_PATIENCE = 600.0  # for workers that are on their way, whose machines may be busy or have to boot
POLL = 0.25
_PROBE_SECONDS = 3.0


class WorkerLost(Exception):
    pass


def _identities(client: Any) -> dict[str, dict[str, Any]]:
    try:
        return client.scheduler_info(n_workers=-1)["workers"]
    except TypeError:  # older releases list them all
        return client.scheduler_info()["workers"]


def running_workers(client: Any) -> dict[str, int]:
    """The memory limit of each running worker, by its address."""
    return {
        address: identity["memory_limit"] or 0
        for address, identity in sorted(_identities(client).items())
        if identity["status"] == "running"
    }


def live_workers(client: Any, max_time: float | None = None) -> dict[str, int]:
    """Wait until some workers run. A dummy task is submitted meanwhile, which makes an adaptive cluster grow."""
    began = time.monotonic()
    demand = None
    has_warned = False
    while not (workers := running_workers(client)):
        demand = demand or client.submit(int, pure=False)
        waited = time.monotonic() - began
        limit = min(max_time or STARTING_PATIENCE, STARTING_PATIENCE)
        if waited > limit or (waited > PATIENCE and not _expects_workers(client) and not running_workers(client)):
            raise RuntimeError(_why_none_works(client))
        if waited > PATIENCE and not has_warned:
            has_warned = True
            warn_caller(f"the Dask cluster has no worker yet: waiting up to {limit:.0f} s for one")
        time.sleep(POLL)
    return workers


def _expects_workers(client: Any) -> bool:
    """Whether the cluster adapts, has ordered workers that have not come, or is so new that none ever came."""
    if is_adaptive(client.cluster):
        return True
    if present := _identities(client):
        return any(identity["status"] == "init" for identity in present.values())
    has_had_one = any(event.get("action") == "add-worker" for _, event in client.get_events("all"))
    return bool(getattr(client.cluster, "plan", None)) or not has_had_one


def _why_none_works(client: Any) -> str:
    cause = "no worker is left in the Dask cluster: start some"
    if _identities(client):
        cause = "Dask has paused the workers, whose memory is nearly full: free some, or raise their memory_limit,"
    return f"{cause} and fit again, which goes on from the checkpoint if one was set"


def awaited(client: Any, work: Coroutine[Any, Any, Result], meanwhile: Callable[[], object]) -> Result:
    """Waits in short spells, since a call to a dead worker may never return, and Ctrl-C must be seen.

    Dask's own `result(timeout)` will not do: each spell starts a slow transfer again, and its exception keeps the
    caller's futures, and so their data on the workers, until the garbage collector runs.
    """
    running = asyncio.run_coroutine_threadsafe(work, client.loop.asyncio_loop)
    try:
        while not wait([running], POLL).done:
            meanwhile()
        return running.result()
    finally:
        running.cancel()


async def results_of(futures: Sequence[Any]) -> list[Any]:
    return [await future for future in futures]


class Workers:
    """The workers that hold a matrix's shards."""

    def __init__(self, client: Any, max_time: float | None) -> None:
        self.client = client
        self._max_time = max_time
        self.limits = live_workers(client, max_time)
        self._is_direct = client.direct_to_workers is not False and client.sync(self._can_reach_all)

    async def _can_reach_all(self) -> bool:
        """Behind a gateway only the scheduler can be reached, and calls must pass through it."""
        try:
            await asyncio.wait_for(
                asyncio.gather(*(self.client.rpc(home).identity() for home in self.limits)), _PROBE_SECONDS
            )
        except OSError:
            return False
        return True

    def guarded(self, action: Callable[[], Result]) -> Result:
        """Run the action. An error becomes WorkerLost if a missing worker caused it, and is raised as it is if not."""
        try:
            return action()
        except (OSError, CancelledError, KilledWorker, RuntimeError, KeyError) as error:
            may_be_the_users = isinstance(error, RuntimeError | KeyError | TimeoutError)
            if isinstance(error, FileNotFoundError | PermissionError) or (
                may_be_the_users and self.limits.keys() <= _identities(self.client).keys()
            ):
                raise
        raise WorkerLost

    def results(self, futures: Sequence[Any]) -> list[Any]:
        return self._awaited(results_of(futures), need_threads=True)

    def _awaited(self, work: Coroutine[Any, Any, Result], need_threads: bool) -> Result:
        """Wait for the work. If it needs threads, a worker that stays paused is lost, since it starts no tasks."""
        last_running = time.monotonic()

        def look() -> None:
            nonlocal last_running
            present = _identities(self.client)
            if not self.limits.keys() <= present.keys():
                raise WorkerLost
            if not need_threads or all(present[home]["status"] == "running" for home in self.limits):
                last_running = time.monotonic()
            elif time.monotonic() - last_running > min(PATIENCE, self._max_time or PATIENCE):
                live_workers(self.client, POLL)
                raise WorkerLost

        return self.guarded(lambda: awaited(self.client, work, look))

    def call(self, calls: Sequence[tuple[str, str, str, tuple[Any, ...]]]) -> list[Any]:
        """Make all calls at once. Each is a worker, its actor's key, a method and the arguments.

        A call is sent as one pickle, which is quicker than Dask's serialisation.
        """

        async def one(home: str, key: str, payload: bytes) -> Any:
            message = {"function": "call", "actor": key, "args": [to_serialize(payload)], "kwargs": {}}
            if self._is_direct:
                return await self.client.rpc(home).actor_execute(**message)
            return await self.client.scheduler.proxy(worker=home, msg={"op": "actor_execute", **message})

        async def everyone() -> list[Any]:
            replies = await asyncio.gather(*(one(*call) for call in packed))
            for reply in replies:
                if reply["status"] != "OK":
                    raise reply["exception"]
            return [reply["result"] for reply in replies]

        packed = [(home, key, pickle.dumps(call, -1)) for home, key, *call in calls]
        return [pickle.loads(reply) for reply in self._awaited(everyone(), need_threads=False)]
