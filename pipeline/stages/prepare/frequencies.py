"""The allele frequencies on which G is centred."""

from typing import NamedTuple

import numpy as np
import polars as pl

from canonblup.io.errors import InputError, listed
from canonblup.io.model.schema import Table
from canonblup.io.tables.reader import Wanted, read_batches
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Floats
from canonblup.stages.prepare.alleles import match, with_known_names


class Centre(NamedTuple):
    frequencies: Floats  # of each marker's counted allele
    origin: str  # a word for where they come from


def centring(job: Job, markers: pl.DataFrame) -> Centre:
    spec = job.model.spec.genotypes
    assert spec
    if job.partitions.get("frequencies"):  # `check` goes on without a table that it cannot find
        return Centre(_from_table(job, markers), "table")
    if spec.frequencies == 0.5 or (spec.frequencies is None and job.model.metafounders):
        return Centre(np.full(markers.height, 0.5), "0.5")
    return observed(markers)


def observed(markers: pl.DataFrame) -> Centre:
    return Centre(markers["frequency"].fill_null(0.0).to_numpy(), "observed")


def _from_table(job: Job, markers: pl.DataFrame) -> Floats:
    """Without a column `allele`, a frequency is that of the allele which the first batch counts."""
    wanted = Wanted(classes=("marker",), numbers=("frequency",), optional=("allele",))
    partitions = job.partitions["frequencies"]
    batches = [batch for of in partitions for batch in read_batches(of, Table(), wanted)]
    job.warn(*(text for batch in batches for text in batch.notes.warnings))
    table = pl.concat(
        pl.DataFrame(
            {"marker": batch.classes["marker"], "given": batch.numbers["frequency"]}
        ).with_columns(
            counted=pl.lit(batch.classes.get("allele"), pl.String), other=pl.lit(None, pl.String)
        )
        for batch in batches
    )
    name = partitions[0].name
    if len(
        twice := table["marker"].filter(table["marker"].is_duplicated()).unique(maintain_order=True)
    ):
        raise InputError(
            f"{name}: {listed(twice.to_list())} is there twice. Keep one row for each marker."
        )
    table = with_known_names(markers, table)
    found, given = match(markers, table, calls=False), table["given"].to_numpy()
    frequencies = np.full(markers.height + 1, np.nan)  # the last is for the markers not known
    frequencies[found.number] = np.where(found.turned, 1 - given, given)
    sound, used = (frequencies[:-1] >= 0) & (frequencies[:-1] <= 1), markers["used"].to_numpy()
    if len(lacking := markers["marker"].filter(used & ~sound)):
        raise InputError(
            f"{name}: {len(lacking):,} marker(s) in use have no frequency from 0 to 1 for one of "
            f"their alleles: {listed(lacking.to_list(), 5)}. Add or correct their rows."
        )
    if not np.any(used & (frequencies[:-1] % 1 > 0)):
        raise InputError(f"{name}: every frequency is 0 or 1. Give the alleles' frequencies.")
    ours = markers["frequency"].to_numpy()[used] - 0.5
    if np.count_nonzero(ours * (frequencies[:-1][used] - 0.5) < 0) > 0.4 * len(ours) + 5:
        job.warn(
            f"{name}: for many markers, the allele that is rarer here is the commoner one in the "
            "genotypes. Check which allele each frequency is of, and name it in a column 'allele'."
        )
    return np.where(sound, frequencies[:-1], 0.0)
