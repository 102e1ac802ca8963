"""Has the trunk and the partitions take steps together.

A step is a function of a `Partition`. Steps are queued, and go out in one batch when an outcome is
needed, so a round of an iteration costs a few exchanges however many steps it has. The trunk takes
its steps after the partitions have taken theirs. Outcomes are summed in the partitions' order, so
neither threads nor workers can change a result.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from canonblup.solvers.kernels.vectors import put_rows
from canonblup.solvers.partitions.halo import Direction, Rows
from canonblup.solvers.partitions.partition import Partition, Sums

MOST_LOSSES = 8  # in a row, without getting any further


class PartitionsLostError(Exception):
    """A worker has gone, and what it held with it. The work can be done again."""


class Lent(NamedTuple):
    """An argument that has a value for each row of the trunk. A step gets its borrowed rows."""

    rows: Rows


class Step(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    own: Callable[[int], Any] | None  # gives each partition a last argument of its own

    @property
    def lent(self) -> Rows | None:
        """A step has one such argument at most."""
        return next((of.rows for of in self.arguments if isinstance(of, Lent)), None)

    def lending(self, rows: Rows) -> "Step":
        arguments = (Lent(rows) if isinstance(of, Lent) else of for of in self.arguments)
        return self._replace(arguments=tuple(arguments))


Receive = Callable[[int, Any], None]  # takes a partition's number and its outcome


class Exchange(NamedTuple):
    names: list[str]
    direction: Direction


class Sites(Protocol):
    """Where the partitions are: on this machine's threads, or on a cluster's workers. See
    `LocalSites` and `ClusterSites` in the engine."""

    @property
    def threads(self) -> int: ...

    def open(self) -> None:
        """Makes all partitions anew, and empty."""

    def run(
        self, steps: list[Step], among: Sequence[int], exchange: Exchange | None, receive: Receive
    ) -> None:
        """Each of these partitions takes the steps in turn, and then halos are exchanged. The
        lists of their outcomes are received one at a time, in order, maybe on another thread."""


class Partitions:
    def __init__(self, sites: Sites, count: int) -> None:
        """The sites hold any tiles of genotypes as further partitions, after the first `count`."""
        self.sites, self.count, self.trunk = sites, count, Partition()
        self._steps: list[tuple[Step, Receive]] = []
        self._actions: list[Callable[[], object]] = []

    def each(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        own: Callable[[int], Any] | None = None,
        receive: Receive | None = None,
    ) -> list[Any]:
        """The list is filled at the next flush, unless the outcomes go to `receive`."""
        outcomes: list[Any] = []
        step = Step(function, arguments, own)
        self._steps.append((step, receive or (lambda _, outcome: outcomes.append(outcome))))
        return outcomes

    def add_to_trunk(self, rows: Rows, function: Callable[..., Sums], *arguments: Any) -> list[Any]:
        """The list is filled with the further outcomes."""
        total, rests = np.zeros(rows.shape, rows.dtype), []  # untouched pages cost nothing

        def receive(k: int, sums: Sums) -> None:
            put_rows(sums.rows, sums.at, True, total)
            rests.append(sums.rest)
            if k == self.count - 1:
                np.add(rows, total, out=rows)

        self.each(function, *arguments, receive=receive)
        return rests

    def then(self, action: Callable[[], object]) -> None:
        """Work of the driver, for when the steps so far have been taken."""
        self._actions.append(action)

    def everywhere(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """On the trunk too, whose outcome comes last."""
        outcomes = self.each(function, *arguments)
        self.then(lambda: outcomes.append(function(self.trunk, *arguments)))
        return outcomes

    def flush(self, exchange: Exchange | None = None) -> None:
        steps, actions = self._steps, self._actions
        self.cancel()

        def receive(k: int, outcomes: list[Any]) -> None:
            for (_, take), outcome in zip(steps, outcomes, strict=True):
                take(k, outcome)

        if steps:
            self.sites.run([step for step, _ in steps], range(self.count), exchange, receive)
        for action in actions:
            action()

    def cancel(self) -> None:
        self._steps, self._actions = [], []

    def visit(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        own: Callable[[int], Any] | None = None,
        receive: Receive = lambda *_: None,
        count: int | None = None,
    ) -> None:
        """For a step with large arguments or outcomes: a few partitions at a time, in order, of
        the first `count`."""
        self.flush()
        step, wave, count = (
            Step(function, arguments, own),
            4 * self.sites.threads,
            count or self.count,
        )
        for start in range(0, count, wave):
            among = range(start, min(start + wave, count))
            self.sites.run([step], among, None, lambda k, outcomes: receive(k, outcomes[0]))

    def on_tiles(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        tiles: int,
        own: Callable[[int], Any],
        receive: Receive = lambda *_: None,
    ) -> None:
        """At once, whatever is queued. `own` and `receive` number the tiles from 0."""
        first, wave = self.count, 16 * self.sites.threads
        step = Step(function, arguments, lambda k: own(k - first))
        for start in range(first, first + tiles, wave):
            among = range(start, min(start + wave, first + tiles))
            self.sites.run([step], among, None, lambda k, found: receive(k - first, found[0]))
