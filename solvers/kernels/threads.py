"""The driver's threads."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from typing import Any, Protocol, Self, TypeVar

Outcome = TypeVar("Outcome")

GRAIN = 8192  # rows below which waking a thread costs more than it saves


class Sharing(Protocol):
    """Shares work out between threads, or between a cluster's workers."""

    @property
    def count(self) -> int:
        """Of the threads."""

    def map(
        self, name: str, function: Callable[[Any], Outcome], items: Iterable[Any]
    ) -> Iterator[Outcome]: ...

    def keep(self, *arrays: Any) -> list[Any]:
        """What a task can be given in their place. It may be sliced, and `np.asarray` loads it."""


class Threads:
    """Runs a kernel on disjoint ranges; its last two arguments are the start and the stop."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self.pool = ThreadPoolExecutor(count, thread_name_prefix="canonblup")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.pool.shutdown(cancel_futures=True)

    def map(
        self, name: str, function: Callable[[Any], Outcome], items: Iterable[Any]
    ) -> Iterator[Outcome]:
        return self.pool.map(function, items)

    def keep(self, *arrays: Any) -> list[Any]:
        return list(arrays)

    def between(
        self, cuts: Sequence[int], function: Callable[..., Outcome], *arguments: Any
    ) -> list[Outcome]:
        """Threads take the pieces as they come free. Returns the outcomes in no fixed order."""
        pieces = iter(list(pairwise(cuts)))

        def drain() -> list[Outcome]:
            return [function(*arguments, *piece) for piece in pieces]

        helpers = [self.pool.submit(drain) for _ in range(min(self.count, len(cuts) - 1) - 1)]
        try:
            outcomes = drain()
        finally:
            started = [helper for helper in helpers if not helper.cancel()]
            wait(started)
        return outcomes + [outcome for helper in started for outcome in helper.result()]

    def pieces(self, work: int, grain: int = GRAIN) -> int:
        """More than there are threads, since equal ranges do not take equal time."""
        return min(max(work // grain, 1), 3 * self.count - 2)

    def over(
        self, rows: int, function: Callable[..., Outcome], *arguments: Any, grain: int = GRAIN
    ) -> list[Outcome]:
        pieces = self.pieces(rows, grain)
        return self.between([rows * k // pieces for k in range(pieces + 1)], function, *arguments)
