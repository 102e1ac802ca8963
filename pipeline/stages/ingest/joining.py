"""A batch as it is stored, and the joining of files that hold other markers of the same samples."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from canonblup.io.location import digest
from canonblup.solvers.kernels.compiled import Ints

_TRIED = 32  # samples of a file that are looked for in the others


class Piece(NamedTuple):
    """A tile, and what it covers of its batch."""

    calls: Any  # where they lie
    markers: range
    samples: Ints


@dataclass(frozen=True)
class Stored:
    name: str
    key: str  # changes with its content
    samples: pl.DataFrame  # `label`, `file` and `row`; in a run, the animal's `code`
    markers: pl.DataFrame  # as the reader gives them, with their `Tallies`; in a run, their `code`
    numbered: bool  # it has no names for its markers
    pieces: list[Piece]


def pieces_of(calls: list[Any], places: list[list[int]], markers: int) -> list[Piece]:
    """A place is the first marker, their number with padding, the first sample and their number."""
    return [
        Piece(of, range(first, min(first + rows, markers)), np.arange(start, start + count))
        for of, (first, rows, start, count) in zip(calls, places, strict=True)
    ]


def joined(batches: list[Stored]) -> list[Stored]:
    """A file joins an earlier one that has most of its samples, and none of its markers. Markers
    without names may be the same ones, so their files stay apart."""
    if len(batches) < 2:
        return batches
    labels = [
        of.samples.select("label", batch=k).unique("label", maintain_order=True)
        for k, of in enumerate(batches)
    ]
    tried = [of.gather_every(of.height // _TRIED + 1) for of in labels]
    pairs = pl.concat(tried).join(pl.concat(labels), "label").group_by("batch", "batch_right").len()
    shared = {(k, other): count for k, other, count in pairs.iter_rows()}
    groups: dict[int, list[Stored]] = {}
    for k, batch in enumerate(batches):
        alike = (first for first in groups if 2 * shared.get((k, first), 0) > tried[k].height)
        alike = (first for first in alike if not (batch.numbered or batches[first].numbered))
        names = batch.markers["marker"].implode()
        apart = (
            g for g in alike if not any(of.markers["marker"].is_in(names).any() for of in groups[g])
        )
        groups.setdefault(next(apart, k), []).append(batch)
    return [_as_one(files) if len(files) > 1 else files[0] for files in groups.values()]


def _as_one(files: list[Stored]) -> Stored:
    """An ID that is there twice is matched by its turn."""
    turn = pl.int_range(pl.len()).over("label")
    tables = [of.samples.with_columns(turn=turn) for of in files]
    samples = pl.concat(tables).unique(["label", "turn"], keep="first", maintain_order=True)
    numbers, pieces, first = samples.select("label", "turn").with_row_index(), [], 0
    for file, table in zip(files, tables, strict=True):
        number = table.join(numbers, ["label", "turn"], maintain_order="left")["index"].to_numpy()
        pieces += [
            Piece(calls, range(first + markers.start, first + markers.stop), number[own])
            for calls, markers, own in file.pieces
        ]
        first += file.markers.height
    return Stored(
        f"{files[0].name} and {len(files) - 1} more",
        digest([of.key for of in files]),
        samples.drop("turn"),
        pl.concat((of.markers for of in files), how="diagonal"),
        False,
        pieces,
    )
