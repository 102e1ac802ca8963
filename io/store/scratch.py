"""Arrays that one task leaves for others. They last for a stage, and no manifest lists them.

Small ones stay in memory and travel with the tasks. The others are raw bytes in a file, of which
any range of rows can be read alone.
"""

import math
import uuid
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Lock
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from canonblup.io.location import Location
from canonblup.io.storage_errors import storage_errors
from canonblup.io.store.manifest import SCRATCH_FILE

_SMALL = 1 << 17  # bytes
_shared, _loading = WeakValueDictionary["_Array", NDArray[Any]](), Lock()


@dataclass(frozen=True)
class _Array:
    file: Location
    start: int  # in bytes
    kind: np.dtype[Any]
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> "_Array":
        first, stop, _ = rows.indices(len(self))
        start = self.start + first * self.kind.itemsize * math.prod(self.shape[1:])
        return replace(self, start=start, shape=(stop - first, *self.shape[1:]))

    def load(self) -> NDArray[Any]:
        array = np.empty(self.shape, self.kind)
        if array.size:
            self.file.read_into(array.reshape(-1).view(np.uint8).data, self.start)
        return array

    @cached_property
    def _loaded(self) -> NDArray[Any]:
        with _loading:
            if (array := _shared.get(self)) is None:
                array = _shared[self] = self.load()
            return array

    def __array__(self, *_: Any, **__: Any) -> NDArray[Any]:
        """All tasks that run in one process share it."""
        return self._loaded


@dataclass(frozen=True)
class _Text:
    offsets: _Array
    text: _Array

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, rows: slice) -> "_Text":
        first, stop, _ = rows.indices(len(self))
        return _Text(self.offsets[first : stop + 1], self.text)

    def load(self) -> Any:
        offsets = self.offsets.load()
        text = self.text[int(offsets[0]) : int(offsets[-1])].load()
        buffers = pa.py_buffer(offsets - offsets[0]), pa.py_buffer(text)
        return pa.LargeStringArray.from_buffers(len(self), *buffers)


Kept = Any  # an array, or a reference to one. Both have a length


def load(kept: Kept) -> Any:
    return kept.load() if isinstance(kept, _Array | _Text) else kept


def rows_of(kept: Kept, at: slice) -> Kept:
    """A slice of an Arrow array would be pickled with all of it."""
    small = isinstance(kept, pa.Array) and kept.nbytes <= _SMALL
    return pa.concat_arrays([kept[at]]) if small else kept[at]


def discard(kept: Kept) -> None:
    """With all that was kept together with it."""
    if isinstance(kept, _Array):
        kept.file.remove()


class Scratch:
    def __init__(self, folder: Location, room: int = 0) -> None:
        """`room` is how many bytes of larger arrays may stay in this process's memory too."""
        self._folder, self._room, self._left = folder, room, room
        self._lock = Lock()

    def __reduce__(self) -> tuple[type, tuple[Location]]:
        return Scratch, (self._folder,)

    def keep(self, *arrays: Any) -> list[Kept]:
        """For NumPy arrays, and Arrow arrays of large strings without nulls."""
        size = sum(array.nbytes for array in arrays)
        with self._lock:
            if size <= max(self._left, _SMALL):
                self._left -= size
                return list(arrays)
        location, written = self._folder / f"canonblup-scratch-{uuid.uuid4().hex}.bin", 0
        with storage_errors(self._folder), location.open("wb") as file:

            def write(array: NDArray[Any]) -> _Array:
                nonlocal written
                file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
                written += array.nbytes
                return _Array(location, written - array.nbytes, array.dtype, array.shape)

            def write_text(strings: Any) -> _Text:
                offsets, text = text_buffers(strings)
                return _Text(write(offsets), write(text))

            return [write(of) if isinstance(of, np.ndarray) else write_text(of) for of in arrays]

    def clear(self) -> None:
        """On the driver, once nothing that was kept is needed."""
        self._left = self._room
        for name in filter(SCRATCH_FILE.fullmatch, self._folder.names()):
            (self._folder / name).remove()


def text_buffers(strings: Any) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """String i is text[offsets[i]:offsets[i + 1]]."""
    _, offsets, text = strings.buffers()
    bounds = np.frombuffer(offsets, np.int64)[strings.offset : strings.offset + len(strings) + 1]
    return bounds, np.frombuffer(text or b"", np.uint8)
