"""The samples of genotypes that are kept, and the lists of those that are doubtful or left out."""

from collections.abc import Callable

import numpy as np
import polars as pl

from canonblup.io.errors import listed
from canonblup.solvers.genomic import likeness
from canonblup.solvers.genomic.products import Words
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.stages.ingest.problems import problems

_SLACK = 1e-12  # a share that is exactly at a limit passes, however it is rounded
_MUCH = 0.1  # of a sample's calls


def reaches(shares: Floats, limit: float) -> Flags:
    """A share of 0 reaches no limit."""
    return (shares >= limit - _SLACK) & (shares > 0)


def percent(shares: Floats) -> pl.Series:
    return pl.Series(100 * shares).round(1).cast(pl.String) + "%"


class Samples:
    """`run` and `predict` judge samples alike. `table` has their `file` and `row`, `animals` a
    number for each one's animal, and `names` gives the IDs of some."""

    def __init__(
        self,
        table: pl.DataFrame,
        animals: Ints,
        names: Callable[[Ints], pl.Series],
        warn: Callable[[str], None],
    ) -> None:
        self.table, self.animals, self.names, self.warn = table, animals, names, warn
        self.kept = np.ones(table.height, np.bool_)
        self.problems: list[pl.DataFrame] = []
        self.counts: dict[str, int] = {}  # for the summary

    def note(self, fact: str, samples: Ints, reasons: pl.Series | str, finding: str) -> None:
        """A sample may be listed for several reasons, and counts once."""
        distinct = np.unique(samples)
        self.counts[fact] = self.counts.get(fact, 0) + len(distinct)
        if len(samples):
            places = self.table[samples]
            self.problems.append(
                problems(places["file"], places["row"], self.names(samples), reasons)
            )
            examples = listed(self.names(distinct[:50]).unique(maintain_order=True)[:5].to_list())
            self.warn(f"{len(distinct):,} genotype(s), such as {examples}, {finding}.")

    def firsts(self, calls: Floats) -> Ints:
        """For each sample, the first of its animal's samples with the most `calls`."""
        order = np.argsort(-calls, kind="stable")
        _, first, animal = np.unique(self.animals[order], return_index=True, return_inverse=True)
        firsts = np.empty(len(order), np.int64)
        firsts[order] = order[first][animal]
        return firsts

    def drop_poor(self, rates: Floats, least: float) -> None:
        poor = np.flatnonzero(self.kept & ~reaches(rates, least))
        self.kept[poor] = False
        reasons = "genotype has a low call rate: left out at " + pl.Series(rates[poor]).round(
            3
        ).cast(pl.String)
        self.note("low_call_rate", poor, reasons, "have a low call rate, and are left out")

    def note_filled(self, rates: Floats) -> None:
        filled = np.flatnonzero(self.kept & ~reaches(rates, 1 - _MUCH))
        self.note(
            "filled",
            filled,
            "genotype is filled with means: they stand for "
            + percent(1 - rates[filled])
            + " of its calls",
            f"lack up to {1 - rates[filled].min(initial=1):.0%} of the markers in use, which are "
            "filled with means. That draws their breeding values towards the mean of the genotyped "
            "animals, and overstates their reliabilities. Set impute = true, or min_call_rate "
            "to 0.9 or more",
        )

    def note_duplicates(self, samples: Ints, twins: pl.Series, agreeing: Floats) -> None:
        self.note(
            "duplicates",
            samples,
            "likely duplicate genotype: "
            + percent(agreeing)
            + " of its calls agree with those of "
            + twins,
            "nearly equal another animal's, and are used. Unless they are of twins, check them",
        )

    def note_conflicts(
        self, offspring: Ints, roles: Ints, parents: pl.Series, opposite: Floats, dropped: bool
    ) -> None:
        """A role is 0 for a sire, and 1 for a dam."""
        named = pl.Series(["sire ", "dam "]).gather(roles) + parents
        used = "are used, as is the pedigree. Correct it, or set drop_conflicts = true"
        self.note(
            "conflicts",
            offspring,
            "parentage conflict: " + percent(opposite) + " of its calls exclude its " + named,
            "conflict with a parent's. They " + ("are left out" if dropped else used),
        )

    def settle_repeats(
        self,
        firsts: Ints,
        panel: Words | None,
        passing: Flags,
        fitting: Callable[[Ints], Ints] | None = None,
    ) -> None:
        """Lists the samples that gave way to their `firsts`. Where an animal's samples are not of
        one animal, `fitting` picks the right ones from all such samples; else none is used. Only
        samples with a `passing` call rate count in that, since a failed one has wrong calls too."""
        later = np.flatnonzero(firsts != np.arange(len(firsts)))
        differing = np.zeros(len(later))
        if panel is not None:
            differing = likeness.differing(panel, later, firsts[later])
        other = (differing > likeness.OTHER_ANIMAL) & self.kept[firsts[later]] & passing[later]
        agreeing = np.full(len(firsts), np.nan)
        agreeing[firsts[later[other]]] = 1 - differing[other]
        mixed = np.flatnonzero(~np.isnan(agreeing[firsts]) & passing)
        self.kept[mixed] = False
        chosen = fitting(mixed) if fitting and len(mixed) else mixed[:0]
        self.kept[chosen] = True
        self.note(
            "repeated",
            np.setdiff1d(later, mixed),
            "animal is genotyped twice: its sample with the most calls is used, and not this one",
            "are of an animal that has another with as many calls or more, and are left out",
        )
        wrong = np.setdiff1d(mixed, chosen)
        outcomes = pl.Series(
            ["none is used", "the one that fits its relatives is used, and not this"]
        )
        self.note(
            "mixed_up",
            wrong,
            "samples with one ID are not one animal: two agree in only "
            + percent(agreeing[firsts[wrong]])
            + " of their calls, so "
            + outcomes.gather(np.isin(firsts[wrong], firsts[chosen]).astype(int)),
            "share an ID with a sample that is not of the same animal, and are left out. "
            + (
                "Another of that ID is used only if it fits the genotyped relatives. "
                if fitting
                else ""
            )
            + "Check the IDs with the laboratory",
        )
