"""Monte Carlo REML: against the exact method, and at a size that it alone can take."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.sparse.linalg import spsolve_triangular

from benchmarks import baseline
from benchmarks.bench import Bench, Run, first_trait, table, variant
from canonblup.commands.simulation import draws


def _bare(model: dict[str, Any]) -> None:
    for section in (model["genetic"], model["residual"], *model.get("random", {}).values()):
        del section["covariance"]


def _of(run: Run, key: str) -> Any:
    """The lower triangles of all components, with NaN for a null."""
    matrices = (np.array(part[key], float) for part in run.summary["components"].values())
    return np.concatenate([matrix[np.tril_indices(len(matrix))] for matrix in matrices])


def _fit(bench: Bench, model: Path, method: str, *options: str) -> Run:
    return bench.once(variant(model, "bare", _bare), "--method", method, *options, command="reml")


def _figures(run: Run) -> list[object]:
    shares = _of(run, "sampling_error") / _of(run, "standard_error")
    counts = (run.summary[key] for key in ("iterations", "samples", "passes"))
    return [f"{run.seconds:.0f}", *counts, f"{np.nanmax(shares):.2f}"]


_HEADER = ["Seconds", "Rounds", "Samples", "Passes", "Largest sampling error, SE"]


def agreement(bench: Bench) -> None:
    models = {
        "`dairy` 100,000, one trait": variant(
            bench.workload("dairy", 100_000), "first", first_trait
        ),
        "`repeated` 4,000, two traits": bench.workload("repeated", 4000, traits=2),
        "`beef` 4,000, two traits": bench.workload("beef", 4000, traits=2),
        "`testday` 4,000, one trait": bench.workload("testday", 4000, traits=1),
        "`genomic` 4,000, 800 genotyped, two traits": bench.workload(
            "genomic", 4000, genotyped=800, markers=5000, traits=2
        ),
    }

    def compared(name: str, model: Path) -> list[object]:
        exact, found = _fit(bench, model, "ai"), _fit(bench, model, "monte-carlo")
        gaps = (_of(found, "covariance") - _of(exact, "covariance")) / _of(exact, "standard_error")
        return [name, f"{np.nanmax(np.abs(gaps)):.2f}", *_figures(found)]

    rows = (compared(*pair) for pair in models.items())
    table("Monte Carlo against `ai`", ["Data", "Largest difference, SE", *_HEADER], rows)


def sampling(bench: Bench) -> None:
    """`dairy` selects on values that no record shows, and hides some selected sires, which biases
    REML itself. Here its records are drawn anew, from the very model that is fitted."""
    model, random = bench.workload("dairy", 1_000_000), np.random.default_rng(1)
    spec, animals = (
        tomllib.loads(model.read_text()),
        pl.read_parquet(bench.once(model).out / "breeding_values.parquet"),
    )
    deviation, fractions = baseline.descent(model.parent, animals)
    records = pl.read_parquet(model.parent / "records")
    mendelian = np.sqrt(fractions)[:, None] * draws.normal(
        random, animals.height, np.array(spec["genetic"]["covariance"])
    )
    y = spsolve_triangular(deviation.tocsr(), mendelian)[
        baseline.rows_of(records["animal"], animals)
    ]
    y += draws.normal(random, len(y), np.array(spec["residual"]["covariance"]))
    drawn = (0 * records[trait] + y[:, j] for j, trait in enumerate(spec["traits"]))
    records.with_columns(drawn).write_parquet(model.parent / "unselected.parquet")
    model = variant(model, "unselected", lambda of: of["records"].update(path="unselected.parquet"))
    cold, found = bench.timed(model), _fit(bench, model, "monte-carlo", "--memory", "4GB")
    row = [f"{found.seconds / cold.seconds:.0f}", f"{found.gigabytes:.2f}", *_figures(found)]
    table("Monte Carlo on `dairy` 1,000,000", ["Cold runs", "Peak GB", *_HEADER], [row])
    truth = [np.array(spec[of]["covariance"])[np.tril_indices(4)] for of in ("genetic", "residual")]
    scores = (_of(found, "covariance") - np.concatenate(truth)) / _of(found, "standard_error")
    print("\nEstimate less truth, in standard errors:", *scores.round(1))
