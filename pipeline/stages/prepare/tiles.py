"""Lays the stored batches of genotypes out as one matrix of samples x markers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from canonblup.engine.reading import TileFiles
from canonblup.job.job import Job
from canonblup.solvers.genomic.products import IN_BLOCK
from canonblup.solvers.genomic.tiles import Place, Source
from canonblup.solvers.kernels.compiled import Flags, Ints, Singles
from canonblup.stages.ingest.genotypes import TILE_CALLS
from canonblup.stages.ingest.joining import Stored
from canonblup.stages.prepare.alleles import (
    Match,
    closest_coding,
    codings,
    guess_warning,
    match,
    renamed_warning,
    require_comparable,
    require_one_coding,
    unmatched_problems,
    unmatched_warning,
    with_known_names,
)
from canonblup.stages.prepare.batch_frequencies import compare_batches

_ALLELES = ("counted", "other")
_ENOUGH = 4096  # samples in a tile, from which its tables cost little


@dataclass(frozen=True)
class Placed:
    """A batch among the known markers. Its tiles number its own samples."""

    name: str
    key: str
    samples: int
    calls: Singles  # by known marker, and -1 where the batch has no such marker
    tiles: Sequence[Any]


@dataclass(frozen=True)
class Matrix:
    samples: pl.DataFrame  # `code`, `file` and `row`
    markers: pl.DataFrame  # as first met
    batches: list[Placed]
    problems: list[pl.DataFrame]

    @cached_property
    def tiles(self) -> list[TileFiles]:
        return _joined(side_by_side(self.batches))


def lay_out(job: Job, batches: list[Stored]) -> Matrix:
    (known, batches), lists, found = _all_markers(job, _in_one_coding(batches)), [], []
    matches = [(batch.name, batch.markers, match(known, batch.markers)) for batch in batches]
    job.warn(*compare_batches(matches))
    for batch, (*_, matched) in zip(batches, matches, strict=True):
        job.warn(*unmatched_warning(batch.name, matched))
        lists.append(unmatched_problems(batch.name, matched))
        found.append(placed(batch, matched, lambda file, place: TileFiles((file,), place)))
    return Matrix(pl.concat(batch.samples for batch in batches), known, found, lists)


def placed(batch: Stored, found: Match, tile: Callable[[Any, Place], Source]) -> Placed:
    """`tile` is given where a piece's calls lie, and its place."""
    calls = np.full(found.known.height + 1, -1, np.float32)  # the last is for those not matched
    calls[found.number] = batch.markers["calls"].to_numpy()
    tiles = []
    for where, markers, samples in batch.pieces:
        at = slice(markers.start, markers.stop)
        tiles.append(tile(where, place_of(samples, found.number[at], found.turned[at])))
    return Placed(batch.name, batch.key, batch.samples.height, calls[:-1], tiles)


def place_of(samples: Ints, markers: Ints, turned: Flags) -> Place:
    padding = 0, -len(markers) % IN_BLOCK
    padded = np.pad(markers, padding, constant_values=-1)
    return Place(samples.astype(np.int32), padded, np.pad(turned, padding))


def side_by_side(batches: list[Placed]) -> list[Any]:
    """Their tiles, for the samples of one batch after another."""
    firsts = np.cumsum([0, *(batch.samples for batch in batches)]).tolist()
    return [
        replace(tile, place=tile.place._replace(samples=first + tile.place.samples))
        for batch, first in zip(batches, firsts, strict=False)
        for tile in batch.tiles
    ]


def _in_one_coding(batches: list[Stored]) -> list[Stored]:
    """A FinalReport may name its alleles in several ways. The batch with the fewest has the say."""
    choices = [codings(batch.markers) for batch in batches]
    attempts = (
        [closest_coding(leading, of) for of in choices] for leading in min(choices, key=len)
    )
    best = max(attempts, key=lambda attempt: sum(fit for fit, _ in attempt))
    return [replace(batch, markers=of) for batch, (_, of) in zip(batches, best, strict=True)]


def _all_markers(job: Job, batches: list[Stored]) -> tuple[pl.DataFrame, list[Stored]]:
    """With the alleles that the batches show between them; the earlier batch has the say. Also
    returns the batches, with those names for their markers."""
    known, named, others = _as_first_met(batches[0].markers), batches[:1], "the genotypes before it"
    for batch in batches[1:]:
        markers = with_known_names(known, batch.markers)
        require_comparable(batch.name, known, markers, batch.numbered, others)
        job.warn(*renamed_warning(batch.name, known, markers))
        new = _as_first_met(markers.join(known, "marker", "anti", maintain_order="left"))
        found = match(pl.concat([known, new]), markers)
        shared = found._replace(number=np.where(found.number < known.height, found.number, -1))
        require_one_coding(batch.name, markers, shared._replace(known=known), others)
        job.warn(*guess_warning(batch.name, found))
        known = found.known
        if known["position"].has_nulls():
            unplaced = markers.join(known.filter(pl.col("position").is_null()), "marker", "semi")
            known = known.update(unplaced.select("marker", "chromosome", "position"), "marker")
        named.append(replace(batch, markers=markers))
    # One that no batch could give keeps the alleles that it was first met with.
    both = (
        pl.col("unusable").is_not_null() & pl.col("counted").is_null() & pl.col("other").is_null()
    )
    known = known.with_columns(
        pl.when(both).then(f"first_{of}").otherwise(of).alias(of) for of in _ALLELES
    )
    return known.drop(f"first_{of}" for of in _ALLELES), named


def _as_first_met(markers: pl.DataFrame) -> pl.DataFrame:
    """A marker with too many alleles leaves it to a later batch to name two."""
    usable = pl.col("unusable").is_null()
    return markers.drop("copies", "calls").with_columns(
        *(pl.when(usable).then(of) for of in _ALLELES), **{f"first_{of}": of for of in _ALLELES}
    )


def _joined(tiles: list[TileFiles]) -> list[TileFiles]:
    """Small batches of one chip share their tiles, since those are quick only with many samples."""
    joined: list[TileFiles] = []
    growing: dict[bytes, int] = {}
    for tile in tiles:
        chip = tile.place.markers.tobytes() + tile.place.turned.tobytes()
        last = joined[growing[chip]] if chip in growing else None
        if last and len(last.place.samples) < _ENOUGH and last.nbytes + tile.nbytes <= TILE_CALLS:
            place = last.place._replace(samples=np.append(last.place.samples, tile.place.samples))
            joined[growing[chip]] = TileFiles((*last.files, *tile.files), place)
        else:
            growing[chip] = len(joined)
            joined.append(tile)
    return joined


def renumbered(tiles: list[TileFiles], kept: Ints, samples: int, used: Ints) -> list[TileFiles]:
    """For the `kept` of all `samples`, in that order. Tiles with none of them go, as do those
    with no `used` marker."""
    number = np.full(samples, -1, np.int32)
    number[kept] = np.arange(len(kept))
    moved = (replace(t, place=t.place._replace(samples=number[t.place.samples])) for t in tiles)
    return [t for t in moved if t.place.samples.max() >= 0 and np.isin(t.place.markers, used).any()]
