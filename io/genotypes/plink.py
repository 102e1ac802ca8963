"""PLINK's tables of samples and markers, and a writer of its binary files."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.errors import InputError
from canonblup.io.genotypes.fields import read_lines
from canonblup.io.genotypes.names import Gathered, marker_table, null_for, sample_table
from canonblup.io.genotypes.packing import pack_rows
from canonblup.io.location import Location
from canonblup.io.storage_errors import storage_errors
from canonblup.io.tables.faults import quoted

MAGIC = b"\x6c\x1b"
BY_MARKER = MAGIC + b"\x01"
LEADING = 6  # the columns of a .fam, with which the lines of a .ped and a .raw begin
ANIMAL = 1  # the column of the within-family ID

_CODES = np.array([0b11, 0b10, 0b00, 0b01], np.uint8)  # for 0, 1 and 2 copies, and for -1
_WRITTEN = 1 << 22  # calls at a time


def read_fam(location: Location, name: str, warnings: list[str]) -> pl.DataFrame:
    rows, width = Gathered(), 0
    for lines in read_lines(location, name, warnings):
        width = width or max(int(lines.widths[0]), LEADING)  # GEMMA adds further phenotypes
        lines.require(
            width,
            f"needs {width}: family, ID, sire, dam, sex and phenotype. Write 0 for what is not "
            "known, and no blank within an ID.",
        )
        rows.add(lines, animal=ANIMAL)
    return sample_table(rows.table(name), name, warnings)


def read_markers(location: Location, name: str, warnings: list[str], alleles: bool) -> pl.DataFrame:
    """A .bim if `alleles`, else a .map. Either may lack the column of centimorgans."""
    full, rows, width = 6 if alleles else 4, Gathered(), 0
    last = "position and two alleles" if alleles else "and position"
    for lines in read_lines(location, name, warnings):
        if not len(lines := lines.only(~lines.hashed())):
            continue
        if not width:
            short = len(lines) == 1 or lines.widths[1] == full - 1
            width = full - 1 if short and lines.widths[0] == full - 1 else full
        distance = "centimorgans, " if width == full else ""
        lines.require(
            width, f"needs {width}: chromosome, marker, {distance}{last}. Correct the line."
        )
        ends = {"counted": width - 2, "other": width - 1} if alleles else {}
        position = width - 1 - len(ends)
        rows.add(lines, chromosome=0, marker=1, position=position, **ends)
    return placed(marker_table(rows.table(name, "markers"), name), name, warnings)


def placed(table: pl.DataFrame, name: str, warnings: list[str]) -> pl.DataFrame:
    """With nulls in place of PLINK's codes for what is not known."""
    if len(negative := table.filter(pl.col("position") < 0)):
        warnings.append(
            f"{name}: {len(negative):,} marker(s), such as {quoted(negative['marker'][0])}, have a "
            "negative position. PLINK would leave them out, but they are read. Remove them if "
            "they are not to be used."
        )
    return table.with_columns(
        null_for("chromosome", "0"),
        pl.when(pl.col("position") > 0).then("position"),
        null_for("counted", "0", "."),
        null_for("other", "0", "."),
    )


def write_bed(
    location: Location,
    samples: pl.DataFrame | pl.Series | Sequence[str],
    markers: pl.DataFrame,
    counts: NDArray[np.int8],
) -> None:
    """Writes the .bed at `location`, and its .bim and .fam. `samples` are the IDs, or a table with
    `animal`; `counts` is samples by markers, with -1 for a missing call."""
    animals = samples["animal"] if isinstance(samples, pl.DataFrame) else pl.Series(samples)
    assert counts.shape == (len(animals), len(markers))
    for names in (animals.cast(pl.String), markers["marker"]):
        if len(blank := names.filter(names.str.contains(r"\s|^$"))):
            raise InputError(
                f"{location}: PLINK's files cannot hold the name {quoted(blank[0])}, since blanks "
                "part their columns. Rename it."
            )
    fam = animals.to_frame("animal").select(pl.format("0 {} 0 0 0 -9\n", "animal"))
    known = [pl.col(key).cast(pl.String).fill_null("0") for key in markers.columns]
    order = "chromosome", "marker", "position", "counted", "other"
    bim = markers.select(known).select(pl.format("{}\t{}\t0\t{}\t{}\t{}\n", *order))
    stem, step = location.url.removesuffix(".bed"), max(_WRITTEN // max(len(animals), 1), 1)
    with storage_errors(location):
        for ending, table in ((".fam", fam), (".bim", bim)):
            Location(stem + ending).write_whole(table.to_series().str.join("").item().encode())
        with location.open("wb") as file:
            file.write(BY_MARKER)
            for first in range(0, len(markers), step):
                file.write(pack_rows(_CODES[counts[:, first : first + step]].T, 0).tobytes())
