"""Carries rows between the partition that owns an animal and the chunks that it is recorded in.

A chunk's *halo* is the rows of its animals that other partitions own. A *site* is a process that
holds some partitions. It keeps their halos in one buffer for each kind of row: first what its own
partitions send, then what came from each other site. A chunk collects its rows from there, and
puts its answers in the same places.
"""

from collections.abc import Callable
from dataclasses import dataclass
from threading import Lock
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from canonblup.solvers.kernels.compiled import Ints
from canonblup.solvers.kernels.vectors import put_rows, take_rows, taken

Direction = Literal["out", "back"]
Rows = NDArray[Any]


def _ranges(starts: Ints, lengths: Ints) -> Ints:
    before = np.cumsum(lengths) - lengths
    places: Ints = (np.repeat(starts - before, lengths) + np.arange(lengths.sum())).astype(np.int32)
    return places


class HaloBuffers:
    def __init__(self, counts: Ints, site_of: Ints, site: int) -> None:
        """`counts` is owners x chunks, and `site_of` is by partition."""
        counts = counts * (1 - np.eye(len(counts), dtype=counts.dtype))
        here = site_of == site
        others = [other for other in np.unique(site_of).tolist() if other != site]
        starts, self.length = np.zeros_like(counts), 0
        self._received: dict[int, slice] = {}
        for owner in (site, *others):
            among = np.ix_(site_of == owner, here | (owner == site))
            ends = self.length + np.cumsum(counts[among]).reshape(counts[among].shape)
            starts[among] = ends - counts[among]
            self._received[owner] = slice(self.length, self.length + counts[among].sum())
            self.length = int(self._received[owner].stop)
        del self._received[site]
        self._sent = {
            other: _ranges(starts[among].ravel(), counts[among].ravel())
            for other in others
            for among in [np.ix_(here, site_of == other)]
        }
        self.halos = {
            k: Halo(
                self,
                slice(starts[k, 0], starts[k, 0] + counts[k].sum()),
                _ranges(starts[:, k], counts[:, k]),
            )
            for k in np.flatnonzero(here).tolist()
        }
        self._buffers: dict[str, Rows] = {}
        self._lock = Lock()
        self.allocate: Callable[[tuple[int, int], DTypeLike], Rows] = np.empty

    def buffer(self, name: str, columns: int, kind: DTypeLike) -> Rows:
        with self._lock:
            known = self._buffers.get(name)
            if known is None or known.shape[1] != columns:
                self._buffers[name] = self.allocate((self.length, columns), kind)
            return self._buffers[name]

    def keep_only(self, names: list[str]) -> None:
        self._buffers = {name: rows for name, rows in self._buffers.items() if name in names}

    def dispatch(self, name: str, direction: Direction) -> dict[int, Rows]:
        """By the site that they go to."""
        if (rows := self._buffers.get(name)) is None:
            return {}
        if direction == "out":
            return {other: taken(rows, at) for other, at in self._sent.items()}
        return {other: rows[at] for other, at in self._received.items()}

    def deliver(self, name: str, direction: Direction, sender: int, rows: Rows) -> None:
        buffer = self.buffer(name, rows.shape[1], rows.dtype)
        if direction == "out":
            buffer[self._received[sender]] = rows
        else:
            put_rows(rows, self._sent[sender], False, buffer)


@dataclass(frozen=True)
class Halo:
    """One partition's access to the buffers."""

    buffers: HaloBuffers
    own: slice  # the rows that it sends
    wanted: Ints  # the rows that its chunk needs

    def outgoing(self, name: str, columns: int, kind: DTypeLike) -> Rows:
        """To be filled before the exchange out; they hold the answers after the one back."""
        return self.buffers.buffer(name, columns, kind)[self.own]

    def collect(self, name: str, out: Rows) -> None:
        take_rows(self.buffers.buffer(name, out.shape[1], out.dtype), self.wanted, out)

    def answer(self, name: str, rows: Rows) -> None:
        put_rows(rows, self.wanted, False, self.buffers.buffer(name, rows.shape[1], rows.dtype))
