"""Reruns after an update, against a cold run on the same data."""

import shutil
from collections.abc import Callable
from pathlib import Path
from statistics import median as middle

import numpy as np
import polars as pl

from benchmarks.bench import Bench, error, median, table
from benchmarks.speed import HEADER, row

Update = Callable[[Path], None]  # takes a copy of a workload back to before the update


def rerun(bench: Bench) -> None:
    dairy = bench.workload("dairy", 2_000_000)
    genomic = bench.workload("genomic", 100_000, genotyped=bench.scaled(20_000))
    cases: list[tuple[str, Path, Update]] = [
        ("`dairy` 2,000,000, 1% new records", dairy, hold_back_records),
        ("The same, 1% new animals, 200 corrected sires", dairy, hold_back_animals),
        ("`genomic` 100,000 / 20,000, 1% new genotypes", genomic, hold_back_genotypes),
    ]
    header = [*HEADER, "Cold, s", "Cold passes", "Of cold", "Error, SD"]
    table("Reruns", header, (_measure(bench, *case) for case in cases))


def _measure(bench: Bench, name: str, model: Path, hold_back: Update) -> list[object]:
    """The files that the update brings wait in the folder `new`."""
    lake, before = bench.folder / "lake", bench.folder / "before"
    shutil.rmtree(lake, ignore_errors=True)
    shutil.copytree(model.parent, lake)
    hold_back(lake)
    model = lake / "model.toml"
    bench.once(model, out=before.name)
    shutil.copytree(lake / "new", lake, dirs_exist_ok=True)
    pairs = []
    for _ in range(bench.repeats):
        cold = bench.once(model)
        shutil.rmtree(cold.out)
        shutil.copytree(before, cold.out)
        pairs.append((cold, bench.once(model, cold=False)))
    share = middle(warm.seconds / cold.seconds for cold, warm in pairs)
    cold, warm = (median(list(runs)) for runs in zip(*pairs, strict=True))
    apart = error(warm, bench.exact(model))
    return [*row(name, warm), f"{cold.seconds:.1f}", cold.passes, f"{share:.2f}", f"{apart:.0e}"]


def _hold_back(lake: Path, name: str, late: pl.Expr) -> pl.DataFrame:
    """Of the table's last file."""
    rows = pl.read_parquet(last := max((lake / name).iterdir()))
    (lake / "new" / name).mkdir(parents=True, exist_ok=True)
    rows.filter(~late).write_parquet(last)
    rows.filter(late).write_parquet(lake / "new" / name / "late.parquet")
    return rows.filter(late)


def _first_hundredth(lake: Path, name: str) -> pl.Expr:
    return pl.int_range(pl.len()) < pl.scan_parquet(lake / name).count().collect()[0, 0] // 100


def hold_back_records(lake: Path) -> None:
    _hold_back(lake, "records", _first_hundredth(lake, "records"))


def hold_back_animals(lake: Path) -> None:
    """With their records."""
    new = _hold_back(lake, "pedigree", _first_hundredth(lake, "pedigree"))
    _hold_back(lake, "records", pl.col("animal").is_in(new["animal"].implode()))
    corrected = shutil.copy(wrong := lake / "pedigree/2016.parquet", lake / "new/pedigree")
    sire, early = pl.col("sire"), pl.int_range(pl.len()) < 200
    mistaken = pl.when(early).then(sire.reverse()).otherwise(sire)
    pl.read_parquet(corrected).with_columns(mistaken).write_parquet(wrong)


def hold_back_genotypes(lake: Path) -> None:
    """The last samples, as a PLINK batch of their own."""
    samples = (lake / "genotypes.fam").read_text().splitlines(keepends=True)
    first = (len(samples) - len(samples) // 100) // 4  # a byte has four
    content = np.fromfile(lake / "genotypes.bed", np.uint8)
    calls = content[3:].reshape(-1, -(-len(samples) // 4))
    batches = (
        ("calls/old", calls[:, :first], samples[: 4 * first]),
        ("new/calls/week", calls[:, first:], samples[4 * first :]),
    )
    for name, own, lines in batches:
        (lake / name).parent.mkdir(parents=True)
        (lake / f"{name}.bed").write_bytes(content[:3].tobytes() + own.tobytes())
        (lake / f"{name}.fam").write_text("".join(lines))
        shutil.copy(lake / "genotypes.bim", lake / f"{name}.bim")
    model = lake / "model.toml"
    model.write_text(model.read_text().replace("genotypes.bed", "calls/*.bed"))
