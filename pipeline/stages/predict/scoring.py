"""Reads new batches of genotypes, imputes them as the run did, and sums the markers' effects."""

from dataclasses import dataclass, replace
from threading import Lock
from typing import IO, Any

import numpy as np
import polars as pl

from canonblup.io.errors import InputError, listed
from canonblup.io.genotypes.published import REFERENCE
from canonblup.io.genotypes.reader import Batch, Block, read_batch
from canonblup.io.storage_errors import storage_errors
from canonblup.job.job import log
from canonblup.solvers.genomic.products import Words, as_words
from canonblup.solvers.genomic.tiles import Place, Streamed
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.kernels.threads import Threads
from canonblup.stages.ingest.genotypes import Tallies
from canonblup.stages.ingest.joining import Stored, joined, pieces_of
from canonblup.stages.predict.results import Results
from canonblup.stages.prepare import alleles
from canonblup.stages.prepare.batch_frequencies import (
    compare,
    may_count_by_frequency,
    require_common_choice,
    tally_of,
)
from canonblup.stages.prepare.chips import CALLED, Chips, find_chips
from canonblup.stages.prepare.imputer import Imputer
from canonblup.stages.prepare.samples import reaches
from canonblup.stages.prepare.tiles import Placed, placed, side_by_side

_BLOCK_CALLS = 1 << 25
_IN_MEMORY = 512 << 20  # bytes of calls, beyond which they wait on the disk


class Spool:
    """The markers are known only once a file is read, so its calls must wait."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._lock, self._held = file, Lock(), 0

    def keep(self, words: Words) -> Any:
        with self._lock:
            self._held += words.nbytes
            if self._held <= _IN_MEMORY:
                return words
            start = self._file.seek(0, 2)
            self._file.write(words.data)
            return start, words.shape

    def read(self, kept: Any) -> Words:
        if isinstance(kept, np.ndarray):
            return kept
        with self._lock:
            self._file.seek(kept[0])
            content = bytearray(self._file.read(4 * int(np.prod(kept[1]))))
        return np.frombuffer(content, np.uint32).reshape(kept[1])

    def tile(self, kept: Any, place: Place) -> "_Tile":
        return _Tile(self, kept, place)


@dataclass(frozen=True)
class _Tile:
    spool: Spool
    kept: Any
    place: Place

    def read(self) -> Words:
        return self.spool.read(self.kept)


@dataclass(frozen=True)
class Scores:
    """By sample."""

    samples: pl.DataFrame  # `file`, `row` and `label`
    sums: Floats  # x genetic columns
    call_rates: Floats  # on the used markers, as far as the sample's chip has them
    complete: Floats  # the share of the used markers that it has, with the imputed ones
    panel: Words  # of the compared markers, without imputed calls
    chips: tuple[Chips, Imputer | None] | None
    problems: list[pl.DataFrame]
    warnings: list[str]


def score(
    batches: list[Batch], results: Results, compared: Ints, spool: Spool, threads: Threads
) -> Scores:
    """Calls are centred on the run's frequencies, and a missing one adds nothing."""
    markers, warnings, problems, laid_out = results.markers, list[str](), [], []
    stored = joined([_read(batch, spool, threads, warnings) for batch in batches])
    for batch in stored:
        found, unmatched = _matched(batch, results, warnings)
        problems.append(unmatched)
        laid_out.append(placed(found, alleles.match(markers, found.markers), spool.tile))
    samples, used = pl.concat(batch.samples for batch in stored), markers["used"].to_numpy()
    tiles, chips, rates = Streamed(side_by_side(laid_out), threads, kept=False), None, None
    panel = tiles.panel(compared, (samples.height, markers.height))
    if "chips" in results.summary["genotypes"]:
        found_chips, imputer = find_chips(laid_out, markers.height, threads), None
        rates = found_chips.call_rates(tiles, used)
        if REFERENCE in results.tables:
            imputer = Imputer(results.table(REFERENCE), markers, threads)
            laid_out = _imputed(laid_out, found_chips, imputer, spool)
        chips = found_chips, imputer
        tiles = Streamed(side_by_side(laid_out), threads, kept=False)

    def times(values: Floats, effects: Floats) -> Floats:
        return tiles.calls(samples.height, used[:, None] * values).times(effects).astype(float)

    means = 2 * markers["frequency"].fill_null(0.0).to_numpy()
    effects = np.column_stack([markers[name] for name in results.summary["genotypes"]["means"]])
    sums = times(np.pad(np.arange(3) - means[:, None], [(0, 0), (0, 1)]), effects)
    complete = times(np.array(CALLED), np.ones((len(used), 1)))[:, 0] / used.sum()
    rates = complete if rates is None else rates
    return Scores(samples, sums, rates, complete, panel, chips, problems, warnings)


def _read(batch: Batch, spool: Spool, threads: Threads, warnings: list[str]) -> Stored:
    log.info("Reading %s", batch.name)
    places, kept, tallies = [], list[Any](), Tallies()

    def keep(block: Block) -> Any:
        tallies.add(block, words := as_words(block.calls))
        return spool.keep(words)

    def take(block: Block) -> None:
        if kept:
            kept[-1].result()  # so that blocks do not pile up
        kept.append(threads.pool.submit(keep, block))
        places.append(
            [block.first_marker, 4 * len(block.calls), block.first_sample, block.calls.shape[1]]
        )

    with storage_errors(batch.location):
        found = read_batch(batch, take, _BLOCK_CALLS)
        pieces = pieces_of([of.result() for of in kept], places, found.markers.height)
    warnings += found.warnings
    samples = found.samples.select("row", label="animal", file=pl.lit(batch.name))
    return Stored(
        batch.name, batch.name, samples, tallies.beside(found.markers), found.numbered, pieces
    )


def _matched(batch: Stored, results: Results, warnings: list[str]) -> tuple[Stored, pl.DataFrame]:
    """With the run's names and coding, once its alleles are checked. Also lists the unmatched."""
    name, every, used = batch.name, results.markers, results.markers.filter("used")
    others = f"the genotypes of {results.name}"
    choices = alleles.codings(alleles.with_known_names(every, batch.markers))
    _, markers = alleles.closest_coding(every, choices)
    alleles.require_comparable(name, every, markers, batch.numbered, others)
    match = alleles.match(used, markers)
    alleles.require_one_coding(name, markers, match, others)
    remarks = alleles.unmatched_warning(name, match) + alleles.guess_warning(name, match)
    remarks += alleles.renamed_warning(name, every, markers)
    warnings += (
        remarks
        if REFERENCE in results.tables
        else _shortfall(name, results, markers, match, remarks)
    )
    known, tally = used["frequency"].to_numpy(), tally_of(markers, match)
    if may_count_by_frequency(tally, match):
        overlapping = _are_its_own(batch.samples["label"], results)
        require_common_choice(name, others, known, tally, overlapping)
    warnings += compare(name, others, used, known, tally)
    return replace(batch, markers=markers), alleles.unmatched_problems(name, match)


def _imputed(batches: list[Placed], chips: Chips, imputer: Imputer, spool: Spool) -> list[Placed]:
    found, first = [], 0
    for batch in batches:
        chip_of = chips.of_sample[first : (first := first + batch.samples)]
        if any(map(imputer.is_needed, chips.typed[np.unique(chip_of)])):
            log.info("Imputing %s", batch.name)
            made = imputer.impute(batch, chips.typed, chip_of, spool.keep)
            tiles = [spool.tile(kept, imputer.place(*shape)) for *shape, kept in made]
            batch = replace(batch, tiles=tiles)
        found.append(batch)
    return found


def _are_its_own(animals: pl.Series, results: Results) -> bool:
    """Whether the batch has most of the run's animals, or the run most of the batch's."""
    pieces = results.pieces("breeding_values", ["animal", "genotyped"])
    genotyped = pl.concat(piece.filter("genotyped")["animal"] for piece in pieces)
    return 2 * animals.is_in(genotyped.implode()).sum() > min(len(animals), len(genotyped))


def _shortfall(
    name: str, results: Results, markers: pl.DataFrame, match: alleles.Match, warnings: list[str]
) -> list[str]:
    """Adds a warning of the markers that a batch lacks, and refuses it if no sample could pass."""
    used, least = results.markers.filter("used"), results.summary["genotypes"]["min_call_rate"]
    if len(absent := used.join(markers, "marker", "anti", maintain_order="left")["marker"]):
        warnings.append(
            f"{name}: lacks {len(absent):,} of the {used.height:,} markers in use, which count as "
            f"missing calls: {listed(absent.head(5).to_list())}. After a run with impute = true, "
            "they would be imputed."
        )
    common = int(np.count_nonzero(match.number >= 0))
    if not reaches(np.array(common / used.height), least):
        raise InputError(
            f"{name}: only {common:,} of the {used.height:,} markers that {results.name} used can "
            f"be matched, which is too few for its min_call_rate of {least:g}.\n"
            + "\n".join(warnings)
        )
    return warnings
