"""The quality control of genotypes: which samples and markers are used, and what is doubtful."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from canonblup.engine.reading import TileFiles
from canonblup.io.errors import InputError, listed, nearest
from canonblup.io.model.genotypes import Genotypes
from canonblup.io.store.manifest import Entry, File
from canonblup.job.job import Job
from canonblup.solvers.genomic import likeness
from canonblup.solvers.genomic.products import Words
from canonblup.solvers.genomic.tiles import Streamed
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.stages.ingest.codebook import Codebook
from canonblup.stages.ingest.problems import store_problems
from canonblup.stages.prepare.chips import CALLED, Chips, find_chips
from canonblup.stages.prepare.identity import Identity
from canonblup.stages.prepare.imputed import KIND as IMPUTED
from canonblup.stages.prepare.imputed import impute, require_places
from canonblup.stages.prepare.pedigree import Animals
from canonblup.stages.prepare.samples import Samples, reaches
from canonblup.stages.prepare.tiles import Matrix, renumbered

_BINS = 40
_NUMBERED = 10  # chromosomes, of which four can be spared
_IMPUTE = "Set impute = true in [genotypes], or leave the sparser chips out."
_OVERLAP = (
    "A marker is imputed if it has a position, its chip has 20 samples or more, and the chips "
    "share markers on its chromosome."
)


class Panel(NamedTuple):
    """The calls on which samples are compared, without imputed or sex-linked ones."""

    markers: Ints
    calls: Words  # samples x words


@dataclass(frozen=True)
class Controlled:
    """What passed. Markers keep their numbers, and samples are numbered anew."""

    rows: Ints  # of the pedigree, by sample
    markers: pl.DataFrame  # with `call_rate`, `frequency`, `used` and `reason`
    counts: Floats  # markers x (0, 1, 2)
    tiles: list[TileFiles]
    facts: dict[str, Any]  # for the summary
    overview: dict[str, Any]  # for the report
    panel: Panel
    chip_of: Ints | None  # with imputation, by sample: its place among the facts' `chips`
    reference: File | None  # that they were imputed from
    weights: Floats | None = None  # by marker, if they differ


def streamed(job: Job, tiles: list[TileFiles]) -> Streamed:
    fit = sum(tile.nbytes for tile in tiles) < job.budget.usable / 3
    return Streamed(tiles, job.tasks, fit and not job.tasks.remote)


class Control:
    def __init__(
        self, job: Job, spec: Genotypes, matrix: Matrix, book: Codebook, row_of: Ints
    ) -> None:
        self._job, self._spec, self._matrix = job, spec, matrix
        self._tiles, codes = streamed(job, matrix.tiles), matrix.samples["code"].to_numpy()
        self._shape = matrix.samples.height, matrix.markers.height
        self._samples = Samples(
            matrix.samples, row_of[codes], lambda at: book.shown(codes[at]), job.warn
        )
        self._remedy = "" if spec.impute else _IMPUTE
        self._facts: dict[str, Any] = {"samples": self._shape[0], "markers": self._shape[1]}

    def run(self, animals: Animals) -> Controlled:
        spec, samples, markers = self._spec, self._samples, self._shape[1]
        chips, imputed = self._chips(), None
        firsts = self._firsts(chips)
        samples.kept[:] = counted = firsts == np.arange(len(firsts))
        counts = self._tiles.counts(counted.astype(float), markers)
        typed = chips.samples(counted) @ chips.typed if chips else counted.sum()
        call_rate = np.minimum(counts.sum(axis=1) / np.maximum(typed, 1), np.minimum(typed, 1))
        called = reaches(call_rate, spec.min_call_rate)
        self._require(called, "marker has a call rate of", "min_call_rate", self._remedy)
        self._require_enough(int(called.sum()))
        rates = chips.call_rates(self._tiles, called) if chips else self._rates(called)
        overview = {
            "marker_call_rates": _histogram(call_rate, 1),
            "sample_call_rates": _histogram(rates[counted], 1),
        }
        self._drop_poor(rates)

        frequency, shared = _frequencies(counts), counts.sum(axis=1) / counted.sum()
        autosomal = np.flatnonzero(called & self._autosomal())
        compared = likeness.choose_markers(frequency, shared, autosomal)
        panel = self._identify(compared, frequency[compared], firsts, rates, animals)
        if chips:
            imputed = impute(self._job, self._matrix, chips, samples.kept, samples.animals)
            self._tiles, counted = streamed(self._job, imputed.matrix.tiles), samples.kept.copy()
            counts = self._tiles.counts(counted.astype(float), markers)
        whole = called & (
            reaches(counts.sum(axis=1) / counted.sum(), spec.min_call_rate) | (not chips)
        )
        if imputed:
            self._require(
                whole, "marker can be imputed to a call rate of", "min_call_rate", _OVERLAP
            )
            self._drop_poor(rates := self._rates(whole))
        samples.note_filled(rates)
        if np.any(samples.kept != counted):
            counts = self._tiles.counts(samples.kept.astype(float), markers)
        frequency = _frequencies(counts)
        rarer = np.minimum(frequency, 1 - frequency)
        used = whole & reaches(rarer, spec.min_frequency)
        self._require(
            used, "marker has both alleles at a frequency of", "min_frequency", "Lower the limit."
        )
        reason = np.select(
            [~called, ~whole, rarer == 0, ~used],
            ["low call rate", "cannot be imputed", "one allele only", "rare allele"],
            "",
        )
        table = self._matrix.markers.with_columns(
            call_rate=call_rate, frequency=frequency, used=used, reason=reason
        )
        table = table.with_columns(
            pl.when(pl.Series(counts.sum(axis=1) > 0)).then("frequency"),
            reason=pl.when(~pl.col("used")).then(pl.coalesce("unusable", "reason")),
        )
        self._conclude(table, int(np.count_nonzero(~whole)))
        kept = np.flatnonzero(samples.kept)
        matrix = imputed.matrix if imputed else self._matrix
        tiles = renumbered(matrix.tiles, kept, self._shape[0], np.flatnonzero(used))
        overview["rarer_frequencies"] = _histogram(rarer[called], 0.5)
        if imputed:
            used_samples = imputed.chips.samples(samples.kept).tolist()
            pairs = zip(imputed.facts, used_samples, strict=True)
            self._facts["chips"] = [facts | {"samples": count} for facts, count in pairs]
        return Controlled(
            samples.animals[kept],
            table,
            counts,
            tiles,
            self._facts,
            overview,
            Panel(compared, panel[kept]),
            imputed.chips.of_sample[kept] if imputed else None,
            imputed.reference if imputed else None,
        )

    def _chips(self) -> Chips | None:
        job, matrix = self._job, self._matrix
        if not self._spec.impute:
            job.store.retain(IMPUTED, ())
            return None
        job.warn(*require_places(job.model.name, matrix.markers))
        return find_chips(matrix.batches, self._shape[1], job.tasks)

    def _firsts(self, chips: Chips | None) -> Ints:
        """A failed sample gives way to a sound one, even of a sparser chip."""
        if not self._matrix.samples["code"].is_duplicated().any():
            return np.arange(self._shape[0])
        calls = self._calls(every := np.ones(self._shape[1], np.bool_))
        if chips:
            calls += len(every) * reaches(
                chips.call_rates(self._tiles, every), self._spec.min_call_rate
            )
        return self._samples.firsts(calls)

    def _rates(self, markers: Flags) -> Floats:
        rates: Floats = self._calls(markers) / markers.sum()
        return rates

    def _drop_poor(self, rates: Floats) -> None:
        self._samples.drop_poor(rates, self._spec.min_call_rate)
        self._require(
            self._samples.kept, "sample has a call rate of", "min_call_rate", self._remedy
        )

    def _autosomal(self) -> Flags:
        """A son has no X of his sire's. Where X, Y, XY and MT have numbers, those are the last."""
        names = _plain(self._matrix.markers["chromosome"])
        given = _plain(pl.Series(self._spec.sex_chromosomes, dtype=pl.String))
        if len(absent := given.filter(~given.is_in(names.implode()))):
            self._job.warn(
                f"genotypes.sex_chromosomes: no marker lies on {listed(absent.to_list())}. "
                + (
                    nearest(absent[0], names.drop_nulls().unique().sort())
                    if names.count()
                    else "Give a 'map'."
                )
            )
        numbers = names.cast(pl.Int64, strict=False).drop_nulls().unique().sort()
        last = numbers.tail(4 * (len(numbers) >= _NUMBERED)).cast(pl.String)
        sexed = given if len(given) > len(absent) else last
        flags: Flags = ~names.is_in([*"XYZWM", "MT", *sexed]).fill_null(False).to_numpy()
        return flags

    def _conclude(self, markers: pl.DataFrame, uncalled: int) -> None:
        job, used = self._job, int(markers["used"].sum())
        left_out = dict(markers["reason"].drop_nulls().value_counts().sort("reason").iter_rows())
        self._facts |= self._samples.counts | {
            "animals": int(self._samples.kept.sum()),
            "markers_used": used,
            "markers_left_out": left_out,
            "min_call_rate": self._spec.min_call_rate,
        }
        if uncalled > markers.height / 4:
            job.warn(
                f"{uncalled:,} of {markers.height:,} markers are left out for their call rate, in "
                f"which one that a chip lacks counts as missing. {_IMPUTE}"
                if not self._spec.impute
                else f"{uncalled:,} of {markers.height:,} markers are left out, since they have a "
                f"low call rate or cannot be imputed. {_OVERLAP}"
            )
        lists = store_problems(job.store, self._matrix.problems + self._samples.problems)
        job.store.retain("quality", ())
        job.problems += job.store.put("quality", "", Entry(lists)).files

    def _require(self, flags: Flags, what: str, key: str, remedy: str) -> None:
        if not flags.any():
            raise InputError(
                f"{self._job.model.name}: genotypes.{key}: no {what} {getattr(self._spec, key):g} "
                f"or more. Check the files. {remedy}".strip()
            )

    def _require_enough(self, called: int) -> None:
        """A parentage panel would set the markers for all, and they are too few to evaluate on."""

        def too_few(of: float) -> bool:
            return called <= min(of / 4, max(300, of / 20), 1000)

        if not too_few(self._shape[1]):
            return
        calls = self._calls(np.ones(self._shape[1], np.bool_))
        if too_few(calls.max()):
            sparse = self._matrix.samples.filter(calls < calls.max() / 2)
            files = listed(sparse["file"].unique(maintain_order=True).to_list(), 3)
            where = f", since {sparse.height:,} sample(s) of {files} lack most of them"
            raise InputError(
                f"{self._job.model.name}: genotypes.path: only {called:,} of {self._shape[1]:,} "
                f"markers have a call rate of {self._spec.min_call_rate:g}{where * bool(files)}. "
                "That is too few for an evaluation. Leave out any parentage panel, and set "
                "impute = true for other sparse chips."
            )

    def _calls(self, markers: Flags) -> Floats:
        """By sample: how many of these markers it has."""
        values = np.outer(markers, CALLED)
        calls = self._tiles.calls(self._shape[0], values).times(np.ones((len(values), 1)))
        return calls[:, 0].astype(float)

    def _identify(
        self, markers: Ints, frequencies: Floats, firsts: Ints, rates: Floats, animals: Animals
    ) -> Words:
        """On a panel of `markers`, which is returned. A repeated sample is used only if its call
        rate passes."""
        samples, spec = self._samples, self._spec
        samples.counts |= {"duplicates": 0, "conflicts": 0}
        self._facts |= {"markers_compared": len(markers), "sex_linked": 0, "correlation": None}
        passing = reaches(rates, spec.min_call_rate)
        if not len(markers):
            samples.settle_repeats(firsts, None, passing)
            self._job.warn(
                "Too few markers vary to check the samples against each other and the pedigree"
                + ", so genotypes.drop_conflicts has no effect" * spec.drop_conflicts
                + "."
            )
            return np.empty((self._shape[0], 0), np.uint32)
        panel = self._tiles.panel(markers, self._shape)
        identity = Identity(samples, panel, frequencies, animals.descent)
        self._facts["sex_linked"] = identity.hide_sex_linked()
        samples.settle_repeats(firsts, panel, passing, identity.fitting)
        if not samples.kept.any():
            raise InputError(
                f"{self._job.model.name}: genotypes.path: every animal has samples that are not of "
                "one animal. Check that the files have their own IDs, and count the same alleles."
            )
        identity.find_duplicates()
        self._facts["correlation"] = identity.compare_with_pedigree()
        identity.find_conflicts(spec.drop_conflicts)
        return panel


def _plain(chromosomes: pl.Series) -> pl.Series:
    return chromosomes.cast(pl.String).str.to_uppercase().str.strip_prefix("CHR")


def _frequencies(counts: Floats) -> Floats:
    frequencies: Floats = counts @ np.arange(3) / np.maximum(2 * counts.sum(axis=1), 1)
    return frequencies


def _histogram(values: Floats, most: float) -> dict[str, Any]:
    least = min(float(values.min()), 0.8) if most == 1 else 0.0
    return {
        "least": least,
        "most": most,
        "counts": np.histogram(values, _BINS, (least, most))[0].tolist(),
    }
