"""Imputes batches of genotypes from a reference, for `run` and `predict` alike."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from canonblup.io.location import digest
from canonblup.solvers.genomic.imputation import Donor, Ridge, fit
from canonblup.solvers.genomic.products import IN_BLOCK, Words
from canonblup.solvers.genomic.rectangles import Rectangle, as_tile
from canonblup.solvers.genomic.tiles import Place
from canonblup.solvers.kernels.compiled import Flags, Ints
from canonblup.solvers.kernels.threads import Sharing
from canonblup.stages.prepare.alleles import match, with_known_names
from canonblup.stages.prepare.chips import Chips
from canonblup.stages.prepare.reference import donors_of
from canonblup.stages.prepare.tiles import Placed, place_of

TILE_CALLS = 1 << 26
_SAMPLES = 16_384  # of a tile, at most
_FEW = 0.01  # of the markers; a chip that lacks no more has them as missing calls
POOR = 0.7  # an accuracy


class _Work(NamedTuple):
    """For one imputed tile."""

    rectangle: Rectangle
    markers: Ints  # of the reference: the rectangle's, which include the predictors around the tile
    own: range  # the tile's markers
    chips: list[tuple[Flags, list[Ridge]]]  # each chip's samples, and their regressions


class Imputer:
    """`known` are the markers of the matrix, by which chips and tiles are given."""

    def __init__(self, reference: pl.DataFrame, known: pl.DataFrame, tasks: Sharing) -> None:
        self.reference, self._tasks = reference, tasks
        found = match(known, with_known_names(known, reference), calls=False)
        self.number, self._turned = found.number, found.turned
        self._chromosome = (
            reference["chromosome"].rank("dense").cast(pl.Int64).fill_null(-1).to_numpy()
        )
        self._ridges: dict[str, list[Ridge]] = {}
        self.measured: dict[str, dict[str, Any]] = {}  # by the digest of a chip's markers

    @cached_property
    def _donors(self) -> list[Donor]:
        return donors_of(self.reference)

    def _key(self, typed: Flags) -> str:
        return digest(np.packbits(typed[self.number]).tobytes().hex())

    def is_needed(self, typed: Flags) -> bool:
        return bool(np.mean(~typed[self.number] & (self._chromosome >= 0)) > _FEW)

    def _regressions(self, typed: Flags) -> list[Ridge]:
        if not self.is_needed(typed):
            return []
        if (key := self._key(typed)) not in self._ridges:
            own = typed[self.number]
            self._ridges[key], accuracy = fit(own, self._chromosome, self._donors, self._tasks)
            imputed = sum(len(ridge.targets) for ridge in self._ridges[key])
            self.measured[key] = _facts(int(own.sum()), imputed, *(accuracy or ()))
        return self._ridges[key]

    def facts(self, typed: Flags) -> dict[str, Any]:
        """How well a chip is imputed."""
        if not self.is_needed(typed):
            return _facts(1, 0)
        if self._key(typed) not in self.measured:
            self._regressions(typed)
        return self.measured[self._key(typed)]

    def impute(
        self, batch: Placed, typed: Flags, chip_of: Ints, keep: Callable[[Words], Any]
    ) -> Iterator[tuple[range, range, Any]]:
        """Tiles with all of the reference's markers, to replace the batch's. Each comes as its
        markers, its samples, and what `keep` made of it. `typed` is chips x markers."""
        ridges = {chip: self._regressions(typed[chip]) for chip in np.unique(chip_of).tolist()}
        across = -(-batch.samples // -(-batch.samples // _SAMPLES))
        down, markers = max(TILE_CALLS // across // IN_BLOCK, 1) * IN_BLOCK, range(len(self.number))
        shapes = [
            (markers[first : first + down], range(batch.samples)[start : start + across])
            for start in range(0, batch.samples, across)
            for first in markers[::down]
        ]

        def work(own: range, samples: range) -> _Work:
            chips = [
                (among, [part for ridge in of if (part := ridge.within(own))])
                for chip, of in ridges.items()
                if (among := chip_of[samples.start : samples.stop] == chip).any()
            ]
            around = [part.predictors for _, parts in chips for part in parts]
            read = np.unique(np.concatenate([np.array(own), *around]))
            rectangle = Rectangle.of(
                batch.tiles, self.number[read], self._turned[read], np.array(samples)
            )
            return _Work(rectangle, read, own, chips)

        tiles = self._tasks.map("impute", partial(_impute, keep), (work(*of) for of in shapes))
        return ((*shape, tile) for shape, tile in zip(shapes, tiles, strict=True))

    def place(self, markers: range, samples: range) -> Place:
        at = slice(markers.start, markers.stop)
        return place_of(np.array(samples), self.number[at], self._turned[at])


def _impute(keep: Callable[[Words], Any], work: _Work) -> Any:
    calls = work.rectangle.read()
    for samples, ridges in work.chips:
        own = calls if samples.all() else calls.compress(samples, axis=1)
        for ridge in ridges:
            ridge.fill(own, work.markers)
        if own is not calls:
            calls[:, samples] = own
    first = int(np.searchsorted(work.markers, work.own.start))
    return keep(as_tile(calls[first : first + len(work.own)]))


def _facts(
    typed: int, imputed: int, accuracy: float | None = None, concordance: float | None = None
) -> dict[str, Any]:
    """`explained` is the share of the variance of an animal's true calls that its own ones have."""
    lost = imputed / max(typed + imputed, 1) * (1 - max(accuracy or 0.0, 0.0) ** 2)
    return {
        "imputed": imputed,
        "accuracy": accuracy,
        "concordance": concordance,
        "explained": 1 - lost,
    }


def chip_facts(chips: Chips, kept: Flags, imputer: Imputer | None) -> list[dict[str, Any]]:
    """For the summary."""
    return [
        {"chip": name, "markers": int(typed.sum()), "samples": int(count)}
        | (imputer.facts(typed) if imputer and count else _facts(1, 0))
        for name, typed, count in zip(chips.names, chips.typed, chips.samples(kept), strict=True)
    ]


def accuracy_warnings(facts: list[dict[str, Any]]) -> list[str]:
    """A few poorly imputed markers do no harm."""
    return [
        f"The chip with {of['markers']:,} markers is imputed poorly, with an accuracy of "
        f"{of['accuracy']:.2f}. That draws the breeding values of its {of['samples']:,} sample(s) "
        "towards the mean of the reference animals. Check the markers' positions, and genotype "
        "more relatives densely; or impute from haplotypes first, with Beagle or AlphaImpute2; or "
        "leave the chip out."
        for of in facts
        if of["accuracy"] is not None and of["accuracy"] < POOR and of["explained"] < 0.9
    ]
