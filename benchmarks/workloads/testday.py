"""Write the `testday` workload: monthly records of one lactation, and a random-regression model.

    python -m benchmarks.workloads.testday ANIMALS FOLDER [--traits 3] [--degree 2] [--seed 1]

The pedigree is that of `dairy` in population.py. Cows calve all the year round and have up to ten
tests, on their herd's test days. The genetic and permanent effects are Legendre curves over days in
milk, with strongly correlated traits; the residual covariance differs by stage of lactation.
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.workloads.population import YEARS, covariance, labels, toml_matrix
from canonblup.commands.simulation import draws

STAGES = {"early": 1.6, "peak": 1.0, "late": 0.7}  # multiples of the residual covariance


def write(animals: int, folder: Path, traits: int = 3, degree: int = 2, seed: int = 1) -> Path:
    rng = np.random.default_rng(seed)
    per, terms = animals // YEARS, degree + 1
    herds = max(per // 25, 2)
    sizes = 0.2 ** np.arange(terms)
    genetic = np.kron(covariance(rng, 0.6 * sizes, 0.1), covariance(rng, np.ones(traits), 1.5))
    permanent = np.kron(covariance(rng, 0.8 * sizes, 0.1), covariance(rng, np.ones(traits), 1.2))
    residual = covariance(rng, np.full(traits, 0.3), 1.0)
    units, names = 10.0 ** -(np.arange(traits) % 3), [f"y{j + 1}" for j in range(traits)]
    male, herd = rng.random(per * YEARS) < 0.03, rng.integers(0, herds, per * YEARS, dtype=np.int32)
    male[::per] = True
    value = np.zeros((per * YEARS, len(genetic)), np.float32)
    shape = rng.normal(size=(6, terms, traits)) * 0.3 + np.array([0, -1, -0.5, 0, 0])[:terms, None]
    for part in ("pedigree", "records"):
        (folder / part).mkdir(parents=True, exist_ok=True)

    for year in range(YEARS):
        born = np.arange(year * per, (year + 1) * per)
        sire = dam = np.full(per, -1)
        value[born] = draws.normal(rng, per, genetic)
        if year:
            pool = np.arange(max(0, year - 4) * per, year * per)
            sire, dam = draws.matings(rng, pool, male, value[:, 0], max(per // 100, 10), per)
            herd[born] = draws.herds_of_calves(rng, herd[dam], herd[born])
            value[born] = draws.inherited(value[sire], value[dam], value[born])
            sire, dam = draws.as_recorded(rng, sire, dam)
        pedigree = {"animal": labels(born), "sire": labels(sire), "dam": labels(dam)}
        pedigree["born"] = np.full(per, 2000 + year)
        pq.write_table(pa.table(pedigree), folder / "pedigree" / f"{2000 + year}.parquet")
        if year < 2:
            continue

        cows = born[~male[born]]
        calved = rng.integers(0, 360, len(cows))
        count = np.where(rng.random(len(cows)) < 0.8, 10, rng.integers(1, 10, len(cows)))
        row = np.repeat(np.arange(len(cows)), count)
        month = (
            (calved[row] + 34) // 30
            + np.arange(len(row))
            - np.repeat(count.cumsum() - count, count)
        )
        who, dim, age = cows[row], 30 * month - calved[row], rng.integers(0, 6, len(cows))[row]
        basis = np.polynomial.legendre.legvander((dim - 155) / 150, degree)
        basis *= np.sqrt(np.arange(terms) + 0.5)
        curves = (value[cows] + draws.normal(rng, len(cows), permanent)).reshape(-1, terms, traits)
        days = [np.random.default_rng([seed, 12 * year + m]) for m in range(month.max() + 1)]
        test_day = np.stack([day.normal(size=(herds, traits)) for day in days])
        stage = np.digitize(dim, [45, 150])
        y = (
            20
            + np.einsum("ik,ikj->ij", basis, curves[row] + shape[age])
            + test_day[month, herd[who]]
        )
        y += draws.normal(rng, len(row), residual) * np.sqrt(list(STAGES.values()))[stage, None]
        gone = draws.gaps(rng, len(y), traits, 0.15)
        records = {"animal": labels(who), "herd": herd[who], "test": 12 * year + month, "dim": dim}
        records |= {"age": age, "stage": np.array(list(STAGES))[stage]}
        for j, name in enumerate(names):
            records[name] = pa.array((y[:, j] * units[j]).round(5), mask=gone[:, j])
        pq.write_table(pa.table(records), folder / "records" / f"{2000 + year}.parquet")

    scale = np.outer(units, units)
    wide = np.tile(scale, (terms, terms))
    model = [
        f"traits = {names}",
        "[pedigree]",
        "path = 'pedigree'",
        "[records]",
        "path = 'records'",
    ]
    model += ["[curve.lactation]", "covariate = 'dim'", f"degree = {degree}", "range = [5, 305]"]
    model += ["[fixed.herd_test]", "columns = ['herd', 'test']"]
    model += ["[fixed.age]", "curve = 'lactation'"]
    model += ["[random.permanent]", "columns = ['animal']", "curve = 'lactation'"]
    model += [
        toml_matrix(permanent * wide),
        "[genetic]",
        "curve = 'lactation'",
        toml_matrix(genetic * wide),
    ]
    model += ["[residual]", "by = 'stage'", "[residual.covariance]"]
    model += [toml_matrix(k * residual * scale).replace("covariance", s) for s, k in STAGES.items()]
    (folder / "model.toml").write_text("\n".join(model) + "\n")
    return folder / "model.toml"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("animals", type=int)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--traits", type=int, default=3)
    parser.add_argument("--degree", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1)
    print(write(**vars(parser.parse_args())))
