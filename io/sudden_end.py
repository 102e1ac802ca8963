"""What must be seen to if the process is ended from outside, with no time to unwind."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import RLock

from canonblup.io.location import Location

_duties: list[Callable[[], object]] = []
unbroken = RLock()  # held during work that must be finished once it has begun


@contextmanager
def finally_or_at_sudden_end(duty: Callable[[], object]) -> Iterator[None]:
    _duties.append(duty)
    try:
        yield
    finally:
        duty()
        _duties.remove(duty)


@contextmanager
def temporary_folder(within: str | None = None) -> Iterator[Location]:
    folder = tempfile.mkdtemp(prefix="canonblup-", dir=within)
    with finally_or_at_sudden_end(lambda: shutil.rmtree(folder, ignore_errors=True)):
        yield Location.of(folder)


def prepare_sudden_end() -> None:
    """Called from another thread, which must then end the process."""
    unbroken.acquire()
    for duty in _duties[::-1]:
        with suppress(Exception):
            duty()
