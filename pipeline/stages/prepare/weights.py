"""The markers' weights in G: from a table, or from their effects (VanRaden 2008)."""

import numpy as np
import polars as pl

from canonblup.io.errors import InputError, listed
from canonblup.io.model.schema import Table
from canonblup.io.sources.partition import Partition
from canonblup.io.tables.reader import Wanted, read_batches
from canonblup.solvers.kernels.compiled import Flags, Floats
from canonblup.stages.prepare.alleles import with_known_names

_BASE, _MOST_SD = 1.125, 5.0


def given_weights(partitions: list[Partition], markers: pl.DataFrame) -> tuple[Floats, list[str]]:
    """By marker, and 0 for those that are not used. Also returns warnings."""
    name, wanted = partitions[0].name, Wanted(classes=("marker",), numbers=("weight",))
    batches = [batch for of in partitions for batch in read_batches(of, Table(), wanted)]
    table = pl.concat(
        pl.DataFrame({"marker": batch.classes["marker"], "weight": batch.numbers["weight"]})
        for batch in batches
    ).drop_nulls("marker")
    if len(twice := table.filter(pl.col("marker").is_duplicated())["marker"].unique().sort()):
        raise InputError(
            f"{name}: {listed(twice.to_list())} is there twice. Keep one row for each marker."
        )
    no_allele = pl.lit(None, pl.String)
    table = with_known_names(markers, table.with_columns(counted=no_allele, other=no_allele))
    found = markers.select("marker").join(table, "marker", "left", maintain_order="left")
    weights, used = found["weight"].to_numpy(), markers["used"].to_numpy()
    if len(lacking := markers["marker"].filter(used & ~(weights >= 0))):
        raise InputError(
            f"{name}: {len(lacking):,} marker(s) in use have no weight of 0 or more: "
            f"{listed(lacking.to_list(), 5)}. Add or correct their rows."
        )
    if not weights[used].any():
        raise InputError(f"{name}: every marker in use has the weight 0. Give some a higher one.")
    return np.where(used, weights, 0.0), [text for of in batches for text in of.notes.warnings]


def weights_of_effects(effects: Floats, used: Flags) -> Floats:
    """The effects' SD is taken around 0, since their signs depend on the counted alleles."""
    deviation = float(np.sqrt(np.mean(effects[used] ** 2))) or 1.0
    weights: Floats = used * _BASE ** (np.minimum(np.abs(effects) / deviation, _MOST_SD) - 2)
    return weights
