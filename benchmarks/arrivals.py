"""Genotypes as they arrive: imputing a sparse chip, `predict`, and reading a FinalReport."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import canonblup
from benchmarks.bench import Bench, Run, apart, best_of, table, variant
from canonblup.commands.simulation.laboratory import final_report
from canonblup.io.genotypes.batch import Batch
from canonblup.io.genotypes.reader import read_batch
from canonblup.io.location import Location

_EVERY = slice(None)
_FIFTH = slice(None, None, 5)


def _workload(bench: Bench, animals: int, genotyped: int) -> Path:
    return bench.workload("genomic", animals, genotyped=max(round(genotyped * bench.scale), 600))


def _animals(folder: Path) -> pl.DataFrame:
    """Those of the genotypes, with `born`."""
    ids = pl.DataFrame({"animal": (folder / "genotypes.fam").read_text().split()[1::6]})
    return ids.join(pl.read_parquet(folder / "pedigree"), "animal", maintain_order="left")


def _subset(folder: Path, name: str, samples: Any, markers: slice) -> str:
    """Writes some of a workload's genotypes, unless they are there. Returns the file's name."""
    if not (target := folder / f"{name}.bed").exists():
        fam, bim = (
            np.array((folder / f"genotypes.{of}").read_text().splitlines(True))
            for of in ("fam", "bim")
        )
        target.with_suffix(".fam").write_text("".join(fam[samples]))
        target.with_suffix(".bim").write_text("".join(bim[markers]))
        rows = np.memmap(folder / "genotypes.bed", np.uint8, "r", 3).reshape(len(bim), -1)[markers]
        with target.open("wb") as file:
            file.write(b"\x6c\x1b\x01")
            for some in np.array_split(rows, len(rows) // 256):
                bits = np.unpackbits(some, axis=1, bitorder="little").view(np.uint16)
                bits = bits[:, : len(fam)].compress(samples, axis=1).view(np.uint8)
                file.write(np.packbits(bits, axis=1, bitorder="little").tobytes())
    return target.name


def _with(model: Path, name: str, **keys: Any) -> Path:
    return variant(model, name, lambda content: content["genotypes"].update(keys))


def _agreement(found: Path, expected: Run, animals: pl.Series) -> list[str]:
    """The lowest correlation of any trait, and the largest difference of the means."""
    ours, theirs = (pl.read_parquet(of / "breeding_values.parquet") for of in (found, expected.out))
    both = ours.filter(pl.col("animal").is_in(animals.implode())).join(theirs, "animal")
    pairs = {
        name: (both[name].to_numpy(), both[f"{name}_right"].to_numpy(), sd)
        for name, sd in expected.summary["genetic_sd"].items()
    }
    correlation = min(np.corrcoef(a, b)[0, 1] for a, b, _ in pairs.values())
    shift = max(((a.mean() - b.mean()) / sd for a, b, sd in pairs.values()), key=abs)
    return [f"{both.height:,}", f"{correlation:.4f}", f"{shift:+.3f}"]


_AGREEMENT = ["Animals", "Correlation", "Mean difference, genetic SD"]


def imputation(bench: Bench) -> None:
    model = _workload(bench, 100_000, 20_000)
    folder, animals = model.parent, _animals(model.parent)
    last = (animals["born"] == animals["born"].max()).to_numpy()
    path = [_subset(folder, "older", ~last, _EVERY), _subset(folder, "last-sparse", last, _FIFTH)]
    dense, rows = bench.once(model, out="dense"), []
    for name, impute in (("Only the shared markers", False), ("`impute = true`", True)):
        run = bench.once(_with(model, "two_chips", path=path, impute=impute))
        accuracy = f"{run.summary['genotypes']['chips'][1]['accuracy']:.3f}" if impute else ""
        rows.append([name, *_agreement(run.out, dense, animals["animal"].filter(last)), accuracy])
    title = "The last cohort on a fifth of the markers, against its values from the dense chip"
    table(title, ["", *_AGREEMENT, "Accuracy of the calls"], rows)


def imputation_time(bench: Bench) -> None:
    model = _workload(bench, 200_000, 62_000)
    born = _animals(folder := model.parent)["born"].to_numpy()
    young = np.argsort(np.argsort(-born, kind="stable")) < len(born) * 50 // 62
    path = [_subset(folder, "older", ~young, _EVERY), _subset(folder, "young", young, _FIFTH)]
    run = bench.once(_with(model, "two_chips", path=path, impute=True), "--memory", "4GB")
    seconds = run.summary["seconds"]["genotypes"]
    table(
        "Imputing from a fifth of the markers, with `--memory 4GB`",
        ["Animals imputed", "Seconds, with the quality control", "Solve", "Ratio", "Peak GB"],
        [
            [
                f"{young.sum():,}",
                f"{seconds:.1f}",
                f"{run.solve:.1f}",
                f"{seconds / run.solve:.2f}",
                f"{run.gigabytes:.2f}",
            ]
        ],
    )


def weekly(bench: Bench) -> None:
    model = _workload(bench, 200_000, 30_000)
    folder, animals = model.parent, _animals(model.parent)
    last = (animals["born"] == animals["born"].max()).to_numpy()
    calves = last & (np.cumsum(last) <= 10_000)
    older, new = _subset(folder, "older", ~last, _EVERY), _subset(folder, "calves", calves, _EVERY)
    run = bench.once(_with(model, "before", path=older, polygenic=0.3, impute=True), out="before")
    after = bench.once(_with(model, "after", path=[older, new], polygenic=0.3), out="after")
    rows, few = [], _subset(folder, "few", calves & (np.cumsum(calves) <= 4), _EVERY)
    start_up = _predicted(bench, run, folder / few).seconds
    for name, file in (
        ("", new),
        (", a fifth of the markers", _subset(folder, "sparse", calves, _FIFTH)),
    ):
        found = _predicted(bench, run, folder / file)
        seconds = found.seconds - start_up
        times = [f"{seconds:.1f}", f"{run.seconds:.1f}", f"{seconds / run.seconds:.1%}"]
        rows.append([f"`genomic`{name}", *_agreement(found.out, after, animals["animal"]), *times])
    rows.append(["`simulate`", *_simulated(bench), "", "", ""])
    title = "`predict` against the next run on the same records, with `polygenic = 0.3`"
    table(
        title,
        ["Calves", *_AGREEMENT, "Seconds beyond those for 4 calves", "The run's", "Share"],
        rows,
    )


def _predicted(bench: Bench, run: Run, *arguments: object) -> Run:
    runs = [bench.once(run.out, *arguments, command="predict") for _ in range(bench.repeats)]
    return min(runs, key=lambda of: of.seconds)


def _simulated(bench: Bench) -> list[str]:
    folder, animals = bench.folder / "simulated-genotypes", bench.scaled(24_000)
    shutil.rmtree(folder, ignore_errors=True)
    model, young = Path(apart(_simulate, folder, animals)), folder / "young"
    run = bench.once(model := _with(model, "weekly", polygenic=0.3), out="before")
    found = bench.once(
        run.out,
        young / "genotypes.bed",
        "--pedigree",
        young / "pedigree.parquet",
        command="predict",
    )
    for file in young.glob("genotypes.*"):
        shutil.copy(file, folder / "genotypes")
    shutil.copy(young / "pedigree.parquet", folder / "pedigree")
    return _agreement(
        found.out,
        bench.once(model, out="after"),
        pl.read_parquet(young / "pedigree.parquet")["animal"],
    )


def _simulate(folder: Path, animals: int) -> str:
    return canonblup.simulate(animals=animals, genotyped=animals // 4, out=folder)


def reports(bench: Bench) -> None:
    samples, markers = max(round(2000 * bench.scale), 2), 50_000
    if not (file := bench.folder / f"FinalReport-{samples}.txt").exists():
        random = np.random.default_rng(0)
        names = pl.Series(random.choice(["ARS-BFGL-NGS-", "BTB-0", "Hapmap4-BTA-"], markers))
        names += pl.Series(np.arange(markers)).cast(pl.String)
        ids = "HOLDEU" + pl.Series(np.arange(samples)).cast(pl.String).str.zfill(8)
        with file.open("wb") as out:
            out.writelines(
                final_report(ids, names, random.integers(-1, 3, (samples, markers), np.int8))
            )
    ours, theirs = (apart(_seconds_to_read, file, of, bench.repeats) for of in (False, True))
    table(
        f"A FinalReport of {samples:,} samples and {markers:,} markers",
        ["GB", "Seconds", "Seconds of Polars for its four columns", "Ratio"],
        [
            [
                f"{file.stat().st_size / 1e9:.1f}",
                f"{ours:.1f}",
                f"{theirs:.1f}",
                f"{ours / theirs:.2f}",
            ]
        ],
    )


def _seconds_to_read(file: Path, by_polars: bool, repeats: int) -> float:
    if by_polars:
        return best_of(
            repeats, lambda: pl.read_csv(file, separator="\t", skip_rows=4, columns=[0, 1, 2, 3])
        )
    return best_of(
        repeats, lambda: read_batch(Batch(file.name, Location.of(file), ()), lambda _: None)
    )
