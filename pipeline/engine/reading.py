"""The files that a partition's records, or a tile's calls, are read from."""

from dataclasses import dataclass

import numpy as np

from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.io.store.parquet import read_arrays
from canonblup.solvers.genomic.products import IN_WORD, Words
from canonblup.solvers.genomic.tiles import Place
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.passes.chunk import Extent

_MOST_CHUNKS = 1024  # about; the table of what partitions send to each other grows as its square


@dataclass(frozen=True)
class ChunkFile:
    location: Location
    extent: Extent


@dataclass(frozen=True)
class Bundle:
    """Files that are read as one chunk. It is a single file unless there are very many."""

    files: tuple[Location, ...]
    extent: Extent

    def read(self, names: list[str]) -> Columns:
        pieces = [read_arrays(file, names) for file in self.files]
        if len(pieces) == 1:
            return pieces[0]
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in names}


@dataclass(frozen=True)
class TileFiles:
    """Files with the same markers, whose samples follow each other."""

    files: tuple[Location, ...]
    place: Place

    @property
    def nbytes(self) -> int:
        return len(self.place.samples) * len(self.place.markers) // 4

    def read(self) -> Words:
        rows = len(self.place.markers) // IN_WORD
        try:
            pieces = [read_arrays(file)["words"].reshape(rows, -1) for file in self.files]
        except OSError as error:
            raise unreadable(self.files[0], error) from None
        return np.hstack(pieces)


def bundled(files: list[ChunkFile]) -> list[Bundle]:
    enough = sum(file.extent.rows for file in files) // _MOST_CHUNKS * (len(files) > _MOST_CHUNKS)
    bundles: list[Bundle] = []
    for file in files:
        last, extent = bundles[-1] if bundles else None, file.extent
        alike = last and last.extent.whole_levels == extent.whole_levels and not extent.is_external
        if last and alike and last.extent.rows < enough:
            longer = last.extent._replace(rows=last.extent.rows + extent.rows)
            bundles[-1] = Bundle((*last.files, file.location), longer)
        else:
            bundles.append(Bundle((file.location,), extent))
    return bundles


def unreadable(file: Location, error: Exception) -> InputError:
    reason = str(getattr(error, "strerror", None) or error).replace(file.url, str(file))
    return InputError(
        f"cannot read the store at {file.parent.parent} ({reason}). On a cluster, give a --store "
        "that every worker can read under the same name: on a shared file system, or in an "
        "object store."
    )
