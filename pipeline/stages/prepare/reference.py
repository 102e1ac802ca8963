"""The reference for imputation: some animals' calls, of each chip that others are imputed from.

As a table, it has a row for each of their markers, along the genome, and a column of packed calls
for each such *donor*. A run keeps it in the store, and publishes it for `predict`.
"""

import numpy as np
import polars as pl
import pyarrow as pa

from canonblup.io.genotypes.packing import pack_rows
from canonblup.solvers.genomic.imputation import Bytes, Donor
from canonblup.solvers.genomic.rectangles import Rectangle
from canonblup.solvers.kernels.compiled import Flags, Ints
from canonblup.solvers.kernels.threads import Sharing
from canonblup.stages.prepare.chips import Chips
from canonblup.stages.prepare.tiles import Matrix

_DESCRIBED = ("marker", "counted", "other", "chromosome", "position")
_MOST, _ENOUGH = 4000, 1000  # animals of a donor
_MOST_CALLS = 1 << 30  # of a donor, unless it has too few animals then
_FEWEST = 20, 0.01, 500  # animals of a donor: at least, as a share of all, and at most that
_AT_ONCE = 1 << 25  # calls


def donor_chips(chips: Chips, kept: Flags) -> list[int]:
    """Those with animals enough, unless a denser one has all their markers."""
    counts, donors = chips.samples(kept), list[int]()
    fewest = np.clip(_FEWEST[1] * counts.sum(), _FEWEST[0], _FEWEST[2])
    for chip in np.flatnonzero(counts >= fewest).tolist():
        rivals = (other for other in donors if counts[other] >= min(counts[chip], _ENOUGH))
        if all(np.any(chips.typed[chip] & ~chips.typed[other]) for other in rivals):
            donors.append(chip)
    return donors


def reference_animals(chips: Chips, chip: int, kept: Flags, rows: Ints) -> Ints:
    """Samples of all ages, oldest first. `rows` are those of their animals in the pedigree."""
    samples = np.flatnonzero(kept & (chips.of_sample == chip))
    count = min(len(samples), int(np.clip(_MOST_CALLS // chips.typed[chip].sum(), _ENOUGH, _MOST)))
    ordered = samples[np.argsort(rows[samples], kind="stable")]
    chosen: Ints = ordered[np.linspace(0, len(samples) - 1, count).round().astype(int)]
    return chosen


def with_plain_places(markers: pl.DataFrame) -> pl.DataFrame:
    """With one spelling for each chromosome, and nulls in both columns where either is unknown."""
    name = (
        pl.col("chromosome").str.to_uppercase().str.strip_prefix("CHR").str.strip_chars_start("0")
    )
    known = ~name.is_in(["", "NA", "UN", "."]) & (pl.col("position") > 0)
    return markers.with_columns(pl.when(known).then(name), pl.when(known).then("position"))


def make_reference(
    matrix: Matrix, chips: Chips, animals: dict[int, Ints], tasks: Sharing
) -> pl.DataFrame:
    """`animals` are the samples of each donor."""
    table = with_plain_places(matrix.markers.select(_DESCRIBED)).with_row_index("number")
    table = table[np.flatnonzero(chips.typed[list(animals)].any(axis=0))]
    table = table.sort("chromosome", "position", "marker", nulls_last=True)
    numbers = table["number"].to_numpy().astype(np.int64)
    for k, (chip, samples) in enumerate(animals.items()):
        typed = chips.typed[chip, numbers]
        slices = np.array_split(numbers[typed], int(typed.sum()) * len(samples) // _AT_ONCE + 1)
        wanted = (Rectangle.of(matrix.tiles, of, np.zeros(len(of), bool), samples) for of in slices)
        calls = np.vstack(list(tasks.map("gather-reference", _packed, wanted)))
        table = table.with_columns(_as_column(calls, typed).alias(f"calls_{k + 1}"))
    return table.drop("number")


def _packed(rectangle: Rectangle) -> Bytes:
    return pack_rows(rectangle.read())


def _as_column(calls: Bytes, typed: Flags) -> pl.Series:
    rows = pa.Array.from_buffers(pa.binary(calls.shape[1]), len(calls), [None, pa.py_buffer(calls)])
    places = pl.Series(np.cumsum(typed) - 1).set(pl.Series(~typed), None)
    return pl.Series(rows.cast(pa.large_binary())).gather(places)


def donors_of(reference: pl.DataFrame) -> list[Donor]:
    donors = []
    for column in reference.drop(_DESCRIBED):
        rows = column.drop_nulls().rechunk().to_arrow().cast(pa.large_binary())
        width = len(rows[0].as_py())
        calls = np.frombuffer(rows.buffers()[2], np.uint8, len(rows) * width).reshape(-1, width)
        donors.append(Donor(np.flatnonzero(column.is_not_null()), calls))
    return donors
