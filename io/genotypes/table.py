"""Reads a text table of 0, 1 and 2, with a row for each animal and a column for each marker."""

import itertools

import numpy as np
import polars as pl

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import MISSING, Batch, Contents, Take
from canonblup.io.genotypes.counts import Counts
from canonblup.io.genotypes.faults import NO_GENOTYPES
from canonblup.io.genotypes.fields import Indices, Lines, delimiter_of, read_lines
from canonblup.io.genotypes.maps import read_map
from canonblup.io.genotypes.names import (
    ID_COLUMNS,
    Gathered,
    are_numbered,
    marker_table,
    numbered_markers,
    sample_table,
)
from canonblup.io.genotypes.packing import BySample
from canonblup.io.genotypes.streams import first_lines
from canonblup.io.location import Location
from canonblup.io.tables import labels
from canonblup.io.tables.header import folded

_SEEN = 1 << 14  # bytes
_REMEDY = (
    "A table of genotypes has the animal's ID, and then 0, 1 or 2 for each marker, or NA for a "
    f"missing call. {NO_GENOTYPES}"
)
_OF_MARKERS = ("marker", "snp", "snp_id", "snp_name", "rsid")


def table_counts() -> Counts:
    return Counts((*labels.MISSING, "-"), (5, 9, -1, -9), _REMEDY)


def require_counts(counts: Counts, name: str) -> None:
    if counts.centred:
        raise InputError(
            f"{name}: the calls are -1, 0 and 1, and none is 2. If -1 is a homozygote, add 1 to "
            "every call. If it is a missing call, write NA."
        )


def named_columns(header: pl.Series, name: str) -> tuple[int, Indices, pl.DataFrame]:
    """The column of the IDs, those of the markers, and the markers."""
    header = header.str.strip_chars(labels.PADDING)
    if len(header) and folded(header[0]) in _OF_MARKERS:
        raise InputError(
            f"{name}: the first column is {header[0]!r}, so the table seems to have a row for each "
            "marker. Transpose it, to a row for each animal."
        )
    plain = header.str.to_lowercase().str.replace_all(r"[\s.-]+", "_")
    animal = next((k for title in ID_COLUMNS if (k := plain.index_of(title)) is not None), 0)
    # Unnamed columns are row numbers, or follow a delimiter at the end of the line.
    columns = np.flatnonzero((np.arange(len(header)) != animal) & (header != "").to_numpy())
    if not len(columns):
        raise InputError(f"{name}: the table has no markers. {_REMEDY}")
    given = pl.DataFrame({"marker": header.gather(columns), "row": columns + 1})
    return animal, columns, marker_table(given, name, "column")


def _start(location: Location, name: str) -> tuple[str | None, bool]:
    """The delimiter, and whether the first line is a header."""
    line = next(iter(first_lines(location, name, _SEEN)), "")
    delimiter = delimiter_of(line)
    first, *words = (word.strip('" ') for word in line.split(delimiter) or [""])
    calls = table_counts().of_words(pl.Series(words, dtype=pl.String)) <= MISSING
    return delimiter, folded(first) in ("", *ID_COLUMNS) or 2 * int(calls.sum()) <= len(calls)


def has_header(location: Location, name: str) -> bool:
    return _start(location, name)[1]


def read_table(batch: Batch, take: Take, most_calls: int) -> Contents:
    warnings: list[str] = []
    delimiter, headed = _start(batch.location, batch.name)
    pieces = read_lines(batch.location, batch.name, warnings, delimiter, quotes=True)
    first = next(pieces)
    if headed:
        header, source = first.words(0), "the header"
        first = first.only(slice(1, None))
        first = first if len(first) else next(pieces, first)
        if len(first) and _has_row_names(header, first):
            header = pl.concat([pl.Series([""]), header])
        width, (animal, columns, markers) = len(header), named_columns(header, batch.name)
    else:
        width, animal, source = int(first.widths[0]), 0, f"line {first.numbers[0]}"
        markers = _unnamed(batch, width - 1, warnings)
        columns = np.arange(1, width)
    samples, blocks, counts = Gathered(), BySample(len(markers), take, most_calls), table_counts()
    for lines in filter(len, itertools.chain([first], pieces)):
        lines.require(
            width,
            f"{source} has {width:,}. Check that the file is whole, write NA for a missing call, "
            "and give each chip a file of its own.",
        )
        blocks.add(counts.of_lines(lines, columns, markers["marker"]))
        samples.add(lines, animal=animal)
    require_counts(counts, batch.name)
    table = sample_table(samples.table(batch.name), batch.name, warnings)
    blocks.flush()
    return Contents(table, markers, are_numbered(markers), warnings + counts.warnings(batch.name))


def _has_row_names(header: pl.Series, below: Lines) -> bool:
    """R's write.table gives them no field in the header."""
    if below.widths[0] != len(header) + 1:
        return False
    # Before a column of IDs they count the rows. Otherwise it is the line that is too long.
    return folded(header[0]) not in ID_COLUMNS or below.word(0, 0) == "1"


def _unnamed(batch: Batch, count: int, warnings: list[str]) -> pl.DataFrame:
    if not count:
        raise InputError(f"{batch.name}: the table has no markers. {_REMEDY}")
    if not batch.companions:
        return numbered_markers(count)
    source = batch.name_of(batch.companions[0])
    markers = read_map(batch.companions[0], source, warnings)
    if len(markers) != count:
        raise InputError(
            f"{batch.name}: the first line has {count:,} call(s), but {source} has "
            f"{len(markers):,} marker(s). Check that both are whole, or give the table a header."
        )
    return markers
