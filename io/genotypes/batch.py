"""What the readers of all formats take and give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.location import Location
from canonblup.io.sources.partition import Partition

MISSING = 3

Bytes = NDArray[np.uint8]


@dataclass(frozen=True)
class Batch:
    """One genotype file with its companions."""

    name: str  # as messages show it
    location: Location
    companions: tuple[Location, ...]  # the .bim and the .fam, or the map
    table: Partition | None = None  # of a data frame, whose location is its name, or a lake table

    @property
    def files(self) -> tuple[Location, ...]:
        """Those whose content may change."""
        return () if self.table else (self.location, *self.companions)

    def name_of(self, companion: Location) -> str:
        """As messages show it."""
        if companion.parent == self.location.parent and self.name.endswith(self.location.name):
            return self.name.removesuffix(self.location.name) + companion.name
        return str(companion)


class Block(NamedTuple):
    """Bits 2k and 2k + 1 of calls[r, i] are sample i's call at marker first_marker + 4 r + k: the
    copies of the counted allele, or MISSING, which is also what pads the last row."""

    first_marker: int  # a multiple of 4
    first_sample: int
    calls: Bytes  # C-contiguous, and the taker's to keep


Take = Callable[[Block], None]


@dataclass
class Contents:
    """The samples and markers are in the file's order. A null stands for what it does not say."""

    samples: pl.DataFrame  # animal, and row: its line, or its column in a VCF
    markers: pl.DataFrame  # marker, chromosome, position, counted, other, unusable; any codings
    numbered: bool  # the file has no marker names, so they are "1", "2", ...
    warnings: list[str]
