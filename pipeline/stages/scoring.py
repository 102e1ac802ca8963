"""Sums the markers' effects over the calls of one batch of genotypes, without a store."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from tempfile import SpooledTemporaryFile

import numpy as np
import polars as pl

from canonblup.io.errors import InputError, listed
from canonblup.io.genotypes.reader import Batch, Block, read_batch
from canonblup.io.storage_errors import storage_errors
from canonblup.solvers.genomic import products
from canonblup.solvers.genomic.likeness import as_panel, choose_markers
from canonblup.solvers.genomic.products import Words
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.stages.ingest.genotypes import Tallies
from canonblup.stages.prepare import alleles
from canonblup.stages.prepare.batch_frequencies import (
    compare,
    may_count_by_frequency,
    require_common_choice,
    tally_of,
)
from canonblup.stages.prepare.samples import reaches

_BLOCK_CALLS = 1 << 26
_IN_MEMORY = 64 << 20  # bytes of calls, beyond which they wait on the disk


@dataclass(frozen=True)
class Key:
    """What an evaluation says of its markers."""

    name: str
    markers: pl.DataFrame  # `marker`, its place, `counted`, `other`, `frequency` and `used`
    effects: Floats  # the used markers x columns
    min_call_rate: float
    genotyped: Callable[[], pl.Series]  # the animals whose samples it used

    @cached_property
    def used(self) -> pl.DataFrame:
        return self.markers.filter("used")

    @cached_property
    def compared(self) -> Ints:
        """The used markers on which an animal's samples are compared."""
        frequencies = self.used["frequency"].to_numpy()
        return choose_markers(frequencies, np.ones(len(frequencies)), np.arange(len(frequencies)))[
            :512
        ]


@dataclass(frozen=True)
class Scores:
    samples: pl.DataFrame  # `file`, `row`, `animal`, and `call_rate` on the used markers
    sums: Floats  # samples x columns
    panel: Words  # of the compared markers
    problems: pl.DataFrame
    warnings: list[str]


def score(batch: Batch, key: Key) -> Scores:
    """Calls are centred on the evaluation's frequencies, and a missing one adds nothing."""
    used, places, tallies = key.used, [], Tallies()
    # The markers are known only once the file is read, so the packed calls must wait.
    with storage_errors(batch.location), SpooledTemporaryFile(_IN_MEMORY) as spool:

        def take(block: Block) -> None:
            tallies.add(block, products.as_words(block.calls))
            spool.write(block.calls.tobytes())
            places.append((block.first_marker, block.first_sample, *block.calls.shape))

        found = read_batch(batch, take, _BLOCK_CALLS)
        markers = alleles.with_known_names(key.markers, tallies.beside(found.markers))
        others = f"the genotypes of {key.name}"
        alleles.require_comparable(batch.name, key.markers, markers, found.numbered, others)
        match = alleles.match(used, markers)
        alleles.require_one_coding(batch.name, markers, match, others)
        warnings = [*found.warnings, *_shortfall(batch.name, key, markers, match)]
        known, tally = used["frequency"].to_numpy(), tally_of(markers, match)
        if may_count_by_frequency(tally, match):
            overlapping = _are_its_own(found.samples["animal"], key)
            require_common_choice(batch.name, others, known, tally, overlapping)
        warnings += compare(batch.name, others, used, known, tally)

        # By the batch's markers, with a last row for the padding of a block.
        number = np.append(match.number, -1)
        called = np.outer(number >= 0, [1.0, 1.0, 1.0, 0.0])
        copies = np.where(np.append(match.turned, False)[:, None], [2, 1, 0, 0], [0, 1, 2, 0])
        centred = called * (copies - 2 * known[number, None])
        in_panel = np.full(used.height + 1, -1)
        in_panel[key.compared] = np.arange(len(key.compared))
        panel = np.full((len(key.compared), found.samples.height), products.MISSING, np.uint8)
        sums = np.zeros((found.samples.height, key.effects.shape[1]))
        calls = np.zeros(found.samples.height)
        spool.seek(0)
        for marker, sample, rows, count in places:
            packed = np.frombuffer(bytearray(spool.read(rows * count)), np.uint8)
            words = products.as_words(packed.reshape(rows, count))
            at = np.arange(products.IN_WORD * len(words))
            at = np.where(at < min(4 * rows, len(match.number) - marker), marker + at, -1)
            among = slice(sample, sample + count)
            sums[among] += products.times(words, centred[at], key.effects[number[at]])
            calls[among] += products.times(words, called[at], np.ones((len(at), 1)))[:, 0]
            own = np.flatnonzero(in_panel[number[at]] >= 0)
            given = products.unpacked(words, own)
            turned = match.turned[at[own], None] & (given != products.MISSING)
            panel[in_panel[number[at[own]]], among] = np.where(turned, 2 - given, given)
    samples = found.samples.with_columns(file=pl.lit(batch.name), call_rate=calls / used.height)
    problems = alleles.unmatched_problems(batch.name, match)
    return Scores(samples, sums, as_panel(panel), problems, warnings)


def _are_its_own(animals: pl.Series, key: Key) -> bool:
    """Whether the batch has most of the run's animals, or the run most of the batch's."""
    genotyped = key.genotyped()
    return 2 * animals.is_in(genotyped.implode()).sum() > min(len(animals), len(genotyped))


def _shortfall(name: str, key: Key, markers: pl.DataFrame, match: alleles.Match) -> list[str]:
    """Warns of the markers that a batch cannot give, and refuses it if no sample could pass."""
    used = key.used
    absent = used.join(markers, "marker", "anti", maintain_order="left")["marker"]
    warnings = alleles.unmatched_warning(name, match) + alleles.guess_warning(name, match)
    warnings += alleles.renamed_warning(name, key.markers, markers)
    if len(absent):
        warnings.append(
            f"{name}: lacks {len(absent):,} of the {used.height:,} markers in use, which count as "
            f"missing calls: {listed(absent.head(5).to_list())}. Impute them for better values."
        )
    common = int(np.count_nonzero(match.number >= 0))
    if not reaches(np.array(common / used.height), key.min_call_rate):
        raise InputError(
            f"{name}: only {common:,} of the {used.height:,} markers that {key.name} used can be "
            f"matched, which is too few for its min_call_rate of {key.min_call_rate:g}.\n"
            + "\n".join(warnings)
        )
    return warnings
