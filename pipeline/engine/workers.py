"""The workers of a cluster that are fit for a run, as they come and go.

Requests go straight to a worker's `Host`, since the scheduler would be the bottleneck for the rows
of every pass. Everything here runs on the connection's event loop.
"""

import asyncio
import itertools
import pickle
import pkgutil
import uuid
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from distributed import Actor
from distributed.protocol.pickle import dumps

from canonblup.engine.actor import Call, Host, perform, stay_busy
from canonblup.engine.connection import Connection
from canonblup.engine.frames import Frames, pack, size_of, unpack
from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.job.job import log
from canonblup.job.release import BUILD
from canonblup.job.tasks import outcome_of
from canonblup.solvers.partitions.partitions import MOST_LOSSES, PartitionsLostError

_TICK = 0.25  # seconds between looks at the scheduler's list of workers
_STUCK = 2.0  # seconds between looks at whether a worker has paused
_REMINDER = 10.0  # seconds between lines that say what the run waits for
_MOST_THREADS = 256  # that are asked of an adaptive cluster
_TASKS_FOR_A_THREAD = 10  # by Dask's defaults, an adaptive cluster adds one for so many
_INSTALL = f"Install canonblup {BUILD} in the workers' environment, and restart them."


@dataclass(eq=False)
class Worker:
    address: str
    threads: int
    tasks: list[Any] = field(default_factory=list)  # Dask futures; the first keeps the actor alive
    host: Any = None
    key: str = ""  # of the actor
    busy: int = 0  # tasks that it has been given
    ready: bool = False
    refusal: InputError | None = None
    lost: asyncio.Future[None] = field(default_factory=asyncio.Future)


class Workers:
    def __init__(self, connection: Connection, wait: float | None) -> None:
        """`wait` is how many seconds the run may be left without any worker."""
        self.connection, self.traffic = connection, 0  # bytes, both ways
        self.ready: list[Worker] = []
        self.requests = itertools.count()
        self._client, self._wait = connection.client, wait or 10 * connection.patience
        self._known: dict[str, Worker] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._demand: list[Any] = []
        self._started = self._scheduler_lost = self._given_up = False
        self._waiting, self._submitted, self._writing = asyncio.Lock(), 0, True
        self._last_fault = ""

    async def inspect(self, probe: Location) -> None:
        """At the start an unfit worker is an error; one that joins later is just left out.
        A cluster without workers has `wait` seconds from its first task on to find some."""
        self._probe = probe
        self._direct = self._client.direct_to_workers is not False
        self._update(await self._client.nthreads())
        self._spawn(self._watch())
        self._ask_for(0 if self._known else 1)
        await self._settled()

    async def _settled(self) -> None:
        """A worker that is paused, or busy with other work, joins when it can."""
        known = self._known.values()
        await self._until(
            lambda: all(worker.ready or worker.refusal for worker in known),
            self.connection.patience / 3,
        )
        self._refuse_unfit()

    def _refuse_unfit(self) -> None:
        for worker in self._known.values():
            if worker.refusal and not self._started:
                raise worker.refusal

    def _ask_for(self, threads: int) -> None:
        """An adaptive cluster grows with the tasks that wait. These wait for ever, since they
        need a resource that no worker has."""
        count = threads * _TASKS_FOR_A_THREAD - len(self._demand)
        if count > 0 and self._client.status == "running":
            self._demand += self._client.map(
                abs,
                range(count),
                key=f"canonblup-wants-workers-{uuid.uuid4().hex}",
                resources={"more workers": 1},
            )

    async def present(self, pieces: int) -> list[Worker]:
        """The workers that are ready. If there are none, waits for the first. An adaptive cluster
        is asked for enough to share these `pieces` of work."""
        self._ask_for(min(-(-pieces // 2), _MOST_THREADS))
        async with self._waiting:  # so that only one caller says so
            return self.ready if self.ready and self._started else await self._first()

    async def _first(self) -> list[Worker]:
        if self._given_up:
            raise InputError(self._none_came())
        waited, address = 0.0, self.connection.address

        def any_fit() -> bool:
            self._refuse_unfit()
            return bool(self.ready)

        while not await self._until(
            any_fit, min(_REMINDER, self._wait - waited) if waited else 0.5
        ):
            waited = min(waited // _REMINDER * _REMINDER + _REMINDER, self._wait) if waited else 0.5
            if waited >= self._wait:
                self._given_up = True
                raise InputError(self._none_came())
            log.info("Waiting for workers of %s: %.0f s of %.0f s", address, waited, self._wait)
        if not self._started:
            await self._settled()
        self._started = True
        return self.ready or await self._first()

    def _none_came(self) -> str:
        address, seconds = self.connection.address, f"{self._wait:.4g} s"
        if self._started:
            return (
                f"All workers of the Dask scheduler at {address} were lost, and none came back in "
                f"{seconds}. Start workers and run the same command again, or raise --wait."
            )
        if self._known:
            return (
                f"No worker of the Dask scheduler at {address} was ready in {seconds}. They may be "
                f"busy with other work; see their logs, or raise --wait.{self._last_fault}"
            )
        return (
            f"The Dask scheduler at {address} has no workers, and none came in {seconds}. Start "
            f"some with `dask worker {address}`, raise --wait, or leave out --scheduler."
        )

    async def ask(self, worker: Worker, method: Callable[..., Any], *arguments: Any) -> Any:
        """Calls a method of the worker's `Host`."""
        request = pack((method, arguments), dumps)
        reply: Frames = await self._unless_lost(worker, self._call(worker, "serve", request))
        self.traffic += size_of(request) + size_of(reply)
        try:
            return _outcome(worker, reply)
        except InputError as error:
            raise InputError(f"Worker {worker.address}: {error}") from None

    @property
    def threads(self) -> int:
        return sum(worker.threads for worker in self.ready)

    @cached_property
    def can_write(self) -> bool:
        """Whether the first workers can all write to the store. If not, they only solve."""
        outcome_of(self.connection.start(self.present(1)))
        if not self._writing:
            log.warning("Workers cannot write to the store, so the driver does all but the solve.")
        return self._writing

    def submit(self, name: str, work: Callable[[], Any]) -> Future[Any]:
        return self.connection.start(self._perform(name, dumps(Call(perform, work))))

    async def _perform(self, name: str, call: bytes) -> Any:
        """The worker is chosen here, since the scheduler does not know which ones are fit."""
        for _ in range(MOST_LOSSES):
            self._submitted += 1
            ready = await self.present(self._submitted)
            worker = min(ready, key=lambda worker: (worker.busy + 1) / worker.threads)
            key, worker.busy = f"{name}-{uuid.uuid4().hex}", worker.busy + 1
            try:
                task = self._task(call, key, worker)
                return _outcome(worker, await self._unless_lost(worker, task))
            except PartitionsLostError:
                log.info("A task of the step %r is done again", name)
            finally:
                worker.busy, self._submitted = worker.busy - 1, self._submitted - 1
        raise InputError(
            f"Workers were lost {MOST_LOSSES} times in a row in the step {name!r}. See their logs; "
            f"if they ran out of memory, give them more.{self._last_fault}"
        )

    async def _task(self, call: bytes, key: str, worker: Worker) -> Frames:
        future = self._client.submit(pickle.loads, call, key=key, workers=[worker.address])
        done = asyncio.ensure_future(future.result())
        try:
            while not (await asyncio.wait([done], timeout=_STUCK))[0]:
                if await self._call(worker, "is_stuck"):
                    await future.cancel()
                    done.cancel()
                    done = asyncio.ensure_future(self.ask(worker, Host.perform, call))
                    break
            reply: Frames = await done
            return reply
        finally:
            done.cancel()
            future.release()

    async def _until(self, condition: Callable[[], bool], seconds: float) -> bool:
        for _ in range(int(seconds / 0.02) + 1):
            if self._scheduler_lost:
                raise InputError(
                    f"Lost the Dask scheduler at {self.connection.address}. Start the cluster "
                    "and run the same command again."
                )
            if condition():
                return True
            await asyncio.sleep(0.02)
        return False

    async def _call(self, worker: Worker, method: str, *arguments: Any) -> Any:
        return await getattr(worker.host, method)(*arguments)

    async def _unless_lost(self, worker: Worker, call: Awaitable[Any]) -> Any:
        """An actor's call may never return if its worker has gone, so it is abandoned."""
        task = asyncio.ensure_future(call)
        try:
            await asyncio.wait([task, worker.lost], return_when=asyncio.FIRST_COMPLETED)
        finally:
            task.cancel()
        if task.done() and not task.cancelled():
            if task.exception() is None:
                return task.result()
            self._last_fault = f" The last fault, on {worker.address}, was {task.exception()!r}."
        self._drop(worker)
        raise PartitionsLostError

    def _drop(self, worker: Worker) -> None:
        """If the scheduler goes on listing the worker, it is enrolled anew."""
        if self._known.get(worker.address) is worker:
            del self._known[worker.address]
            if worker.ready and self._client.status == "running":
                log.warning("Lost worker %s", worker.address)
            self.ready = [other for other in self.ready if other is not worker]
            worker.lost.set_result(None)
            worker.host, worker.tasks = None, []

    def _spawn(self, coroutine: Any) -> None:
        task = asyncio.create_task(coroutine)
        self._tasks.add(task)  # the loop holds only weak references
        task.add_done_callback(self._tasks.discard)

    async def _watch(self) -> None:
        """Silence is counted in ticks, since a clock also runs while the driver is suspended."""
        silence = 0.0

        async def listen() -> None:
            nonlocal silence
            while not self._scheduler_lost:
                try:
                    self._update(await self._client.nthreads())
                    silence = 0.0
                except Exception as error:
                    log.debug("No list of workers: %r", error)
                await asyncio.sleep(_TICK)

        self._spawn(listen())
        while self._client.status == "running" and silence < self.connection.patience:
            await asyncio.sleep(_TICK)
            silence += _TICK
        self._scheduler_lost = True
        self._update({})

    def _update(self, threads: dict[str, int]) -> None:
        for worker in list(self._known.values()):
            restarted = worker.ready and worker.tasks[0].status != "finished"
            if restarted or worker.address not in threads:
                self._drop(worker)
        for address in sorted(threads.keys() - self._known.keys()):
            self._known[address] = Worker(address, max(threads[address], 1))
            self._spawn(self._enrol(self._known[address]))

    async def _enrol(self, worker: Worker) -> None:
        try:
            if fault := await self._unless_lost(worker, self._install(worker)):
                raise InputError(f"Worker {worker.address} {fault}. {_INSTALL}")
            await self.ask(worker, Host.look, self._probe)
            writes = await self.ask(worker, Host.can_write, self._probe)
            if self._writing and self._started and not writes:
                raise InputError(f"Worker {worker.address} cannot write to the store. Let it.")
            if worker.lost.done():
                return
            self._writing &= writes
            worker.ready, self.ready = True, [*self.ready, worker]
            if self._started:
                log.info("Worker %s joined", worker.address)
        except PartitionsLostError:
            return
        except Exception as error:
            unusable = InputError(f"Worker {worker.address} failed with {error!r}. {_INSTALL}")
            worker.refusal = error if isinstance(error, InputError) else unusable
            if self._started:
                log.warning("%s The run goes on without it.", worker.refusal)

    async def _install(self, worker: Worker) -> str | None:
        """Puts a host on the worker, or says why not. Only functions of the standard library are
        sent: the worker may lack the package, and the scheduler does not need it."""
        client, only = self._client, [worker.address]

        async def look_up(name: str) -> Any:
            found = await client.run(pkgutil.resolve_name, name, workers=only, on_error="return")
            if isinstance(value := found[worker.address], OSError):
                raise value
            return value

        if isinstance(version := await look_up("canonblup:__version__"), Exception):
            return f"cannot import canonblup ({version})"
        if (build := await look_up("canonblup.job.release:BUILD")) != BUILD:
            theirs = (
                build if str(build).startswith(f"{version} ") else f"{version} (another release)"
            )
            return f"has canonblup {theirs}, but this is {BUILD}"

        def submit(function: Callable[[str], Any], role: str, **options: Any) -> None:
            call, key = pickle.dumps(Call(function, name)), f"{role}-{name}"
            worker.tasks.append(client.submit(pickle.loads, call, key=key, workers=only, **options))

        name = uuid.uuid4().hex
        submit(Host, "partitions", actor=True)
        if error := await worker.tasks[0].exception():
            return f"cannot load canonblup ({error})"
        submit(stay_busy, "solve")
        with client.as_current():
            worker.key = worker.tasks[0].key
            worker.host = Actor(Host, worker.address, worker.tasks[0].key)
        client.direct_to_workers = self._direct
        try:
            await asyncio.wait_for(self._call(worker, "ping"), self.connection.patience / 3)
        except Exception:
            if self._direct and worker.address in await client.nthreads():
                client.direct_to_workers = self._direct = False
                log.info("Workers are reached through the scheduler, which is slower")
        return None


def _outcome(worker: Worker, reply: Frames) -> Any:
    outcome, error = unpack(reply)
    if isinstance(error, MemoryError):
        raise InputError(
            f"The worker {worker.address} ran out of memory. Give it more, or lower --chunk-rows."
        )
    if error is None:
        return outcome
    if not isinstance(error, InputError):
        error.add_note(f"This happened on the Dask worker {worker.address}.")
    raise error
