"""Reads PLINK's .tped files, which spell out the alleles with a line for each marker."""

import numpy as np
import polars as pl

from canonblup.io.genotypes.batch import Batch, Contents, Take
from canonblup.io.genotypes.faults import half_missing
from canonblup.io.genotypes.fields import read_lines
from canonblup.io.genotypes.names import Gathered, marker_table
from canonblup.io.genotypes.packing import ByMarker
from canonblup.io.genotypes.ped import (
    NO_ALLELE,
    allele_names,
    count_alleles,
    misspelt,
    spelling_fault,
)
from canonblup.io.genotypes.plink import placed, read_fam

_LEADING = 4  # chromosome, marker, centimorgans and position


def read_tped(batch: Batch, take: Take, most_calls: int) -> Contents:
    warnings: list[str] = []
    (tfam,) = batch.companions
    samples = read_fam(tfam, batch.name_of(tfam), warnings)
    rows, blocks, seen, halves = Gathered(), ByMarker(len(samples), take, most_calls), [], 0
    width = _LEADING + 2 * len(samples)
    for lines in read_lines(batch.location, batch.name, warnings):
        lines.require(
            width,
            f"needs {width:,}: {_LEADING} for the marker, and two alleles for each of the "
            f"{len(samples):,} sample(s) of {batch.name_of(tfam)}. Check that the file is whole, "
            "and that the .tfam is its own.",
        )
        starts, lengths = lines.grid(_LEADING)
        letters, alleles = lines.text[starts], np.full((2, len(lines)), NO_ALLELE, np.uint8)
        calls, strange, half = count_alleles(alleles, letters.T.reshape(-1, 2, len(lines)))
        wrong = ((lengths != 1) | misspelt(letters)).reshape(len(lines), -1, 2).any(axis=2)
        for faulty, known in ((wrong, None), (strange.T, alleles)):
            if faulty.any():
                line, sample = divmod(int(faulty.argmax()), len(samples))
                call = " ".join(lines.word(line, _LEADING + 2 * sample + k) for k in (0, 1))
                two = None if known is None else known[:, line]
                raise spelling_fault(lines.place(line), lines.word(line, 1), call, two)
        blocks.add(calls.T)
        rows.add(lines, chromosome=0, marker=1, position=3)
        seen.append(alleles)
        halves += half
    table: pl.DataFrame = rows.table(batch.name, "markers").with_columns(
        **allele_names(np.hstack(seen))
    )
    markers = placed(marker_table(table, batch.name), batch.name, warnings)
    blocks.flush()
    return Contents(samples, markers, False, warnings + half_missing(batch.name, halves))
