"""The population of `simulate`: yearly cohorts in herds, bred from selected sires."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from canonblup.commands.simulation import draws
from canonblup.commands.simulation.genomes import Genomes
from canonblup.io.genotypes.batch import Bytes
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.kernels.threads import Threads
from canonblup.solvers.pedigree.inbreeding import inbreeding
from canonblup.solvers.pedigree.relationship import Pedigree

YEARS, FIRST_YEAR = 12, 2010
_BREEDING_YEARS = 3


@dataclass(frozen=True)
class Stock:
    number: Ints
    herd: Ints  # within the region
    value: Floats
    merit: Floats  # what sires are chosen on; until an animal is recorded, its dam's
    genome: Bytes  # empty unless the population has genomes

    def __getitem__(self, which: Any) -> "Stock":
        return Stock(*(column[which] for column in vars(self).values()))


class Cohort(NamedTuple):
    region: int
    herds: int
    year: int
    animals: Stock
    parents: Ints  # the numbers of sires and of dams, with -1 for unknown
    male: Flags


class Recorded(NamedTuple):
    who: Ints  # for each record, its animal's place in the cohort
    columns: dict[str, Any]
    merit: Floats  # of every animal


class Scheme(Protocol):
    """What is recorded, and on whom."""

    genetic: Floats  # the covariance of an animal's values
    maturity: int  # the age in years of the youngest parents

    def model(self) -> str: ...
    def males(self, number: Ints) -> Flags: ...
    def record(self, random: Generator, cohort: Cohort) -> Recorded: ...
    def true_values(self, value: Floats) -> dict[str, Floats]: ...


class Population:
    def __init__(self, scheme: Scheme, seed: int, genomes: Genomes | None = None) -> None:
        """Without `genomes`, values are inherited as if from countless unlinked genes."""
        self._scheme, self._random, self._genomes = scheme, np.random.default_rng(seed), genomes
        self._last: tuple[list[Stock], list[Stock]] = [], []  # the sires and dams of a further year
        self._proven: dict[int, Stock] = {}  # by year: sires that later regions use too

    def region(self, region: int, start: int, stop: int) -> Iterator[tuple[Cohort, Recorded]]:
        """The animals with the numbers from `start` to `stop`, year by year."""
        scheme, random, herds = self._scheme, self._random, max((stop - start) // (30 * YEARS), 1)
        sires: deque[Stock] = deque(maxlen=_BREEDING_YEARS + scheme.maturity - 1)
        dams: deque[Stock] = deque(maxlen=sires.maxlen)
        cohorts: list[Ints] = []  # parents, as rows within the region
        for year, number in enumerate(np.array_split(np.arange(start, stop), YEARS), FIRST_YEAR):
            count = len(number)
            value, merit = draws.normal(random, count, scheme.genetic), np.zeros(count)
            herd = random.integers(herds, size=count)
            parents = rows = np.full((2, count), -1, np.int32)
            genome = np.empty((count, 2, 0), np.uint8)
            if (mature := len(sires) + 1 - scheme.maturity) > 0:
                shared = [self._proven[year - scheme.maturity]] if region else []
                sire = self._mates([*list(sires)[:mature], *shared], count)
                dam = self._mates(list(dams)[:mature], count)
                parents = np.stack([sire.number, dam.number])
                rows = np.maximum(parents - start, -1).astype(np.int32)
                if self._genomes:
                    genome = self._genomes.mate(sire.genome, dam.genome)
                else:
                    inbred = np.append(_inbreeding(cohorts), 0.0)[rows].mean(axis=0)
                    value = draws.inherited(sire.value, dam.value, value, inbred[:, None])
                herd, merit = draws.herds_of_calves(random, dam.herd, herd), dam.merit
            if self._genomes:
                genome = genome if mature > 0 else self._genomes.founders(count)
                value = self._genomes.values(genome)
            cohorts.append(rows)
            male = scheme.males(number)
            born = Stock(number, herd, value, merit, genome)
            cohort = Cohort(region, herds, year, born, parents, male)
            recorded = scheme.record(random, cohort)
            judged = replace(cohort.animals, merit=recorded.merit)
            sires.append(judged[male][np.argsort(-judged.merit[male])[: max(count // 60, 2)]])
            dams.append(judged[~male])
            self._proven.setdefault(year, sires[-1])
            yield cohort, recorded
        self._last = list(sires)[:_BREEDING_YEARS], list(dams)[:_BREEDING_YEARS]

    def young(self, number: Ints) -> tuple[Stock, Ints]:
        """The calves of a further year in the last region, and their parents."""
        assert self._genomes
        sire, dam = (self._mates(stocks, len(number)) for stocks in self._last)
        genome = self._genomes.mate(sire.genome, dam.genome)
        calves = replace(dam, number=number, value=self._genomes.values(genome), genome=genome)
        return calves, np.stack([sire.number, dam.number])

    def _mates(self, stocks: list[Stock], count: int) -> Stock:
        pool = Stock(*(np.concatenate([vars(s)[name] for s in stocks]) for name in vars(stocks[0])))
        return pool[self._random.integers(len(pool.number), size=count)]


def herd_labels(cohort: Cohort) -> Ints:
    return cohort.region * 10_000 + cohort.animals.herd


def _inbreeding(cohorts: list[Ints]) -> Floats:
    sire, dam = np.hstack(cohorts)
    with Threads() as threads:
        generations = np.cumsum([0, *(c.shape[1] for c in cohorts)])
        return inbreeding(Pedigree.of_parents(sire, dam, generations), threads)
