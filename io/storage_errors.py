"""Failures of a disk or an object store, as messages with a remedy."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

from canonblup.io.errors import CanonblupError, InputError
from canonblup.io.location import Location
from canonblup.io.store import remote

_FULL = [os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)]


@contextmanager
def storage_errors(*folders: Location) -> Iterator[None]:
    """Turns the complaints of the system, or of an object store, into messages. They name the
    `folders` if the complaint names no file."""
    try:
        yield
    except CanonblupError:
        raise
    except Exception as error:
        named = getattr(error, "filename", None)
        places = [Location.of(named)] if isinstance(named, str) else folders
        place = " or ".join(map(str, places)) + ": " if places else ""
        if remote.is_remote_error(error):
            raise InputError(place + remote.explain(error)) from None
        # Libraries often pass on only the text of the system's error.
        if full := next((cause for cause in _FULL if cause in str(error)), None):
            raise InputError(
                f"{place}the disk is full ({full}). Free some space for the store and "
                "the results, and run the same command again; the store is intact."
            ) from error
        if not isinstance(error, OSError):
            raise
        cause = "it is a file, not a folder" if error.errno == errno.EEXIST else error.strerror
        cause = cause or remote.without_credentials(f"{type(error).__name__}: {error}")
        raise InputError(f"{place}{cause}. Check the path and its permissions.") from error
