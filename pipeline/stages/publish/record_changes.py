"""Counts the records that have come and gone since the last published result.

The store keeps that result's parts. Only those that differ from today's are read.
"""

from typing import Any

import numpy as np
import polars as pl

from canonblup.io.store.manifest import Entry, File
from canonblup.io.store.store import Store


def record_changes(store: Store, before: Entry, now: Entry) -> dict[str, int] | None:
    """Each entry has a run's parts, and under `design` and `traits` the stored column for each
    meaning. None if the two have no codes of animals in common."""
    common = {
        kind: sorted(before.facts[kind].keys() & now.facts[kind].keys())
        for kind in ("design", "traits")
    }
    if not any(now.facts["design"][meaning] == "animal" for meaning in common["design"]):
        return None

    def counted(entry: Entry, other: Entry, sign: int) -> list[pl.DataFrame]:
        design, traits = ([entry.facts[kind][of] for of in common[kind]] for kind in common)
        shared = {file.name for file in other.files}
        own = (file for file in entry.files if file.rows and file.name not in shared)
        return [_hashes(store, file, design, traits).with_columns(count=sign) for file in own]

    if not (frames := counted(before, now, -1) + counted(now, before, 1)):
        return {"records_new": 0, "records_removed": 0, "records_corrected": 0}
    count = pl.col("count")
    differing = pl.concat(frames).group_by("design", "traits").agg(count.sum()).filter(count != 0)
    by_design = differing.group_by("design").agg(
        records_new=count.clip(lower_bound=0).sum(),
        records_removed=(-count).clip(lower_bound=0).sum(),
    )
    totals: dict[str, Any] = (
        by_design.drop("design")
        .with_columns(records_corrected=pl.min_horizontal("records_new", "records_removed"))
        .sum()
        .row(0, named=True)
    )
    return totals


def _hashes(store: Store, file: File, design: list[str], traits: list[str]) -> pl.DataFrame:
    columns = store.arrays(file, list(dict.fromkeys([*design, *traits])))
    of_design, of_traits = (
        pl.DataFrame(
            [columns[name] for name in names] or [np.zeros(file.rows)], orient="col"
        ).hash_rows()
        for names in (design, traits)
    )
    return pl.DataFrame({"design": of_design, "traits": of_traits})
