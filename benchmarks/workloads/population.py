"""Write a reference workload: a simulated cattle population under selection, and its model.

    python -m benchmarks.workloads.population {dairy,repeated,beef} ANIMALS FOLDER [options]

dairy     one record per cow; herd-year and age class; 0-60% missing by trait
repeated  dairy with up to --lactations records per cow, a permanent effect and parent groups
beef      both sexes recorded; a maternal effect on the first trait; a trait-specific covariate

Twenty yearly cohorts, a few heavily used sires, 10% of sires and 5% of dams unknown, text IDs
that do not reveal birth order. One Parquet file per cohort.
Memory holds 21 bytes for each animal with four traits, and one cohort's tables.
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.random import Generator

from canonblup.commands.simulation import draws
from canonblup.solvers.kernels.compiled import Floats, Ints

YEARS = 20
_REGIONS, _SEASONS = 6, 4


def covariance(rng: Generator, variances: Floats, shift: float) -> Floats:
    """A random matrix with this diagonal; a larger `shift` gives stronger correlations."""
    root = rng.normal(size=(len(variances),) * 2) + shift
    matrix = root @ root.T + np.eye(len(variances))
    scale = np.sqrt(variances / np.diag(matrix))
    return matrix * np.outer(scale, scale)


def labels(index: Ints, unknown: str = "0") -> pa.Array:
    scrambled = pa.array(index.astype(np.int64) * 48271 % 2147483647 + 10**10).cast(pa.string())
    return pc.if_else(index >= 0, pc.binary_join_element_wise("FR", scrambled, ""), unknown)


def toml_matrix(matrix: Floats) -> str:
    return "covariance = " + str(((matrix + matrix.T) / 2).tolist())


def write(
    kind: str,
    animals: int,
    folder: Path,
    traits: int = 4,
    seed: int = 1,
    lactations: int = 3,
    cohort_per_herd: int = 25,
    extras: bool = False,
    missing: float = 0.6,
) -> Path:
    """Returns the model file. `extras` adds columns for other models, and changes nothing else:
    `region` in the pedigree, and `period` (three years), `season` and `weight` in the records.
    One record of each cohort has a weight of 1e8, and all others of 1."""
    rng = np.random.default_rng(seed)
    beef, repeated = kind == "beef", kind == "repeated"
    per = animals // YEARS
    herds = max(per // cohort_per_herd, 2)
    h2 = np.linspace(0.45, 0.05, traits)
    genetic = covariance(rng, np.append(h2, 0.15) if beef else h2, 0.9)
    if beef:
        genetic[-1, :-1] *= -0.4
        genetic[:-1, -1] *= -0.4
    residual = covariance(rng, 0.85 - h2, 0.6)
    permanent = covariance(rng, np.full(traits, 0.15), 0.6)
    units = 10.0 ** (2 - np.arange(traits) % 4)
    names = [f"y{j + 1}" for j in range(traits)]
    age_effect = 0.3 * rng.normal(size=(12, traits))
    male = rng.random(per * YEARS) < (0.5 if beef else 0.03)
    male[::per] |= ~male.reshape(YEARS, per).any(axis=1)  # a tiny cohort needs a sire too
    herd = rng.integers(0, herds, per * YEARS, dtype=np.int32)
    value = np.zeros((per * YEARS, len(genetic)), np.float32)
    for part in ("pedigree", "records"):
        (folder / part).mkdir(parents=True, exist_ok=True)

    for year in range(YEARS):
        born = np.arange(year * per, (year + 1) * per)
        sire = dam = true_dam = np.full(per, -1)
        value[born] = draws.normal(rng, per, genetic)
        if year:
            pool = np.arange(max(0, year - 4) * per, year * per)
            sires = max(per // (25 if beef else 100), 10)
            sire, true_dam = draws.matings(rng, pool, male, value[:, 0], sires, per)
            herd[born] = draws.herds_of_calves(rng, herd[true_dam], herd[born])
            value[born] = draws.inherited(value[sire], value[true_dam], value[born])
            sire, dam = draws.as_recorded(rng, sire, true_dam)
        no_sire, no_dam = (f"GS{year // 4}", f"GD{year // 4}") if repeated else ("0", "0")
        pedigree = {
            "animal": labels(born),
            "sire": labels(sire, no_sire),
            "dam": labels(dam, no_dam),
            "born": np.full(per, 2000 + year),
        }
        if extras:
            pedigree["region"] = herd[born] % _REGIONS
        pq.write_table(pa.table(pedigree), folder / "pedigree" / f"{2000 + year}.parquet")
        if year < 2:
            continue

        own = np.arange(per) if beef else np.flatnonzero(~male[born])
        count = rng.integers(1, lactations + 1, len(own)) if repeated else np.ones(len(own), int)
        row = np.repeat(own, count)
        who, n = born[row], len(row)
        when = year + np.arange(n) - np.repeat(np.cumsum(count) - count, count)
        herd_year = np.stack(
            [
                np.random.default_rng([seed, y]).normal(size=(herds, traits))
                for y in range(year, when.max() + 1)
            ]
        )
        age, days = rng.integers(0, 12, n), rng.normal(205, 20, n).round()
        y = 8 + value[who, :traits] + herd_year[when - year, herd[who]] + age_effect[age]
        y += draws.normal(rng, n, residual)
        if repeated:
            y += draws.normal(rng, per, permanent)[row]
        if beef:
            y[:, 0] += value[true_dam[row], -1] + 0.01 * (days - 205)
        gone = draws.gaps(rng, n, traits, missing)
        records = {"animal": labels(who), "herd": herd[who], "year": 2000 + when, "age": age}
        if beef:
            records["days"] = days
        if extras:
            apart = np.random.default_rng([seed, year, 1])  # leaves the other draws as they are
            records |= {"period": when // 3, "season": apart.integers(0, _SEASONS, n)}
            records["weight"] = np.where(np.arange(n) == apart.integers(n), 1e8, 1.0)
        for j, name in enumerate(names):
            records[name] = pa.array((y[:, j] * units[j]).round(4), mask=gone[:, j])
        pq.write_table(pa.table(records), folder / "records" / f"{2000 + year}.parquet")

    scale = np.outer(units, units)
    genetic_units = np.append(units, units[0]) if beef else units
    model = [f"traits = {names}", "[pedigree]", "path = 'pedigree'"]
    if repeated:
        model += [f"groups = {[f'G{p}{k}' for p in 'SD' for k in range(YEARS // 4)]}"]
    model += ["[records]", "path = 'records'", "[fixed.herd_year]", "columns = ['herd', 'year']"]
    model += ["[fixed.age]"]
    if beef:
        model += ["[fixed.days]", "covariate = 'days'", "traits = ['y1']"]
    if repeated:
        model += ["[random.permanent]", "columns = ['animal']", toml_matrix(permanent * scale)]
    model += ["[genetic]", toml_matrix(genetic * np.outer(genetic_units, genetic_units))]
    if beef:
        model += ["maternal = ['y1']"]
    model += ["[residual]", toml_matrix(residual * scale)]
    (folder / "model.toml").write_text("\n".join(model) + "\n")
    return folder / "model.toml"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kind", choices=["dairy", "repeated", "beef"])
    parser.add_argument("animals", type=int)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--traits", type=int, default=4)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--lactations", type=int, default=3)
    parser.add_argument("--extras", action="store_true")
    print(write(**vars(parser.parse_args())))
