"""A worker's side of a cluster."""

import asyncio
import pickle
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import psutil
from distributed import Actor, get_worker, secede
from threadpoolctl import ThreadpoolController

from canonblup.engine.frames import Frames, pack, unpack
from canonblup.engine.peers import Inbox, Peers, Transfer, added, slices, split
from canonblup.engine.reading import unreadable
from canonblup.engine.site import Plan, Site
from canonblup.io.location import Location
from canonblup.io.storage_errors import storage_errors
from canonblup.job.memory import machine_limit, release_freed
from canonblup.solvers.kernels.compiled import Ints
from canonblup.solvers.partitions.halo import Rows
from canonblup.solvers.partitions.partition import Sums
from canonblup.solvers.partitions.partitions import Exchange, PartitionsLostError, Step

_SHARE = 0.6  # of a worker's memory limit; Dask spills above 0.7, and pauses at 0.8
_performing = set[object]()
_hosts = WeakValueDictionary[str, "Host"]()


class Request(NamedTuple):
    number: int  # rises with each of the driver's requests
    carried: list[Transfer]  # those that a peer could not deliver
    sites: list[int]  # that have partitions


class Reply(NamedTuple):
    outcome: Any
    in_transit: list[Transfer]  # for the peers; the driver gets only those that were not delivered
    seconds: float  # of processor time, since the last reply
    spilled: int  # bytes


class Call(NamedTuple):
    """Unpickling it makes the call. So a scheduler that lacks this package can pass it on."""

    function: Callable[..., Any]
    argument: Any

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any]]:
        return self.function, (self.argument,)


def perform(work: Callable[[], Any]) -> Frames:
    """A task. It returns errors, so that the driver can tell them from the loss of the worker."""
    _performing.add(mark := object())
    try:
        with storage_errors():
            return pack((work(), None))
    except Exception as error:
        return pack((None, error))
    finally:
        _performing.remove(mark)


def stay_busy(name: str) -> None:
    """A task that lasts as long as the host. An adaptive cluster closes workers that have none."""
    worker = get_worker()
    secede()
    while name in _hosts and not worker.status.name.startswith("close"):
        time.sleep(0.2)


class Host:
    """A Dask actor that holds a site, so that the site goes when the driver does."""

    def __init__(self, name: str) -> None:
        _hosts[name] = self
        self._site: Site | None = None
        self._libraries, self._clock = ThreadpoolController(), time.process_time()
        self._inbox, self._peers, self._number = Inbox(), Peers({}, 0.0), -1
        self._thread = ThreadPoolExecutor(1, "canonblup-host")

    def __del__(self) -> None:
        self.close()

    async def ping(self) -> None:
        return

    async def is_stuck(self) -> bool:
        """Dask starts no task on a worker whose memory is nearly full, and none will free any."""
        return get_worker().status.name == "paused" and not _performing

    def perform(self, call: bytes) -> Frames:
        reply: Frames = pickle.loads(call)
        return reply

    async def deliver(self, transfers: Frames) -> None:
        self._inbox.put(unpack(transfers))

    async def serve(self, request: Frames) -> Frames:
        """Returns errors, as a task does. No thread waits for a peer, since that may have gone."""

        def work() -> Any:
            method, arguments = unpack(request)
            with self._libraries.limit(limits=1):
                return method(self, *arguments)

        try:
            outcome = await asyncio.wrap_future(self._thread.submit(copy_context().run, work))
            if isinstance(outcome, Reply):
                outcome = outcome._replace(in_transit=await self._peers.send(outcome.in_transit))
            return pack((outcome, None))
        except Exception as error:
            return pack((None, error))

    def look(self, file: Location) -> None:
        try:
            with file.open() as opened:
                opened.read(1)
        except Exception as error:  # each kind of storage has errors of its own
            raise unreadable(file, error) from None

    def can_write(self, beside: Location) -> bool:
        file = beside.parent / f"canonblup-scratch-{uuid.uuid4().hex}.bin"
        try:
            with file.open("wb") as opened:
                opened.write(b"0")
            file.remove()
        except Exception:  # each kind of storage has errors of its own
            return False
        return True

    def open(self, plan: Plan, threads: int, request: int) -> None:
        self.close()
        self._inbox.take(request)
        self.look(plan.chunks[0].files[0])
        release_freed()
        worker = get_worker()
        limit = worker.memory_manager.memory_limit or machine_limit()
        room = int(_SHARE * limit) - psutil.Process().memory_info().rss
        self._site = Site(plan, threads, room, worker.local_directory)

    def close(self) -> None:
        if self._site:
            self._site.close()
            release_freed()
        self._site = None

    @property
    def site(self) -> Site:
        if not self._site:  # Dask has made the actor anew
            raise PartitionsLostError
        return self._site

    def hold(
        self, site_of: Ints, site: int, hosts: dict[int, tuple[str, str]], patience: float
    ) -> None:
        """`hosts` has the address and the key of each site's actor."""
        self.site.hold(site_of, site)
        actors = {s: Actor(Host, *host) for s, host in hosts.items() if s != site}
        self._peers, self._number = Peers(actors, patience), site

    def pass_on(self, request: Request, lent: dict[int, Rows]) -> Reply:
        """Sends its slice of the trunk's rows, by step, to all sites."""
        transfers = [
            Transfer(request.number, site, "lent", step, self._number, rows)
            for step, rows in lent.items()
            for site in request.sites
        ]
        return self._reply(request, None, transfers)

    def run(
        self, request: Request, steps: list[Step], among: Sequence[int], exchange: Exchange | None
    ) -> Reply:
        arrived, outcomes, transfers = self._arrived(request), [], []
        shares = slices(self.site.plan.trunk, request.sites)

        def receive(k: int, found: list[Any]) -> None:
            for step, of in enumerate(found):
                if isinstance(of, Sums):
                    transfers.extend(split(of, shares, request.number, step, k))
                    found[step] = of._replace(at=of.at[:0], rows=of.rows[:0])
            outcomes.append(found)

        steps = [
            step.lending(np.concatenate(lent))
            if (lent := [of.rows for of in arrived if of.kind == "lent" and of.name == n])
            else step
            for n, step in enumerate(steps)
        ]
        self.site.run(steps, among, exchange, receive)
        transfers += [
            Transfer(request.number, site, exchange.direction, name, self._number, rows)
            for name in (exchange.names if exchange else [])
            if exchange
            for site, rows in self.site.buffers.dispatch(name, exchange.direction).items()
            if len(rows)
        ]
        return self._reply(request, outcomes, transfers)

    def add_up(self, request: Request) -> Reply:
        """Its slice of the partitions' sums, by step."""
        own = slices(self.site.plan.trunk, request.sites)[self._number]
        sums = [of for of in self._arrived(request) if of.kind == "sums"]
        return self._reply(request, added(sums, own.stop - own.start), [])

    def _arrived(self, request: Request) -> list[Transfer]:
        """Halos go straight to their buffers."""
        self._inbox.put(request.carried)
        arrived = self._inbox.take(request.number)
        for _, _, kind, name, sender, rows, _ in arrived:
            if kind == "out" or kind == "back":
                self.site.buffers.deliver(str(name), kind, sender, rows)
        return arrived

    def _reply(self, request: Request, outcome: Any, transfers: list[Transfer]) -> Reply:
        self._inbox.put(request.carried + [of for of in transfers if of.receiver == self._number])
        away = [of for of in transfers if of.receiver != self._number]
        before, self._clock = self._clock, time.process_time()
        return Reply(outcome, away, self._clock - before, self.site.disk.size)
