"""The partitions on the workers of a dask.distributed cluster."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from canonblup.engine.actor import Host, Reply, Request
from canonblup.engine.connection import connect
from canonblup.engine.peers import Transfer, slices
from canonblup.engine.site import Plan
from canonblup.engine.spill import SpillingPartition
from canonblup.engine.workers import Worker, Workers
from canonblup.io.location import Location
from canonblup.job.job import log
from canonblup.job.tasks import outcome_of
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.partitions.partition import Sums
from canonblup.solvers.partitions.partitions import (
    Exchange,
    PartitionsLostError,
    Receive,
    Step,
)

Outcome = TypeVar("Outcome")

_HURRIED_SECONDS = 1.0
_PEER_SHARE = 1 / 3  # of Dask's timeout, after which the driver carries a peer's rows


@contextmanager
def open_cluster(scheduler: Any, wait: float | None, probe: Location) -> Iterator[Workers]:
    """Raises InputError unless all workers so far have this release and can read the `probe`."""
    with connect(scheduler) as connection:
        workers = Workers(connection, wait)
        outcome_of(connection.start(workers.inspect(probe)))
        yield workers


class ClusterSites:
    """Each worker is a site. They send each other their halos, and share out the adding up and
    the passing on of the trunk's rows, so each of those crosses the driver only once."""

    def __init__(self, workers: Workers, plan: Plan) -> None:
        self._all, self._plan = workers, plan
        self._sites: list[Worker] = []
        self._site_of = np.empty(0, np.int32)
        self._in_transit: dict[int, list[Transfer]] = {}  # that the driver carries, by site
        self._in_pass = self._carries = False
        self._limit: float | None = None
        self._seconds, self._spilled = 0.0, dict[int, int]()

    @property
    def threads(self) -> int:
        return sum(worker.threads for worker in self._sites)

    def rest(self) -> None:
        """Workers use none of the driver's memory."""

    def hurry(self) -> None:
        """From now on, workers that are slow to answer count as lost."""
        self._limit = _HURRIED_SECONDS

    def usage(self) -> dict[str, float]:
        return {
            "spilled_bytes": sum(self._spilled.values()),
            "worker_seconds": self._seconds,
            "driver_bytes": self._all.traffic,
        }

    def _await(self, work: Callable[[], Awaitable[Outcome]]) -> Outcome:
        async def call() -> Outcome:
            return await work()

        future = self._all.connection.start(call())
        try:
            return outcome_of(future, self._limit)
        except TimeoutError:
            raise PartitionsLostError from None
        finally:
            future.cancel()

    def _ask(self, method: Callable[..., Any], arguments: dict[int, tuple[Any, ...]]) -> list[Any]:
        """Of several sites at once. All have answered before an error is raised, or a late request
        could reach a site that has been built anew."""

        async def ask() -> list[Any]:
            calls = (self._all.ask(self._sites[s], method, *of) for s, of in arguments.items())
            return await asyncio.gather(*calls, return_exceptions=True)

        answers = self._await(ask)
        if errors := [answer for answer in answers if isinstance(answer, BaseException)]:
            raise errors[0]
        return answers

    def open(self) -> None:
        self._sites, self._in_transit, self._in_pass = [], {}, False
        self._site_of = np.full(len(self._plan.rows), -1, np.int32)
        self._deal(self._await(lambda: self._all.present(len(self._site_of))))

    def close(self) -> None:
        for worker in self._sites:
            self._all.connection.start(self._free(worker))

    async def _free(self, worker: Worker) -> None:
        with suppress(PartitionsLostError):
            await self._all.ask(worker, Host.close)

    def _deal(self, joining: list[Worker]) -> None:
        """Workers that join take over partitions as they are, so the iteration is not disturbed."""
        first, before = len(self._sites), self._site_of
        self._sites += joining
        number = next(self._all.requests)
        self._ask(
            Host.open, {s: (self._plan, w.threads, number) for s, w in enumerate(joining, first)}
        )
        speeds = np.array([worker.threads * (not worker.lost.done()) for worker in self._sites])
        # Tiles and the other partitions work at different times, so each kind is shared evenly.
        kinds = np.split(np.arange(len(before)), [len(before) - len(self._plan.tiles)])
        loads, speeds = self._plan.loads, np.maximum(speeds, 1e-9)
        after = np.concatenate([_balanced(before[at], loads[at], speeds, first) for at in kinds])
        self._hold(after, after[after >= first])
        for k in np.flatnonzero((before != after) & (before >= 0)).tolist():
            ((contents,),) = self._run(
                [Step(SpillingPartition.contents, (), None)], [k], None, before
            )
            self._run([Step(SpillingPartition.fill, (contents,), None)], [k], None, after)
        self._hold(after, before[before >= 0])
        self._site_of = after
        log.info("Dealt %d partition(s) to %d worker(s)", len(after), len(np.unique(after)))

    def _hold(self, site_of: Ints, sites: Ints) -> None:
        hosts = {s: (w.address, w.key) for s, w in enumerate(self._sites) if s in site_of}
        patience = _PEER_SHARE * self._all.connection.patience
        self._ask(Host.hold, {s: (site_of, s, hosts, patience) for s in np.unique(sites).tolist()})

    def run(
        self, steps: list[Step], among: Sequence[int], exchange: Exchange | None, receive: Receive
    ) -> None:
        joining = [worker for worker in self._all.ready if worker not in self._sites]
        if joining and not (self._in_pass or self._limit):
            self._deal(joining)
        if among[0] < len(self._site_of) - len(self._plan.tiles):  # tiles leave the halos alone
            self._in_pass = exchange is not None
        for k, outcomes in zip(
            among, self._run(steps, among, exchange, self._site_of), strict=True
        ):
            receive(k, outcomes)

    def _run(
        self, steps: list[Step], among: Sequence[int], exchange: Exchange | None, site_of: Ints
    ) -> list[list[Any]]:
        held: dict[int, list[int]] = {}
        for k in among:
            held.setdefault(int(site_of[k]), []).append(k)
        shares = slices(self._plan.trunk, sorted(held))
        if lent := {n: step.lent for n, step in enumerate(steps) if step.lent is not None}:
            given = {s: ({n: rows[at] for n, rows in lent.items()},) for s, at in shares.items()}
            self._request(Host.pass_on, given)
            steps = [step.lending(np.empty(0)) for step in steps]
        requests = {
            s: ([_for(step, own) for step in steps], own, exchange) for s, own in held.items()
        }
        outcomes: dict[int, list[Any]] = {}
        for own, found in zip(held.values(), self._request(Host.run, requests), strict=True):
            outcomes |= dict(zip(own, found, strict=True))
        first = outcomes[among[0]]
        if summed := [n for n, of in enumerate(first) if isinstance(of, Sums)]:
            totals = self._request(Host.add_up, dict.fromkeys(shares, ()))
            for n in summed:
                rows = np.concatenate([of[n] for of in totals])
                first[n] = first[n]._replace(at=np.arange(len(rows), dtype=np.int32), rows=rows)
        return [outcomes[k] for k in among]

    def _request(
        self, method: Callable[..., Reply], arguments: dict[int, tuple[Any, ...]]
    ) -> list[Any]:
        number, sites = next(self._all.requests), sorted(arguments)
        requests = {
            s: (Request(number, self._in_transit.pop(s, []), sites), *of)
            for s, of in arguments.items()
        }
        replies: list[Reply] = self._ask(method, requests)
        for s, reply in zip(arguments, replies, strict=True):
            self._seconds, self._spilled[s] = self._seconds + reply.seconds, reply.spilled
            for transfer in reply.in_transit:
                self._in_transit.setdefault(transfer.receiver, []).append(transfer)
        if self._in_transit and not self._carries:
            self._carries = True
            log.info("Some workers cannot reach each other, so the driver carries their rows")
        return [reply.outcome for reply in replies]


def _for(step: Step, among: list[int]) -> Step:
    """With the arguments of these partitions worked out, so that it can be sent."""
    own = step.own
    return step._replace(own={k: own(k) for k in among}.__getitem__) if own else step


def _balanced(site_of: Ints, loads: Ints, speeds: Floats, first_new: int) -> Ints:
    """Each partition goes to the new site that would finish it first, if its own would be later."""
    site_of = site_of.copy()
    held = np.bincount(site_of + 1, loads, len(speeds) + 1)[1:]
    fair = loads.sum() / speeds.sum()
    for k, (site, load) in enumerate(zip(site_of.tolist(), loads.tolist(), strict=True)):
        best = first_new + int(np.argmin(((held + load) / speeds)[first_new:]))
        if site >= 0:
            gains = (held[best] + load) / speeds[best] < held[site] / speeds[site]
            if not gains or (held[site] - load / 2) / speeds[site] < fair:
                continue
            held[site] -= load
        site_of[k] = best
        held[best] += load
    return site_of
