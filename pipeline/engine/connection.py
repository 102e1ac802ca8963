"""The driver's connection to a Dask scheduler, on an event loop in a thread of its own."""

import asyncio
import logging
from collections.abc import Coroutine, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from threading import Thread
from typing import Any, TypeVar

import dask.config
from dask.utils import parse_timedelta
from distributed import Client

from canonblup.io.errors import InputError
from canonblup.job.tasks import outcome_of

Outcome = TypeVar("Outcome")

_CLOSING_SECONDS = 3.0


@dataclass(frozen=True)
class Connection:
    address: str
    client: Any  # asynchronous, so only for coroutines on the loop
    loop: asyncio.AbstractEventLoop
    patience: float  # seconds; a third of it at the start, when giving up loses no work

    def start(self, coroutine: Coroutine[Any, Any, Outcome]) -> Future[Outcome]:
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop)


@contextmanager
def connect(scheduler: Any) -> Iterator[Connection]:
    """A caller's client only lends its address and credentials, so nothing can happen to it."""
    address, settings = _settings(scheduler)
    patience = float(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))
    opened = Future[Connection]()
    stop = Future[None]()

    async def hold() -> None:
        client = None
        try:
            client = Client(address, asynchronous=True, set_as_default=False, **settings)
            # Dask's own timeout does not cover a port that accepts, and then says nothing.
            await asyncio.wait_for(client, patience / 3)
            opened.set_result(Connection(address, client, asyncio.get_running_loop(), patience))
            await asyncio.wrap_future(stop)
        except Exception as error:
            opened.set_exception(_unreachable(address, error, patience / 3))
        finally:
            with suppress(Exception):
                if client is not None:
                    await asyncio.wait_for(client.close(), _CLOSING_SECONDS)

    thread = Thread(target=asyncio.run, args=(hold(),), name="canonblup-cluster", daemon=True)

    def without_own_errors(record: logging.LogRecord) -> bool:
        """This client logs tracebacks for what reaches the user as a message anyway."""
        return not (record.thread == thread.ident and record.exc_info)

    logger = logging.getLogger("distributed.client")
    logger.addFilter(without_own_errors)
    thread.start()
    try:
        yield outcome_of(opened)
    finally:
        stop.set_result(None)
        thread.join(2 * _CLOSING_SECONDS)
        logger.removeFilter(without_own_errors)


def _settings(scheduler: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(scheduler, Client):
        if scheduler.scheduler is None or scheduler.status != "running":
            raise InputError(
                f"The Client given as the scheduler is {scheduler.status}. Give a running one."
            )
        settings = {name: getattr(scheduler, name) for name in ("security", "direct_to_workers")}
        return scheduler.scheduler.address, settings
    address = getattr(scheduler, "scheduler_address", scheduler)  # of a cluster object
    if not (isinstance(address, str) and address.strip()):
        raise InputError(
            f"--scheduler is {scheduler!r}. Give an address such as tcp://HOST:8786 or, in "
            "Python, a distributed.Client."
        )
    return address.strip(), {"security": getattr(scheduler, "security", None)}


def _unreachable(address: str, error: Exception, seconds: float) -> InputError:
    silent = isinstance(error, TimeoutError)
    reason = f"no answer in {seconds:.3g} s" if silent else str(error) or type(error).__name__
    return InputError(
        f"Cannot reach a Dask scheduler at {address} ({reason}). Check that it runs, that the "
        "address is the one that it prints (tcp://HOST:PORT, not its dashboard's) and, for "
        "tls://, that Dask's configuration names the certificates."
    )
