"""Write a wide workload, on the populations of the files beside this one.

    python -m benchmarks.workloads.routine {conformation,lactations} ANIMALS FOLDER [--traits 30]

conformation  one scoring of each cow for many traits; the last third of the traits came into use
              over the years, and 2% of the cows lack a few others
lactations    test days of three traits in each of three lactations, with cubic curves, so that a
              cow has 72 equations
"""

import argparse
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.workloads import population, testday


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


WRITERS = {"conformation": conformation, "lactations": lactations}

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
