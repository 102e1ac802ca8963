"""Runs a kernel along a pedigree. Its last two arguments are the start and the stop of its rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from canonblup.solvers.kernels.compiled import Ints
from canonblup.solvers.kernels.threads import GRAIN, Threads
from canonblup.solvers.pedigree.relationship import Pedigree


class Alone:
    """In one thread."""

    def __init__(self, rows: int) -> None:
        self._rows = rows

    def in_any_order(self, function: Callable[..., None], *arguments: Any) -> None:
        function(*arguments, 0, self._rows)

    oldest_first = youngest_first = in_any_order


class Walk:
    """Shares each large generation between the threads, so the kernel may write only its rows."""

    def __init__(self, pedigree: Pedigree, threads: Threads) -> None:
        self.pedigree, self.threads = pedigree, threads
        rows = np.arange(len(pedigree) + 1, dtype=np.int32)
        self._by_rows = self._steps(rows)
        self._by_offspring = self._steps(rows + pedigree.offspring[0] // 2)

    def _steps(self, work: Ints) -> list[list[int]]:
        bounds, steps, done = self.pedigree.generations, [], 0
        for k in np.flatnonzero(np.diff(work[bounds]) >= 2 * GRAIN):
            start, stop = int(bounds[k]), int(bounds[k + 1])
            pieces = self.threads.pieces(int(work[stop] - work[start]), GRAIN)
            shares = np.linspace(work[start], work[stop], pieces + 1)[1:-1].astype(work.dtype)
            steps += [[done, start], [start, *np.searchsorted(work, shares).tolist(), stop]]
            done = stop
        return [cuts for cuts in [*steps, [done, len(self.pedigree)]] if cuts[0] < cuts[-1]]

    def in_any_order(self, function: Callable[..., None], *arguments: Any) -> None:
        self.threads.over(len(self.pedigree), function, *arguments)

    def oldest_first(self, function: Callable[..., None], *arguments: Any) -> None:
        for cuts in self._by_rows:
            self.threads.between(cuts, function, *arguments)

    def youngest_first(self, function: Callable[..., None], *arguments: Any) -> None:
        for cuts in self._by_offspring[::-1]:
            self.threads.between(cuts, function, *arguments)
