"""Keeps a second run out of a store that is in use."""

from collections.abc import Iterator
from contextlib import contextmanager

from canonblup.io.errors import InputError
from canonblup.io.location import Location

NAME = "canonblup.lock"


@contextmanager
def locked(store: Location) -> Iterator[None]:
    """The operating system drops the lock when its process dies."""
    from filelock import FileLock, Timeout

    lock = FileLock((store / NAME).url, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{store}: the store is in use by another run. Wait for it, or give another --store."
        ) from None
    try:
        yield
    finally:
        lock.release()
