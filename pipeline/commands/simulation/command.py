"""`simulate`: a population under selection, written a cohort at a time."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.random import Generator

from canonblup.commands.simulation.breeding import FIRST_YEAR, YEARS, Population, Scheme, Stock
from canonblup.commands.simulation.genomes import Genomes
from canonblup.commands.simulation.laboratory import Laboratory
from canonblup.commands.simulation.lactations import TRAITS, MonthlyTests
from canonblup.commands.simulation.traits import SingleRecords
from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.io.model.schema import MOST_TRAITS
from canonblup.io.storage_errors import storage_errors
from canonblup.job.job import log
from canonblup.job.options import whole_number
from canonblup.solvers.kernels.compiled import Flags, Ints

_REGION = 1_200_000  # animals; a region's last few cohorts are all that is ever in memory
_COHORT_BYTES = 1 << 26  # of genomes, which make the regions smaller
_MARKERS, _MOST_MARKERS = 5000, 1_000_000
_MARK = "# Written by canonblup simulate.\n"
_GENOTYPES = '\n[genotypes]\npath = "genotypes"\n'
_TABLES, _GENOMIC = ("pedigree", "records", "true_values"), ("genotypes", "young")
_YOUNG = (
    "pedigree.parquet",
    "true_values.parquet",
    "genotypes.bed",
    "genotypes.bim",
    "genotypes.fam",
    "genotypes.txt.gz",
    "samples.csv",
)


def simulate(
    *,
    animals: int,
    out: str | os.PathLike[str],
    traits: int = 3,
    seed: int = 1,
    test_days: bool = False,
    genotyped: int = 0,
    markers: int | None = None,
    chips: Sequence[int] = (),
    laboratory: bool = False,
) -> str:
    """Writes `pedigree/`, `records/`, `true_values/` and `model.toml`; returns the model's path.

    There are twelve yearly cohorts in herds. Sires are chosen on the first trait, and later
    traits have more gaps. With `test_days`, cows have monthly records of the first `traits` of
    milk, fat and protein. The model file is the true model.

    With `genotyped`, that many animals have `markers` calls each in `genotypes/`, 5,000 by default,
    and `young/` has a thirteenth cohort that is genotyped but not in the model. `chips` are the
    markers of sparser chips, on which two thirds of the animals are typed, and the young on the
    last. With `laboratory`, the files are FinalReports, and `samples/` has their samples' animals.
    """
    animals, seed = whole_number("animals", animals, 4 * YEARS), whole_number("seed", seed, 0)
    if (traits := whole_number("traits", traits, 1)) > len(TRAITS) and test_days:
        raise InputError(
            f"--traits is {traits}, but --test-days has {', '.join(TRAITS)}. "
            f"Give at most {len(TRAITS)}."
        )
    if traits > MOST_TRAITS:
        raise InputError(f"--traits is {traits}. Give at most {MOST_TRAITS}.")
    scheme: Scheme = MonthlyTests(traits) if test_days else SingleRecords(traits)
    genotyped, markers = _genotyping(animals, genotyped, markers)
    sparser = _sparser_chips(chips, genotyped, markers)
    if laboratory and not genotyped:
        raise InputError("--laboratory needs genotyped animals. Give --genotyped too.")
    folder, random = Location.of(out), np.random.default_rng([seed, 1])
    genomes = Genomes(random, markers, scheme.genetic) if genotyped else None
    of_chips = np.random.default_rng([seed, 2])
    lab = Laboratory(of_chips, genomes.markers(), sparser, laboratory) if genomes else None
    population, model = Population(scheme, seed, genomes), _MARK + scheme.model()
    size = min(_REGION, YEARS * _COHORT_BYTES // (2 * genomes.width)) if genomes else _REGION
    with storage_errors():
        _clear(folder, _TABLES + _GENOMIC * bool(genomes) + ("samples",) * laboratory)
        (folder / "model.toml").write_whole(
            (model + (_GENOTYPES + lab.keys if lab else "")).encode()
        )
        regions = -(-animals // size)
        for region in range(regions):
            log.info("Simulating region %d of %d", region + 1, regions)
            start, stop = (animals * k // regions for k in (region, region + 1))
            quota = genotyped * stop // animals - genotyped * start // animals
            chosen = _choose(random, stop - start, quota)
            for cohort, recorded in population.region(region, start, stop):
                name, born = f"simulated-{region:03}-{cohort.year}", cohort.animals
                records = {"animal": _ids(born.number).gather(recorded.who), **recorded.columns}
                tables = _tables(scheme, born, cohort.parents, cohort.year) | {"records": records}
                for table, columns in tables.items():
                    _write(folder / table / f"{name}.parquet", columns)
                if genomes and lab and len((typed := born[chosen[born.number - start]]).number):
                    ids = _ids(typed.number)
                    lab.type_cohort(folder / "genotypes" / name, ids, genomes.calls(typed.genome))
                    lab.write_samples(folder / "samples" / f"{name}.csv", ids)
        if genomes and lab:
            lab.write_map(folder / "genotypes" / "simulated-SNP_Map.txt")
            calves, parents = population.young(animals + np.arange(animals // regions // YEARS))
            for table, columns in _tables(scheme, calves, parents, FIRST_YEAR + YEARS).items():
                _write(folder / "young" / f"{table}.parquet", columns)
            ids = _ids(calves.number)
            lab.type_calves(folder / "young" / "genotypes", ids, genomes.calls(calves.genome))
            lab.write_samples(folder / "young" / "samples.csv", ids)
    return str(folder / "model.toml")


def _genotyping(animals: int, genotyped: int, markers: int | None) -> tuple[int, int]:
    if (genotyped := whole_number("genotyped", genotyped, 0)) > animals:
        raise InputError(
            f"--genotyped is {genotyped:,}. Give at most the {animals:,} of --animals."
        )
    if markers is None:
        return genotyped, _MARKERS
    if not genotyped:
        raise InputError("--markers needs genotyped animals. Give --genotyped too.")
    if (markers := whole_number("markers", markers, 1)) > _MOST_MARKERS:
        raise InputError(f"--markers is {markers:,}. Give at most {_MOST_MARKERS:,}.")
    return genotyped, markers


def _sparser_chips(chips: Sequence[int], genotyped: int, markers: int) -> list[int]:
    sizes = [
        whole_number("chips", size, 1) for size in ([chips] if isinstance(chips, int) else chips)
    ]
    if sizes and not genotyped:
        raise InputError("--chips needs genotyped animals. Give --genotyped too.")
    if max(sizes, default=0) >= markers or len(set(sizes)) < len(sizes):
        raise InputError(
            f"--chips is {sizes}. Give different numbers, each below the {markers:,} of --markers."
        )
    return sizes


def _choose(random: Generator, animals: int, quota: int) -> Flags:
    """The genotyped animals of a region. Each year weighs half as much again as the last."""
    chosen = np.zeros(animals, np.bool_)
    if quota:
        weights = 1.5 ** (np.arange(animals) * YEARS // animals)
        chosen[np.argsort(random.exponential(1 / weights))[:quota]] = True
    return chosen


def _clear(folder: Location, needed: tuple[str, ...]) -> None:
    """Removes an earlier simulation, and refuses to mix the `needed` folders with anything else."""
    model = folder / "model.toml"
    ours = model.exists() and model.read_bytes().startswith(_MARK.encode())

    def is_ours(table: str, name: str) -> bool:
        return ours and name in _YOUNG if table == "young" else name.startswith("simulated-")

    tables = (*_TABLES, *_GENOMIC, "samples") if ours else needed
    found = [(table, name) for table in tables for name in (folder / table).names()]
    if (model.exists() and not ours) or any(t in needed and not is_ours(t, n) for t, n in found):
        raise InputError(f"{folder} holds other data or another model. Give --out an empty folder.")
    for table, name in found:
        if is_ours(table, name):
            (folder / table / name).remove()
    for table in needed:
        (folder / table).make_folder()


def _tables(scheme: Scheme, born: Stock, parents: Ints, year: int) -> dict[str, dict[str, Any]]:
    animal, (sire, dam) = _ids(born.number), map(_ids, parents)
    years = np.full(len(animal), year)
    return {
        "pedigree": {"animal": animal, "sire": sire, "dam": dam, "born": years},
        "true_values": {"animal": animal, **scheme.true_values(born.value)},
    }


def _write(target: Location, columns: dict[str, Any]) -> None:
    with target.open("wb") as file:
        pl.DataFrame(columns).fill_nan(None).write_parquet(file)


def _ids(number: Ints) -> pl.Series:
    labels = "A" + pl.Series(number + 1).cast(pl.String).str.zfill(9)
    return labels.set(pl.Series(number < 0), "0")
