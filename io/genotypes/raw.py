"""Reads PLINK's .raw files, which count one allele of each marker."""

import itertools

import numpy as np
import polars as pl

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import MISSING, Batch, Bytes, Contents, Take
from canonblup.io.genotypes.faults import PLINK, PLINK2, unknown_call
from canonblup.io.genotypes.fields import Indices, Lines, first_of, read_lines
from canonblup.io.genotypes.names import Gathered, marker_table, null_for, sample_table
from canonblup.io.genotypes.packing import BySample
from canonblup.io.genotypes.plink import ANIMAL, LEADING
from canonblup.io.tables.faults import quoted

_COLUMN = r"^(?<marker>.+)_(?<counted>[^_(]+)(?:\(/(?<other>[^)]*)\))?$"
_EXPORT = f"Write the file with {PLINK} --recode A include-alt"


def read_raw(batch: Batch, take: Take, most_calls: int) -> Contents:
    warnings: list[str] = []
    pieces = read_lines(batch.location, batch.name, warnings)
    first = next(pieces)
    markers, columns = _header(first)
    width = int(first.widths[0])
    samples, blocks = Gathered(), BySample(len(markers), take, most_calls)
    for lines in itertools.chain([first.only(slice(1, None))], pieces):
        if len(lines):
            lines.require(
                width,
                f"the header has {width:,}. Check that the file is whole, and write NA for a "
                "missing call.",
            )
            blocks.add(_calls(lines, columns, markers["marker"]))
            samples.add(lines, animal=ANIMAL)
    table = sample_table(samples.table(batch.name), batch.name, warnings)
    blocks.flush()
    return Contents(table, markers, False, warnings)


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


def _calls(lines: Lines, columns: Indices, names: pl.Series) -> Bytes:
    starts, lengths = lines.grid(LEADING)
    if len(columns) < starts.shape[1]:
        starts, lengths = starts[:, columns - LEADING], lengths[:, columns - LEADING]
    calls = lines.text[starts] - np.uint8(ord("0"))
    odd = (calls > 2) | (lengths != 1)
    if odd.any():
        rows, markers = np.divmod(np.flatnonzero(odd), len(columns))
        words = lines.strings(lines.firsts[rows] + columns[markers])
        numbers = words.cast(pl.Float64, strict=False).to_numpy()  # such as 2.000
        absent = (words == "NA").to_numpy()
        odd[rows, markers] = wrong = ~absent & ~np.isin(numbers, (0, 1, 2))
        if wrong.any():
            line, marker = first_of(odd)
            at = int(wrong.argmax())
            remedy = "Write 0, 1 or 2, or NA for a missing call."
            if 0 < numbers[at] < 2:
                remedy = (
                    "Fractional dosages are not read. Export whole calls, as with "
                    f"{PLINK2} --make-bed."
                )
            raise unknown_call(lines.place(line), names[marker], words[at], remedy)
        calls[rows, markers] = np.where(absent, MISSING, numbers)
    return calls
