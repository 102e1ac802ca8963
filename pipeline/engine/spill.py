"""Keeps on disk, between their steps, the partitions that memory has no room for."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock
from typing import IO, Any, NamedTuple

import dask.config
import numpy as np
from numpy.typing import DTypeLike, NDArray

from canonblup.engine.frames import Frames, pack, size_of, unpack
from canonblup.engine.reading import Bundle, unreadable
from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.solvers.kernels.vectors import aligned
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.partitions.partition import Key, Partition, Value


def spill_folder(store: Location) -> str:
    """On the driver."""
    configured = dask.config.get("temporary-directory", None)
    return str(configured or (store.url if store.is_local else tempfile.gettempdir()))


@contextmanager
def spill_errors(folder: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = "the disk is full" if "space" in str(error) or "quota" in str(error) else "failed"
        raise InputError(
            f"{folder}: cannot spill what does not fit in memory: {full} ({error.strerror}). Free "
            "some space, name another folder in DASK_TEMPORARY_DIRECTORY, or give the run more "
            "memory. The store is intact."
        ) from error


class Place(NamedTuple):
    offset: int
    lengths: list[int]  # of the frames


class SpillFile:
    """It has no name, so it goes with the process however that ends."""

    def __init__(self, folder: str) -> None:
        self.size = 0
        self._folder = folder
        self._files, self._file = ExitStack(), -1
        self._free: dict[int, list[int]] = defaultdict(list)  # offsets, by length
        self._lock = Lock()

    def close(self) -> None:
        self._files.close()

    def _open(self) -> IO[bytes]:
        return self._files.enter_context(tempfile.TemporaryFile(dir=self._folder))

    def write(self, frames: Frames) -> Place:
        length = size_of(frames)
        with spill_errors(self._folder):
            with self._lock:
                if self._file == -1:
                    self._file = self._open().fileno()
                if self._free[length]:
                    offset = self._free[length].pop()
                else:
                    offset, self.size = self.size, self.size + length
            at = offset
            for frame in frames:
                while len(frame):
                    done = os.pwrite(self._file, frame.data, at)
                    frame, at = frame[done:], at + done
        return Place(offset, [frame.nbytes for frame in frames])

    def read(self, place: Place) -> Frames:
        frames = [aligned(-(-n // 8), cleared=False).view(np.uint8)[:n] for n in place.lengths]
        at = place.offset
        with spill_errors(self._folder):
            for frame in frames:
                while len(frame):
                    done = os.preadv(self._file, [frame.data], at)
                    frame, at = frame[done:], at + done
        return frames

    def release(self, place: Place) -> None:
        with self._lock:
            self._free[sum(place.lengths)].append(place.offset)

    def mapped(self, shape: tuple[int, int], kind: DTypeLike) -> NDArray[Any]:
        """An array that the system pages in and out. Its space is claimed at once, since a full
        disk would later end the process without a word."""
        length, zeros = shape[0] * shape[1] * np.dtype(kind).itemsize, bytes(1 << 20)
        with spill_errors(self._folder), tempfile.TemporaryFile(dir=self._folder) as file:
            for start in range(0, length, len(zeros)):
                file.write(zeros[: length - start])
            file.flush()
            return np.asarray(np.memmap(file, kind, "r+", shape=shape))


class SpillingPartition(Partition):
    """A value is in memory, on disk, or both if it has not changed since it was read."""

    def __init__(self, records: Bundle | None, disk: SpillFile) -> None:
        super().__init__()
        self.lock, self.counted = Lock(), 0  # the bytes that its site counts for it
        self._records, self._disk = records, disk
        self._places: dict[str, Place] = {}
        self._sizes: dict[str, int] = {}

    def __contains__(self, key: Key[Any]) -> bool:
        return key.name in self._sizes

    def __getitem__(self, key: Key[Value]) -> Value:
        if key.name not in self._held:
            self._held[key.name] = unpack(self._disk.read(self._places[key.name]))
        return super().__getitem__(key)

    def __setitem__(self, key: Key[Value], value: Value) -> None:
        self._outdate(key.name)
        super().__setitem__(key, value)
        self._sizes[key.name] = (
            value.nbytes if isinstance(value, np.ndarray) else size_of(pack(value))
        )

    def edit(self, key: Key[Value]) -> Value:
        value = self[key]
        self._outdate(key.name)
        return value

    def drop(self, key: Key[Any]) -> None:
        self._outdate(key.name)
        self._sizes.pop(key.name, None)
        super().drop(key)

    def _outdate(self, name: str) -> None:
        if place := self._places.pop(name, None):
            self._disk.release(place)

    def columns(self, names: list[str]) -> Columns:
        assert self._records
        try:
            return self._records.read(names)
        except OSError as error:
            raise unreadable(self._records.files[0], error) from None

    @property
    def nbytes(self) -> int:
        """In memory."""
        return sum(self._sizes[name] for name in self._held)

    def spill(self) -> None:
        for name in self._held.keys() - self._places.keys():
            self._places[name] = self._disk.write(pack(self._held[name]))
        self._held.clear()

    def contents(self) -> dict[str, Any]:
        return {name: self[Key(name)] for name in self._sizes}

    def fill(self, contents: dict[str, Any]) -> None:
        for name, value in contents.items():
            self[Key(name)] = value
