"""Write the workload of a routine evaluation, on the populations of the files beside this one.

    python -m benchmarks.workloads.routine KIND ANIMALS FOLDER [--traits 30]

conformation  one scoring of each cow for many traits; the last third of the traits came into use
              over the years, and 2% of the cows lack a few others
lactations    test days of three traits in each of three lactations, with cubic curves, so that a
              cow has 72 equations
calving       ease in four categories, stillbirth in two, and birth weight; direct and maternal
              effects, and a random herd-year
"""

import argparse
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import tomli_w

from benchmarks.workloads import population, testday
from canonblup.commands.simulation import draws


def conformation(animals: int, folder: Path, traits: int = 30, seed: int = 1) -> Path:
    model = population.write("dairy", animals, folder, traits, seed, missing=0)
    rng, late = np.random.default_rng([seed, 1]), traits // 3
    since = np.append(np.zeros(traits - late), np.linspace(2004, 2016, late).round())
    for file in sorted((folder / "records").iterdir()):
        records = pl.read_parquet(file)
        gone = (rng.random((len(records), 1)) < 0.02) & (rng.random((len(records), traits)) < 0.1)
        gone |= int(file.stem) < since
        scores = [pl.when(pl.Series(~gone[:, j])).then(pl.col(f"y{j + 1}")) for j in range(traits)]
        records.with_columns(scores).write_parquet(file)
    return model


def lactations(animals: int, folder: Path, seed: int = 1) -> Path:
    model = testday.write(animals, folder, traits=9, degree=3, seed=seed)
    luck = pl.col("animal").str.tail(4).cast(int) % 100
    for file in sorted((folder / "records").iterdir()):
        records, parts = pl.read_parquet(file), []
        for k, survivors in enumerate((100, 70, 45)):
            others = [f"y{j + 1}" for j in range(9) if j // 3 != k]
            part = records.filter(luck < survivors).drop(others)
            parts.append(part.with_columns(pl.col("test") + 12 * k))
        pl.concat(parts, how="diagonal").write_parquet(file)
    return model


def calving(animals: int, folder: Path, seed: int = 1) -> Path:
    model = population.write("beef", animals, folder, 1, seed)
    rng, pedigree = np.random.default_rng([seed, 1]), pl.read_parquet(folder / "pedigree/*.parquet")

    def rows(ids: pl.Series) -> np.ndarray:
        places = np.arange(len(pedigree))
        return ids.replace_strict(pedigree["animal"], places, default=-1).to_numpy()

    sire, dam = rows(pedigree["sire"]), rows(pedigree["dam"])
    correlations = [
        [1, 0.6, 0.6, -0.2, 0],
        [0.6, 1, 0.3, 0, -0.1],
        [0.6, 0.3, 1, -0.1, 0],
        [-0.2, 0, -0.1, 1, 0.5],
        [0, -0.1, 0, 0.5, 1],
    ]
    sd = np.sqrt([0.12, 0.06, 8, 0.06, 0.05])
    genetic, herd_year = np.outer(sd, sd) * correlations, np.diag([0.15, 0.08, 3])
    residual = np.array([[1, 0.4, 1.2], [0.4, 1, 0.4], [1.2, 0.4, 12]])
    value = np.zeros((len(pedigree) + 1, 5))  # the last row stands for an unknown parent
    for born in np.split(np.arange(len(pedigree)), population.YEARS):
        fraction = 1 - (sire[born] >= 0) / 4 - (dam[born] >= 0) / 4
        value[born] = (value[sire[born]] + value[dam[born]]) / 2
        value[born] += np.sqrt(fraction)[:, None] * draws.normal(rng, len(born), genetic)
    for file in sorted((folder / "records").iterdir()):
        records = pl.read_parquet(file).select("animal", "herd", "year")
        who, herd = rows(records["animal"]), records["herd"].to_numpy()
        male, heifer = rng.random(len(who)) < 0.5, rng.random(len(who)) < 0.3
        y = np.array([-1.2, -2, 38]) + np.outer(male, [0.35, 0.2, 3])
        y += np.outer(heifer, [0.6, 0.5, -2])
        y += value[who, :3] + draws.normal(rng, herd.max() + 1, herd_year)[herd]
        y += draws.normal(rng, len(who), residual)
        y[:, :2] += value[dam[who], 3:]
        records.with_columns(
            sex=pl.Series(np.where(male, "M", "F")),
            parity=pl.Series(np.where(heifer, "first", "later")),
            ease=pl.Series(1 + np.digitize(y[:, 0], [0, 0.8, 1.5])),
            stillborn=pl.Series((y[:, 1] > 0).astype(int)),
            weight=pl.when(pl.Series(rng.random(len(who)) < 0.6)).then(pl.Series(y[:, 2].round(1))),
        ).write_parquet(file)
    spec = tomllib.loads(model.read_text()) | {
        "traits": ["ease", "stillborn", "weight"],
        "trait": {"ease": {"categories": [1, 2, 3, 4]}, "stillborn": {"categories": [0, 1]}},
        "fixed": {"sex_parity": {"columns": ["sex", "parity"]}, "year": {}},
        "random": {"herd_year": {"columns": ["herd", "year"], "covariance": herd_year.tolist()}},
        "genetic": {"maternal": ["ease", "stillborn"], "covariance": genetic.tolist()},
        "residual": {"covariance": residual.tolist()},
    }
    model.write_text(tomli_w.dumps(spec))
    return model


WRITERS = {"conformation": conformation, "lactations": lactations, "calving": calving}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kind", choices=list(WRITERS))
    parser.add_argument("animals", type=int)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--traits", type=int, default=argparse.SUPPRESS)
    parser.add_argument("--seed", type=int, default=1)
    options = vars(parser.parse_args())
    print(WRITERS[options.pop("kind")](**options))
