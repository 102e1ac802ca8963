"""Reads PLINK's .raw files, which count one allele of each marker."""

import itertools

import numpy as np
import polars as pl

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import Batch, Contents, Take
from canonblup.io.genotypes.counts import Counts
from canonblup.io.genotypes.faults import PLINK, PLINK2
from canonblup.io.genotypes.fields import Indices, Lines, read_lines
from canonblup.io.genotypes.names import Gathered, marker_table, null_for, sample_table
from canonblup.io.genotypes.packing import BySample
from canonblup.io.genotypes.plink import ANIMAL, LEADING
from canonblup.io.tables.faults import quoted

_COLUMN = r"^(?<marker>.+)_(?<counted>[^_(]+)(?:\(/(?<other>[^)]*)\))?$"
_EXPORT = f"Write the file with {PLINK} --recode A include-alt"
_REMEDY = "Write 0, 1 or 2, or NA for a missing call."


def read_raw(batch: Batch, take: Take, most_calls: int) -> Contents:
    warnings: list[str] = []
    pieces = read_lines(batch.location, batch.name, warnings)
    first = next(pieces)
    markers, columns = _header(first)
    width, counts = int(first.widths[0]), Counts(("NA",), (), _REMEDY)
    samples, blocks = Gathered(), BySample(len(markers), take, most_calls)
    for lines in itertools.chain([first.only(slice(1, None))], pieces):
        if len(lines):
            lines.require(
                width,
                f"the header has {width:,}. Check that the file is whole, and write NA for a "
                "missing call.",
            )
            blocks.add(counts.of_lines(lines, columns, markers["marker"]))
            samples.add(lines, animal=ANIMAL)
    table = sample_table(samples.table(batch.name), batch.name, warnings)
    blocks.flush()
    return Contents(table, markers, False, warnings + counts.warnings(batch.name))


def _header(lines: Lines) -> tuple[pl.DataFrame, Indices]:
    """The markers, and their columns."""
    words = lines.words(0)
    leading = " ".join(words[:LEADING]).removeprefix("#").upper()
    if len(words) <= LEADING or leading != "FID IID PAT MAT SEX PHENOTYPE":
        raise InputError(
            f"{lines.place(0)}: the header is not FID IID PAT MAT SEX PHENOTYPE and then the "
            f"markers, with blanks between. {_EXPORT}."
        )
    table = words.str.extract_groups(_COLUMN).struct.unnest().with_columns(word=words)
    table = table.with_row_index("row", 1)[LEADING:]
    if len(bare := table.filter(pl.col("marker").is_null())):
        raise InputError(
            f"{lines.place(0)}: the column {quoted(bare['word'][0])} does not end in the allele "
            f"that it counts, as snp1_A does. {_EXPORT}."
        )
    dominance = (pl.col("counted") == "HET") & pl.col("marker").eq_missing(pl.col("marker").shift())
    table = table.filter(~dominance)
    several = pl.col("other").str.contains("[,/]")
    if len(odd := table.filter(several)):
        raise InputError(
            f"{lines.place(0)}: the column {quoted(odd['word'][0])} is of a marker with more than "
            f"two alleles. Write the file again with {PLINK2} --max-alleles 2."
        )
    table = table.with_columns(null_for("counted", "0", "."), null_for("other", "0", ".", ""))
    return marker_table(table, lines.name, "column"), table["row"].to_numpy().astype(np.int64) - 1
