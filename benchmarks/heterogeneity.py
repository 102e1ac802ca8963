"""What [heterogeneity] does to the ranking of cows, and what it costs."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.bench import Bench, Run, table, variant

_SPREAD = 0.25  # the SD of the herds' log SD
_BEST = 0.01  # of the cows


def _uneven(model: Path, group: list[str]) -> tuple[Path, pl.DataFrame]:
    """Writes records whose first trait has each herd's own SD. Also gives each cow's."""
    records = pl.read_parquet(model.with_name("records"))
    herd = records["herd"].to_numpy()
    sd = np.exp(_SPREAD * np.random.default_rng(0).normal(size=herd.max() + 1))[herd]
    y, level = pl.col("y1"), pl.col("y1").mean().over(group)
    records = records.with_columns(sd=sd).with_columns(y1=level + pl.col("sd") * (y - level))
    records.write_parquet(model.with_name("uneven.parquet"))
    uneven = variant(
        model, "uneven", lambda content: content["records"].update(path="uneven.parquet")
    )
    return uneven, records.select("animal", "sd").unique("animal")


def _scale(content: dict[str, Any]) -> None:
    content["heterogeneity"] = {"columns": ["herd", "year"]}


def _values(run: Run) -> pl.DataFrame:
    return pl.read_parquet(run.out / "breeding_values.parquet", columns=["animal", "y1"])


def _share(run: Run, cows: pl.DataFrame) -> str:
    best = cows.join(_values(run), on="animal").top_k(round(_BEST * len(cows)), by="y1")
    return f"{np.mean(best['sd'].to_numpy() > np.quantile(cows['sd'], 0.75)):.0%}"


def _with_years(model: Path) -> Path:
    """Test days are numbered by month."""
    records = pl.read_parquet(model.with_name("records")).with_columns(year=pl.col("test") // 12)
    folder = model.parent.with_name(f"{model.parent.name}-years")
    (folder / "records").mkdir(parents=True, exist_ok=True)
    records.write_parquet(folder / "records/all.parquet")
    pedigree = str(model.with_name("pedigree"))
    copy = variant(model, "years", lambda content: content["pedigree"].update(path=pedigree))
    return copy.replace(folder / "model.toml")


def heterogeneity(bench: Bench) -> None:
    cases = {
        "`dairy` 200,000": (bench.workload("dairy", 200_000), ["herd", "year"]),
        "`testday` 40,000": (_with_years(bench.workload("testday", 40_000)), ["herd", "test"]),
    }
    rows = []
    for name, (model, group) in cases.items():
        uneven, cows = _uneven(model, group)
        before = _share(plain := bench.timed(uneven), cows)
        after = _share(scaled := bench.timed(variant(uneven, "scaled", _scale)), cows)
        even = _values(bench.once(model))["y1"]
        change = _values(bench.once(variant(model, "even", _scale)))["y1"] - even
        change /= plain.summary["genetic_sd"]["y1"]
        ratios = (
            f"{scaled.seconds / plain.seconds:.2f}",
            f"{scaled.gigabytes / plain.gigabytes:.2f}",
        )
        rows.append([name, before, after, f"{np.mean(change.to_numpy() ** 2) ** 0.5:.3f}", *ratios])
    header = [
        "Workload",
        "Share without",
        "Share with",
        "RMS change if equal",
        "Time",
        "Memory",
    ]
    table("The most variable quarter's share of the best 1% of cows", header, rows)
