"""A lock for object stores: an object that its holder keeps writing anew.

Each write is conditional on the version last read, so of two rivals only one succeeds.
"""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from canonblup.io.errors import InputError
from canonblup.io.location import Location, digest
from canonblup.io.store.remote import error_code

RENEW_SECONDS = 2.0
EXPIRY_SECONDS = 30.0
_POLL_SECONDS = 0.25
_OVERTAKEN = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")


@dataclass(frozen=True)
class _Seen:
    holder: dict[str, Any]  # empty if there is none
    condition: dict[str, str]  # holds until somebody else writes
    age: float = 0.0  # by the server's clock


class Lease:
    def __init__(self, location: Location) -> None:
        self._location, self._owner = location, uuid.uuid4().hex
        self._released, self._renewing = threading.Event(), threading.Lock()

    def acquire(self) -> bool:
        """False if a live run holds it. A silent holder is watched until its lease expires."""
        first = seen = self._read()
        since = time.monotonic() - first.age
        while seen.holder:
            if seen.holder != first.holder:
                return False
            if _has_died(seen.holder) or time.monotonic() > since + EXPIRY_SECONDS:
                break
            time.sleep(_POLL_SECONDS)
            seen = self._read()
        if not self._write(seen):
            return False
        threading.Thread(target=self._keep, daemon=True).start()
        return True

    def confirm(self) -> None:
        """Comes before every change that another holder would notice."""
        with self._renewing:
            seen = self._read()
            if self._released.is_set() or not (self._is_ours(seen) and self._write(seen)):
                raise InputError(
                    f"{self._location.parent}: this run lost its lock, which another run may now "
                    "hold. Run the same command again when that one has ended."
                )

    def release(self) -> None:
        self._released.set()
        # If the server cannot be reached, the lease will expire.
        with self._renewing, suppress(Exception):
            if self._is_ours(self._read()):
                self._location.remove()

    def _keep(self) -> None:
        while not self._released.wait(RENEW_SECONDS):
            with suppress(Exception):  # the run's own next confirmation reports it
                self.confirm()

    def _is_ours(self, seen: _Seen) -> bool:
        return seen.holder.get("owner") == self._owner

    def _read(self) -> _Seen:
        from email.utils import parsedate_to_datetime

        fs, condition, age = self._location.fs, {}, 0.0
        try:
            if self._location.is_s3:
                bucket, key, _ = fs.split_path(self._location.url)
                head = fs.call_s3("head_object", Bucket=bucket, Key=key)
                condition = {"IfMatch": head["ETag"]}
                with suppress(KeyError, ValueError):
                    now = parsedate_to_datetime(head["ResponseMetadata"]["HTTPHeaders"]["date"])
                    age = (now - head["LastModified"]).total_seconds()
            holder = dict(json.loads(fs.cat_file(self._location.url)))
        except FileNotFoundError:
            return _Seen({}, {"IfNoneMatch": "*"} if self._location.is_s3 else {})
        except (ValueError, TypeError):
            holder = {}
        return _Seen(holder, condition, age)

    def _write(self, seen: _Seen) -> bool:
        holder = {"owner": self._owner, "beat": uuid.uuid4().hex, "machine": _machine()}
        content = json.dumps(holder | {"pid": os.getpid()}).encode()
        try:
            self._location.fs.pipe_file(self._location.url, content, **seen.condition)
        except OSError as error:
            if error_code(error) == "NotImplemented":
                self._location.fs.pipe_file(self._location.url, content)
            elif error_code(error) not in _OVERTAKEN:
                raise
        # Some servers ignore conditions, and a retried request may have been overtaken by itself.
        return self._is_ours(self._read())


def _machine() -> str | None:
    """Equal for processes that see the same process IDs."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        return digest(socket.gethostname(), boot, os.readlink("/proc/self/ns/pid"))
    except OSError:
        return None


def _has_died(holder: dict[str, Any]) -> bool:
    """Known only of a holder on this machine."""
    import psutil

    if not _machine() or holder.get("machine") != _machine():
        return False
    try:
        return bool(psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)
