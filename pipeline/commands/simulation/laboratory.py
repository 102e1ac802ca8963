"""The laboratory of `simulate`: which chip each animal is typed on, and the files that it sends."""

import gzip
from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.random import Generator
from numpy.typing import NDArray

from canonblup.io.genotypes.plink import write_bed
from canonblup.io.location import Location
from canonblup.solvers.kernels.compiled import Ints

_DENSE = 1 / 3  # of the animals, where there are sparser chips
_LINES = 1 << 20  # of a report, that are written at a time


class Laboratory:
    """With `reports` it writes FinalReports under its own IDs, and otherwise PLINK's files."""

    def __init__(
        self, random: Generator, markers: pl.DataFrame, sparser: list[int], reports: bool
    ) -> None:
        self._random, self._markers, self._reports = random, markers, reports
        self._chips = [np.arange(markers.height), *map(self._spread, sparser)]

    def _spread(self, count: int) -> Ints:
        """One marker from each of so many stretches, so that chips overlap in part."""
        bounds = np.arange(count + 1) * self._markers.height // count
        return self._random.integers(bounds[:-1], bounds[1:])

    @property
    def keys(self) -> str:
        """Of the model file."""
        return "impute = true\n" * (len(self._chips) > 1) + 'samples = "samples"\n' * self._reports

    def write_map(self, target: Location) -> None:
        if self._reports:
            table = self._markers.with_row_index("Index", 1).select(
                "Index", Name="marker", Chromosome="chromosome", Position=pl.col("position") + 1
            )
            target.write_whole(table.write_csv(separator="\t").encode())

    def type_cohort(self, stem: Location, animals: pl.Series, calls: NDArray[np.int8]) -> None:
        """A file for each chip, with its number of markers after the `stem` of a sparser one."""
        count = len(self._chips) - 1
        shares = [_DENSE, *[(1 - _DENSE) / count] * count] if count else [1.0]
        chip_of = self._random.choice(len(shares), len(animals), p=shares)
        for k, chip in enumerate(self._chips):
            if (own := chip_of == k).any():
                name = stem.url + f"-{len(chip)}" * bool(k)
                self._write(name, animals.filter(own), chip, calls[own])

    def type_calves(self, stem: Location, animals: pl.Series, calls: NDArray[np.int8]) -> None:
        """On the last chip."""
        self._write(stem.url, animals, self._chips[-1], calls)

    def write_samples(self, target: Location, animals: pl.Series) -> None:
        if self._reports:
            table = pl.DataFrame({"sample": _sample_ids(animals), "animal": animals})
            target.write_whole(table.write_csv().encode())

    def _write(self, stem: str, animals: pl.Series, chip: Ints, calls: NDArray[np.int8]) -> None:
        markers, calls = self._markers[chip], calls.take(chip, axis=1)
        if not self._reports:
            write_bed(Location(f"{stem}.bed"), animals, markers, calls)
            return
        with (
            Location(f"{stem}.txt.gz").open("wb") as raw,
            gzip.GzipFile("", "wb", 1, raw, 0) as file,
        ):
            for piece in final_report(_sample_ids(animals), markers["marker"], calls):
                file.write(piece)


def _sample_ids(animals: pl.Series) -> pl.Series:
    return "LAB" + animals.str.slice(1).str.strip_chars_start("0")


def final_report(
    samples: pl.Series, markers: pl.Series, calls: NDArray[np.int8]
) -> Iterator[bytes]:
    """Piece by piece. `calls` are samples x markers, and count the allele A, or are -1."""
    yield (
        f"[Header]\r\nNum SNPs\t{len(markers)}\r\nNum Samples\t{len(samples)}\r\n[Data]\r\n"
        "SNP Name\tSample ID\tAllele1 - AB\tAllele2 - AB\tGC Score\r\n"
    ).encode()
    ends = pl.DataFrame([[*"BAA-"], [*"BBA-"], ["0.9140", "0.8275", "0.9362", "0.0000"]])
    step = max(_LINES // len(markers), 1)
    for first in range(0, len(samples), step):
        some = calls[first : first + step]
        sample, marker = np.indices(some.shape).reshape(2, -1)
        table = pl.DataFrame({"marker": markers[marker], "sample": samples[first + sample]})
        table = table.hstack(ends[some.ravel() % 4])
        yield table.write_csv(include_header=False, separator="\t", line_terminator="\r\n").encode()
