"""How a table of breeding values differs from the one published before it."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.location import Location
from canonblup.io.result_tables import column_batches
from canonblup.solvers.kernels.compiled import Floats, Ints

NO_MOVERS = pl.DataFrame(
    schema={"animal": pl.String, "trait": pl.String}
    | dict.fromkeys(("before", "after", "change_sd"), pl.Float64)
)
_IN_TABLE, _IN_SUMMARY = 1000, 10  # movers for each trait


def compare(
    old: Location, new: Location, deviations: dict[str, float], sires: Ints
) -> tuple[dict[str, Any], pl.DataFrame, pl.DataFrame]:
    """The findings, and the tables of movers among all animals and among the `sires`, which are
    rows of the new table. `deviations` are the genetic SD of the columns that both tables have.
    One column is in memory at a time."""
    old_keys, new_keys = _keys(old), _keys(new)
    old_rows, new_rows = _match(old_keys, new_keys)
    findings: dict[str, Any] = {
        "animals_added": len(new_keys) - len(new_rows),
        "animals_removed": len(old_keys) - len(old_rows),
    }
    is_sire = np.zeros(len(new_keys), np.bool_)
    del old_keys, new_keys
    is_sire[sires] = True
    sires = np.flatnonzero(is_sire[new_rows])
    of_all, of_sires = _Changes(new_rows), _Changes(new_rows[sires])
    for trait, deviation in deviations.items() if len(new_rows) else ():
        before, after = _values(old, trait)[old_rows], _values(new, trait)[new_rows]
        if len(sires):
            of_sires.add(trait, before[sires], after[sires], deviation)
        of_all.add(trait, before, after, deviation)
    movers, sire_movers = _named([of_all.movers, of_sires.movers], new)
    findings |= {"traits": of_all.traits, "movers": _first(movers)}
    findings["sires"] = {"traits": of_sires.traits, "movers": _first(sire_movers)}
    return findings, movers, sire_movers


class _Changes:
    """Of the animals in some rows of the new table."""

    def __init__(self, rows: Ints) -> None:
        self._rows = rows
        self.traits: dict[str, dict[str, float | None]] = {}
        self.movers = NO_MOVERS.drop("animal").with_columns(row=pl.lit(None, pl.Int32))

    def add(self, trait: str, before: Floats, after: Floats, deviation: float) -> None:
        """Spoils the values."""
        change = after - before
        shift, size = float(change.mean()), np.abs(change, out=change)
        if deviation and len(at := _largest(size)):
            moved = {"trait": [trait] * len(at), "before": before[at], "after": after[at]}
            moved |= {"change_sd": (after[at] - before[at]) / deviation, "row": self._rows[at]}
            self.movers = self.movers.vstack(pl.DataFrame(moved, self.movers.schema))
        self.traits[trait] = {
            "correlation": _correlation(before, after) if size.any() else 1.0,
            "mean_shift": shift,
            "mean_shift_sd": shift / deviation if deviation else None,
            "largest_change_sd": float(size.max()) / deviation if deviation else None,
        }


def _first(movers: pl.DataFrame) -> list[dict[str, Any]]:
    return movers.filter(pl.int_range(pl.len()).over("trait") < _IN_SUMMARY).to_dicts()


def _values(table: Location, column: str) -> Floats:
    return np.concatenate([batch.to_numpy() for batch in column_batches(table, column)])


def _keys(table: Location) -> NDArray[np.uint64]:
    """64-bit hashes stand in for the IDs. Unlike codes, they outlast the loss of a codebook."""
    hashes = (pl.Series(ids).hash().to_numpy() for ids in column_batches(table, "animal"))
    return np.concatenate([np.empty(0, np.uint64), *hashes])


def _match(old: NDArray[np.uint64], new: NDArray[np.uint64]) -> tuple[Ints, Ints]:
    """The rows of the animals in both. Only those that changed their place need sorting."""
    shared = min(len(old), len(new))
    stayed = np.flatnonzero(old[:shared] == new[:shared]).astype(np.int32)

    def others(keys: NDArray[np.uint64]) -> Ints:
        rows = np.delete(np.arange(len(keys), dtype=np.int32), stayed)
        return rows[np.argsort(keys[rows])]

    old_rows, new_rows = others(old), others(new)
    if not len(old_rows):
        return stayed, stayed
    at = np.searchsorted(old[old_rows], new[new_rows])
    old_rows = old_rows.take(at, mode="clip")
    both = old[old_rows] == new[new_rows]
    return np.append(stayed, old_rows[both]), np.append(stayed, new_rows[both])


def _largest(size: Floats) -> Ints:
    rank = max(len(size) - _IN_TABLE, 0)
    least = np.partition(size, rank)[rank]
    above = np.flatnonzero(size > least)
    tied = np.flatnonzero(size == least)[: _IN_TABLE - len(above)] if least else above[:0]
    return np.append(above, tied)


def _correlation(before: Floats, after: Floats) -> float | None:
    """None if either is constant. Centres its arguments in place."""
    if not (np.ptp(before) and np.ptp(after)):
        return None
    before -= before.mean()
    after -= after.mean()
    scale = np.linalg.norm(before) * np.linalg.norm(after)
    return float(np.clip(before @ after / scale, -1, 1)) if scale else None


def _named(lists: list[pl.DataFrame], table: Location) -> list[pl.DataFrame]:
    """With IDs in place of rows, and the largest change first."""
    rows, names, first = np.unique(pl.concat(lists)["row"].to_numpy()), [NO_MOVERS["animal"]], 0
    for ids in column_batches(table, "animal") if len(rows) else ():
        names.append(pl.Series(ids.take(rows[(rows >= first) & (rows < first + len(ids))] - first)))
        first += len(ids)
    return [
        movers.with_columns(animal=pl.concat(names).gather(np.searchsorted(rows, movers["row"])))
        .sort(-pl.col("change_sd").abs(), "row", maintain_order=True)
        .select(NO_MOVERS.columns)
        for movers in lists
    ]
