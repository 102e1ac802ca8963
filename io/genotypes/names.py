"""Makes the tables of a file's samples and markers, and checks them."""

import numpy as np
import polars as pl

from canonblup.io.errors import InputError
from canonblup.io.genotypes.fields import Lines
from canonblup.io.tables.faults import quoted, refuse
from canonblup.io.tables.header import Notes, Request
from canonblup.io.tables.labels import UNKNOWN_ANIMAL
from canonblup.io.tables.values import Converter

MARKERS = {
    "marker": pl.String,
    "chromosome": pl.String,
    "position": pl.Int64,
    "counted": pl.String,
    "other": pl.String,
    "unusable": pl.String,
}
ID_COLUMNS = ("animal", "animal_id", "id", "iid", "sample", "sample_id")  # by precedence
_MOST_PARTS = 256  # a piece may be one line, and a frame takes far more room than a name


class Gathered:
    """The text of some columns, and `row`, from one piece of a file after another."""

    def __init__(self) -> None:
        self._joined: list[pl.DataFrame] = []
        self._parts: list[pl.DataFrame] = []

    def add(self, lines: Lines, **columns: int) -> None:
        texts = {name: lines.column(column) for name, column in columns.items()}
        self._parts.append(pl.DataFrame({**texts, "row": lines.numbers}))
        if len(self._parts) == _MOST_PARTS:
            self._joined.append(pl.concat(self._parts, rechunk=True))
            self._parts = []

    def table(self, name: str, what: str = "samples") -> pl.DataFrame:
        parts = self._joined + self._parts
        if not any(map(len, parts)):
            raise InputError(f"{name}: the file has no {what}. Export it again, or leave it out.")
        return pl.concat(parts, rechunk=True)


def sample_table(
    given: pl.DataFrame, name: str, warnings: list[str], unit: str = "line"
) -> pl.DataFrame:
    """From `animal` as it is written, and `row`, which counts in `unit`s."""
    converter = Converter(Request(name, (), (), (), refuse, Notes(warnings)), None)
    rows = given["row"].to_numpy()
    animals = converter.labels("animal", given["animal"], rows, UNKNOWN_ANIMAL, ids=True)
    if animals.has_nulls():
        at = animals.is_null().arg_true()[0]
        raise InputError(
            f"{name}, {unit} {rows[at]}: the sample has no ID, since {quoted(given['animal'][at])} "
            "stands for an unknown animal. Give it the animal's ID, as the pedigree has it."
        )
    return pl.DataFrame({"animal": animals, "row": rows})


def marker_table(given: pl.DataFrame, name: str, unit: str = "line") -> pl.DataFrame:
    """From `row`, `marker` and any others of MARKERS, all as text."""
    absent = [pl.lit(None, pl.String).alias(key) for key in MARKERS if key not in given.columns]
    table = given.with_columns(absent)
    table = table.with_columns(_positions(table, name))
    place = pl.format("{}:{}", "chromosome", "position")
    marker = pl.when(pl.col("marker") == ".").then(place.fill_null(".")).otherwise("marker")
    table = table.with_columns(marker=marker)
    if table["marker"].is_duplicated().any():
        table = _told_apart(table)
    if not (new := table["marker"].is_first_distinct()).all():
        twice = table["marker"].filter(~new)[0]
        rows = table["row"].filter(table["marker"] == twice)
        raise InputError(
            f"{name}, {unit} {rows[1]}: the marker {quoted(twice)} is also in {unit} {rows[0]}. "
            "Markers are matched by name, so give each its own, or remove one."
        )
    return table.select(*MARKERS)


def _told_apart(table: pl.DataFrame) -> pl.DataFrame:
    """Markers at one position, such as the lines of a site that was split, have their alleles added
    to the name that they share."""
    name, place = pl.col("marker"), pl.struct("chromosome", "position")
    alleles = pl.struct("other", "counted")
    split = (place.n_unique() == 1) & (pl.len() > 1) & (alleles.n_unique() == pl.len())
    with_alleles = pl.format("{}:{}:{}", name, "other", "counted").fill_null(name)
    return table.with_columns(marker=pl.when(split.over(name)).then(with_alleles).otherwise(name))


def numbered_markers(count: int) -> pl.DataFrame:
    rows = pl.Series(np.arange(1, count + 1))
    return marker_table(pl.DataFrame({"marker": rows.cast(pl.String), "row": rows}), "")


def are_numbered(markers: pl.DataFrame) -> bool:
    return markers["marker"].equals(numbered_markers(len(markers))["marker"])


def null_for(column: str, *codes: str) -> pl.Expr:
    return pl.when(~pl.col(column).is_in(codes)).then(pl.col(column))


def _positions(table: pl.DataFrame, name: str) -> pl.Series:
    given = table.select(null_for("position", "NA", ".", "")).to_series()
    numbers = given.cast(pl.Float64, strict=False)  # R writes 100000 as 1e+05
    whole = numbers.cast(pl.Int64, strict=False)
    if (wrong := given.is_not_null() & (whole != numbers).fill_null(True)).any():
        row = table.row(wrong.arg_true()[0], named=True)
        raise InputError(
            f"{name}, line {row['row']}: the position of the marker {quoted(row['marker'])} is "
            f"{quoted(row['position'])}, which is no whole number. Give it in base pairs, or as 0, "
            "and check the order of the columns."
        )
    return whole
