"""The partitions that one process holds. The driver is one site, or each worker is."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Lock
from typing import Any

from dask.local import get_async
from dask.task_spec import Task, TaskRef

from canonblup.engine.reading import Bundle
from canonblup.engine.spill import SpillFile, SpillingPartition
from canonblup.job.memory import halo_bytes, release_freed
from canonblup.solvers.kernels.compiled import Ints
from canonblup.solvers.kernels.vectors import taken
from canonblup.solvers.model.effects import Design
from canonblup.solvers.partitions.halo import HaloBuffers
from canonblup.solvers.partitions.partition import Partition
from canonblup.solvers.partitions.partitions import Exchange, Lent, Receive, Step

_KEPT = 0.7  # of the free memory; the rest is lost in gaps between the arrays


@dataclass(frozen=True)
class Plan:
    """What every site knows of all partitions."""

    chunks: list[Bundle]  # of the first partitions; the others have no records
    counts: Ints  # as in the layout
    rows: Ints  # by partition: its animals
    trunk: int  # its rows
    design: Design
    row_bytes: int  # for each animal of a partition that is being worked on
    record_bytes: int  # likewise
    tiles: Ints  # the bytes of each tile of genotypes; they are the last partitions

    @property
    def loads(self) -> Ints:
        """The work of each partition in a round, in records; of a tile, in bytes."""
        loads = 3 * self.rows
        loads[len(loads) - len(self.tiles) :] = self.tiles
        loads[: len(self.chunks)] += [chunk.extent.rows for chunk in self.chunks]
        return loads

    @property
    def working_bytes(self) -> int:
        """For one thread's work on the largest partition."""
        records = max(chunk.extent.rows for chunk in self.chunks)
        own = records * self.record_bytes + int(self.rows.max()) * self.row_bytes
        return max(own, 4 * int(self.tiles.max(initial=0)))


class Site:
    def __init__(self, plan: Plan, threads: int, room: int, folder: str, spare: int = 0) -> None:
        """Partitions that exceed the `room`, in bytes, are spilled into the `folder`. The work of a
        pass may also use `spare` bytes, which the site gives back when it `rests`."""
        self.plan, self.disk = plan, SpillFile(folder)
        self._threads = min(threads, max((room + spare) // plan.working_bytes, 2))
        self._room, self._spare, self._free = room, spare, 0
        self._partitions: dict[int, SpillingPartition] = {}
        self.buffers = HaloBuffers(
            plan.counts[:0, :0], plan.rows[:0], 0
        )  # it may never get a partition
        self._pool, self._lock = ThreadPoolExecutor(self._threads, "canonblup-site"), Lock()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._partitions.clear()
        self.buffers.keep_only([])
        self.disk.close()

    def hold(self, site_of: Ints, site: int) -> None:
        """Lets go of the partitions that are elsewhere, and makes those that are new here."""
        plan, held = self.plan, self._partitions
        self.buffers = HaloBuffers(plan.counts, site_of, site)
        for k in held.keys() - self.buffers.halos.keys():
            held.pop(k)
        for k, halo in self.buffers.halos.items():
            if k not in held:
                held[k] = SpillingPartition(
                    plan.chunks[k] if k < len(plan.chunks) else None, self.disk
                )
            held[k].halo = halo
        working, of_halos = (
            self._threads * plan.working_bytes,
            self.buffers.length * halo_bytes(plan.design.traits * plan.design.span),
        )
        if of_halos > max(self._room + self._spare - working, plan.working_bytes):
            self.buffers.allocate, of_halos = self.disk.mapped, 0
        kept = sum(partition.counted for partition in held.values())
        self._free = int(_KEPT * (self._room - max(working + of_halos - self._spare, 0))) - kept

    def rest(self) -> None:
        """Between passes only."""
        self.buffers.keep_only([])
        release_freed()

    def run(
        self, steps: list[Step], among: Sequence[int], exchange: Exchange | None, receive: Receive
    ) -> None:
        if self._threads == 1 or len(among) == 1:
            for k in among:
                receive(k, self._take(steps, k))
        else:
            self._run_graph(steps, among, receive)
        if exchange and exchange.direction == "out":
            self.buffers.keep_only(exchange.names)

    def _run_graph(self, steps: list[Step], among: Sequence[int], receive: Receive) -> None:
        """Partitions take their steps freely, and a chain of tasks receives the outcomes. The chain
        fixes the order of the sums, and no partition starts far ahead of it."""

        def after(n: int) -> list[Any]:
            return [TaskRef(("receive", n))] if n >= 0 else []

        tasks, ahead = [], 4 * self._threads
        for n, k in enumerate(among):
            took = Task(("take", n), lambda k, *_: self._take(steps, k), k, *after(n - ahead))
            chained = Task(
                ("receive", n), lambda k, of, *_: receive(k, of), k, took.ref(), *after(n - 1)
            )
            tasks += [took, chained]
        # With more tasks queued than there are threads, none has to wait for the scheduler.
        graph = {task.key: task for task in tasks}
        get_async(self._pool.submit, ahead, graph, tasks[-1].key, chunksize=1)

    def _take(self, steps: list[Step], k: int) -> list[Any]:
        partition = self._partitions[k]
        with partition.lock:  # after an interrupt, the last steps may still be under way
            outcomes = [
                function(partition, *_borrowed(arguments, partition), *([own(k)] if own else []))
                for function, arguments, own in steps
            ]
            size = partition.nbytes
            with self._lock:
                self._free += partition.counted
                partition.counted = size if size <= self._free else 0
                self._free -= partition.counted
            if not partition.counted:
                partition.spill()
        return outcomes


def _borrowed(arguments: tuple[Any, ...], partition: Partition) -> list[Any]:
    return [taken(of.rows, partition.borrowed) if isinstance(of, Lent) else of for of in arguments]
