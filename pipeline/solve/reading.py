"""Reads one chunk from the store, on the driver or on a worker."""

from dataclasses import dataclass

from canonblup.io.store.parquet import read_arrays
from canonblup.prepare.chunks import ChunkFile
from canonblup.solvers.model import Design
from canonblup.solvers.passes.chunk import Chunk, column_names, decode


@dataclass(frozen=True)
class ChunkReader:
    design: Design
    weighted: bool

    def read(self, file: ChunkFile, values: bool) -> Chunk:
        columns = read_arrays(file.location, column_names(self.design, self.weighted, values))
        return decode(self.design, columns, file.whole_levels, file.first_record)
