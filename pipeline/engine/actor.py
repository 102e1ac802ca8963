"""A worker's side of a cluster."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import psutil
from distributed import get_worker, secede
from threadpoolctl import ThreadpoolController

from canonblup.engine.frames import Frames, pack, unpack
from canonblup.engine.reading import unreadable
from canonblup.engine.site import Plan, Site
from canonblup.io.location import Location
from canonblup.job.memory import machine_limit, release_freed
from canonblup.solvers.kernels.compiled import Ints
from canonblup.solvers.partitions.halo import Direction, Rows
from canonblup.solvers.partitions.partitions import Exchange, PartitionsLostError, Step

_SHARE = 0.6  # of a worker's memory limit; Dask spills above 0.7, and pauses at 0.8
_hosts = WeakValueDictionary[str, "Host"]()


class HaloRows(NamedTuple):
    """Rows of halos on their way between two sites."""

    name: str
    direction: Direction
    site: int  # the other one
    rows: Rows


class Reply(NamedTuple):
    outcomes: list[list[Any]]
    in_transit: list[HaloRows]
    seconds: float  # of processor time, since the last reply
    spilled: int  # bytes


class Call(NamedTuple):
    """Unpickling it makes the call. So a scheduler that lacks this package can pass it on."""

    function: Callable[..., Any]
    name: str

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[str]]:
        return self.function, (self.name,)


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

    def __del__(self) -> None:
        self.close()

    async def ping(self) -> None:
        return

    def serve(self, request: Frames) -> Frames:
        """Returns errors, so that the driver can tell them from the loss of the worker."""
        try:
            method, arguments = unpack(request)
            with self._libraries.limit(limits=1):
                return pack((method(self, *arguments), None))
        except Exception as error:
            return pack((None, error))

    def look(self, file: Location) -> None:
        try:
            with file.open() as opened:
                opened.read(1)
        except Exception as error:  # each kind of storage has errors of its own
            raise unreadable(file, error) from None

    def open(self, plan: Plan, threads: int) -> None:
        self.close()
        self.look(plan.chunks[0].files[0])
        release_freed()
        worker = get_worker()
        limit = worker.memory_manager.memory_limit or machine_limit()
        room = int(_SHARE * limit) - psutil.Process().memory_info().rss
        self._site = Site(plan, threads, room, worker.local_directory)

    def close(self) -> None:
        if self._site:
            self._site.close()
        self._site = None

    @property
    def site(self) -> Site:
        if not self._site:  # Dask has made the actor anew
            raise PartitionsLostError
        return self._site

    def hold(self, site_of: Ints, site: int) -> None:
        self.site.hold(site_of, site)

    def run(
        self,
        in_transit: list[HaloRows],
        steps: list[Step],
        among: Sequence[int],
        exchange: Exchange | None,
    ) -> Reply:
        for sent in in_transit:
            self.site.buffers.deliver(*sent)
        outcomes: list[list[Any]] = []
        self.site.run(steps, among, exchange, lambda _, found: outcomes.append(found))
        in_transit = [
            HaloRows(name, exchange.direction, site, rows)
            for name in (exchange.names if exchange else [])
            if exchange
            for site, rows in self.site.buffers.dispatch(name, exchange.direction).items()
        ]
        before, self._clock = self._clock, time.process_time()
        return Reply(outcomes, in_transit, self._clock - before, self.site.disk.size)
