"""All partitions on the driver's own threads."""

from collections.abc import Sequence

import numpy as np

from canonblup.engine.site import Plan, Site
from canonblup.engine.spill import spill_folder
from canonblup.io.location import Location
from canonblup.solvers.partitions.partitions import Exchange, Receive, Step


class LocalSites:
    def __init__(self, plan: Plan, threads: int, room: int, spare: int, store: Location) -> None:
        """`room` and `spare` are as for a `Site`."""
        self.threads, self._plan, self._room, self._spare = threads, plan, room, spare
        self._folder = spill_folder(store)
        self._site: Site | None = None

    def open(self) -> None:
        self.close()
        self._site = Site(self._plan, self.threads, self._room, self._folder, self._spare)
        self._site.hold(np.zeros(len(self._plan.rows), np.int32), 0)

    def close(self) -> None:
        if self._site:
            self._site.close()
        self._site = None

    def run(
        self, steps: list[Step], among: Sequence[int], exchange: Exchange | None, receive: Receive
    ) -> None:
        assert self._site
        self._site.run(steps, among, exchange, receive)

    def rest(self) -> None:
        if self._site:
            self._site.rest()

    def hurry(self) -> None:
        """Threads always answer."""

    def usage(self) -> dict[str, float]:
        return {"spilled_bytes": self._site.disk.size if self._site else 0}
