"""Runs the pieces of a stage: on the driver's threads, or as Dask tasks on a cluster's workers.

A task is a plain function of one item. It reads stored pieces and writes new files, so it can be
repeated if its worker is lost. Outcomes and errors come back in the order of the items, and so
depend on neither the threads nor the workers.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

if TYPE_CHECKING:
    from canonblup.io.store.scratch import Scratch
    from canonblup.solvers.kernels.threads import Threads

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

ROWS = 250_000  # that are worth a task


class Runner(Protocol):
    @property
    def threads(self) -> int: ...

    def submit(self, name: str, work: Callable[[], Any]) -> Future[Any]: ...


class Tasks:
    def __init__(self, threads: "Threads", scratch: "Scratch", cluster: Runner | None) -> None:
        self._threads, self.scratch, self._cluster = threads, scratch, cluster

    @property
    def remote(self) -> bool:
        return self._cluster is not None

    @property
    def count(self) -> int:
        """Of the threads."""
        return max(self._cluster.threads, 1) if self._cluster else self._threads.count

    def keep(self, *arrays: Any) -> list[Any]:
        """For arrays that the driver holds anyway. Its own threads need no copy of them."""
        return self.scratch.keep(*arrays) if self._cluster else list(arrays)

    def map(
        self,
        name: str,
        function: Callable[[Item], Outcome],
        items: Iterable[Item],
        abandon: Callable[[], None] = lambda: None,
        ahead: int | None = None,
    ) -> Generator[Outcome, None, None]:
        """`name` is what Dask's dashboard shows, and `abandon` makes long tasks end early if they
        are no longer wanted. Two tasks for each thread run `ahead` of the outcome that is waited
        for, or fewer if their outcomes are large."""
        if not self._cluster and isinstance(items, Sequence) and len(items) == 1:
            yield function(items[0])
            return
        running: deque[Future[Outcome]] = deque()
        try:
            for item in items:
                work = partial(function, item)
                cluster, pool = self._cluster, self._threads.pool
                running.append(cluster.submit(name, work) if cluster else pool.submit(work))
                while len(running) > min(2 * self.count, ahead or 2 * self.count):
                    yield outcome_of(running[0])
                    running.popleft()
            while running:
                yield outcome_of(running[0])
                running.popleft()
        finally:
            if running:
                abandon()
            wait([future for future in running if not future.cancel()])

    def in_groups(
        self,
        name: str,
        function: Callable[[Item], Outcome],
        items: Sequence[Item],
        rows: Sequence[int],
        most: int = 16 * ROWS,
    ) -> Iterator[Outcome]:
        """The same, where small items share a task. `rows` are their sizes. Large groups suit
        tasks that each load an array by animal, and small ones those with large outcomes."""
        enough = min(max(sum(rows) // (8 * self.count), ROWS), most)
        groups = [items[at] for at in runs(rows, enough)]
        with closing(self.map(name, partial(_each, function), groups)) as outcomes:
            for of_group in outcomes:
                yield from of_group


def outcome_of(future: Future[Outcome], seconds: float | None = None) -> Outcome:
    """Waits in short steps, since Polars has the system resume a wait that Ctrl-C breaks."""
    while seconds is None and not wait([future], 0.2).done and not future.cancelled():
        pass
    return future.result(seconds)


def runs(rows: Iterable[int], enough: int) -> list[slice]:
    """Cuts a sequence wherever the rows since the last cut are `enough`."""
    found, start, stop, total = [], 0, 0, 0
    for stop, count in enumerate(rows, 1):
        if (total := total + count) >= enough:
            found.append(slice(start, stop))
            start, total = stop, 0
    return found + [slice(start, stop)] * (stop > start)


def _each(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    return [function(item) for item in items]
