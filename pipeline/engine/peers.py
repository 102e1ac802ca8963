"""Rows on their way between the sites of a cluster. Workers send them to each other directly."""

import asyncio
from threading import Lock
from typing import Any, Literal, NamedTuple

import numpy as np

from canonblup.engine.frames import pack, size_of
from canonblup.solvers.kernels.compiled import Ints
from canonblup.solvers.kernels.vectors import put_rows
from canonblup.solvers.partitions.halo import Direction, Rows
from canonblup.solvers.partitions.partition import Sums

_SLOWEST = 1e7  # bytes a second


class Transfer(NamedTuple):
    """`out` and `back` are halos, `lent` is a slice of the trunk's rows, and `sums` is what one
    partition adds to a slice."""

    request: int  # the driver's, in which it was sent
    receiver: int
    kind: Direction | Literal["lent", "sums"]
    name: str | int  # of the halos' buffer, or the step's number
    sender: int  # a site; for sums, the partition
    rows: Rows
    at: Ints | None = None  # for sums: their rows in the slice


class Inbox:
    """A quick peer may deliver for a request that this site has not begun, and a slow one twice."""

    def __init__(self) -> None:
        self._held: dict[tuple[Any, ...], Transfer] = {}
        self._lock, self._since = Lock(), 0

    def put(self, transfers: list[Transfer]) -> None:
        with self._lock:
            self._held |= {of[:5]: of for of in transfers if of.request >= self._since}

    def take(self, request: int) -> list[Transfer]:
        """All from before this request, in a fixed order."""
        with self._lock:
            self._since = request
            keys = sorted((key for key in self._held if key[0] < request), key=_in_order)
            return [self._held.pop(key) for key in keys]


def _in_order(key: tuple[Any, ...]) -> tuple[int, int]:
    return key[0], key[4]


class Peers:
    """The other sites' actors. What one of them does not accept in time is left to the driver."""

    def __init__(self, actors: dict[int, Any], patience: float) -> None:
        self._actors, self._patience = actors, patience

    async def send(self, transfers: list[Transfer]) -> list[Transfer]:
        """Returns those that were not delivered."""
        by_site: dict[int, list[Transfer]] = {}
        for transfer in transfers:
            by_site.setdefault(transfer.receiver, []).append(transfer)
        left = await asyncio.gather(*(self._send(*pair) for pair in by_site.items()))
        return [transfer for of_site in left for transfer in of_site]

    async def _send(self, site: int, transfers: list[Transfer]) -> list[Transfer]:
        if site not in self._actors:
            return transfers
        frames = pack(transfers)
        try:
            seconds = self._patience + size_of(frames) / _SLOWEST
            await asyncio.wait_for(self._actors[site].deliver(frames), seconds)
        except Exception:  # the driver learns by itself whether the worker has gone
            self._actors.pop(site, None)
            return transfers
        return []


def slices(rows: int, sites: list[int]) -> dict[int, slice]:
    """Of the trunk. Each site adds up one, and passes one on."""
    count = len(sites)
    return {s: slice(rows * k // count, rows * (k + 1) // count) for k, s in enumerate(sites)}


def split(sums: Sums, among: dict[int, slice], request: int, step: int, k: int) -> list[Transfer]:
    """Partition k's sums, for the sites that add them up."""
    return [
        Transfer(request, site, "sums", step, k, sums.rows[own], sums.at[own] - np.int32(at.start))
        for site, at in among.items()
        for own in [slice(*np.searchsorted(sums.at, [at.start, at.stop]))]
    ]


def added(transfers: list[Transfer], length: int) -> dict[str | int, Rows]:
    """By step. The transfers are in the partitions' order, so any number of sites gives the sums
    that one would."""
    totals: dict[str | int, Rows] = {}
    for _, _, _, step, _, rows, at in transfers:
        assert at is not None
        if step not in totals:
            totals[step] = np.zeros((length, rows.shape[1]), rows.dtype)
        put_rows(rows, at, True, totals[step])
    return totals
