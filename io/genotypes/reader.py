"""Finds the files of genotypes, and streams their calls, whatever the format."""

from canonblup.io.genotypes.batch import Batch, Block, Contents, Take
from canonblup.io.genotypes.bed import read_bed
from canonblup.io.genotypes.blupf90 import read_blupf90
from canonblup.io.genotypes.columns import read_columns
from canonblup.io.genotypes.companions import find_batches, find_maps
from canonblup.io.genotypes.final_report import read_final_report
from canonblup.io.genotypes.formats import format_of
from canonblup.io.genotypes.ped import read_ped
from canonblup.io.genotypes.raw import read_raw
from canonblup.io.genotypes.table import read_table
from canonblup.io.genotypes.tped import read_tped
from canonblup.io.genotypes.vcf import read_vcf

__all__ = ["Batch", "Block", "Contents", "find_batches", "find_maps", "read_batch"]

_READERS = {
    "bed": read_bed,
    "ped": read_ped,
    "tped": read_tped,
    "raw": read_raw,
    "vcf": read_vcf,
    "blupf90": read_blupf90,
    "report": read_final_report,
    "table": read_table,
    "columns": read_columns,
}


def read_batch(batch: Batch, take: Take, most_calls: int = 1 << 26) -> Contents:
    """Streams the file once. The blocks are disjoint, cover all markers and samples, and hold
    `most_calls` at most, or four. A fault may come to light after some were taken."""
    form = "columns" if batch.table else format_of(batch.location, batch.name)
    return _READERS[form](batch, take, most_calls)
