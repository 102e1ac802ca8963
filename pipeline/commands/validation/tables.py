"""The tables of a validation, and its statistics as plain data."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl

from canonblup.commands.validation.bulls import Bulls
from canonblup.commands.validation.cut import UNDATED
from canonblup.commands.validation.evaluations import Compared
from canonblup.io.model.file import ModelFile
from canonblup.job.job import Job
from canonblup.stages.ingest import problems

_POINTS = 500  # of each trait, for the report's plot


def statistics_by_trait(model: ModelFile, compared: Compared) -> dict[str, Any]:
    """None stands for a figure that the data do not define."""
    return {
        name: {"genetic_sd": float(deviation)}
        | {statistic: _plain(asdict(found)) for statistic, found in trait.items()}
        for name, deviation, trait in zip(
            model.genetic_outputs, compared.deviations, compared.statistics, strict=True
        )
    }


def _plain(figures: dict[str, float]) -> dict[str, float | None]:
    return {key: float(value) if math.isfinite(value) else None for key, value in figures.items()}


def sire_tests(model: ModelFile, bulls: Bulls) -> dict[str, Any]:
    return {
        name: {
            test: _plain(asdict(found.slope) | {"r_squared": found.r_squared})
            | {"count": found.basis, "note": found.note}
            for test, found in findings.items()
        }
        for name, findings in zip(model.genetic_outputs, bulls.findings, strict=True)
    }


def sire_tables(model: ModelFile, bulls: Bulls) -> list[pl.DataFrame]:
    """Of the tests, and of the bulls."""
    tests = statistics_table(sire_tests(model, bulls)).cast({"note": pl.String})
    columns = {
        f"{name}_{ending}": pl.Series(of[:, j], nan_to_null=True)
        for j, name in enumerate(model.genetic_outputs)
        for ending, of in bulls.figures.items()
    }
    return [tests, pl.DataFrame({"animal": pl.Series(bulls.labels, dtype=pl.String)} | columns)]


def statistics_table(statistics: dict[str, Any]) -> pl.DataFrame:
    rows = [
        {"trait": name, "statistic": statistic} | found
        for name, trait in statistics.items()
        for statistic, found in trait.items()
        if isinstance(found, dict)
    ]
    return pl.DataFrame(rows, infer_schema_length=None).cast({pl.Null: pl.Float64})


def animal_table(model: ModelFile, compared: Compared) -> pl.DataFrame:
    columns = {"animal": pl.Series(compared.animals)}
    for j, name in enumerate(model.genetic_outputs):
        columns[f"{name}_partial"] = pl.Series(compared.partial[j])
        columns[f"{name}_whole"] = pl.Series(compared.whole[j])
    return pl.DataFrame(columns)


def problem_table(whole: Job, early: Job) -> pl.DataFrame:
    def frames(job: Job) -> Iterator[pl.DataFrame]:
        return (pl.DataFrame(job.store.table(file)) for file in job.problems)

    undated = (frame.filter(reason=UNDATED) for frame in frames(early))
    return pl.concat([pl.DataFrame(schema=problems.SCHEMA), *frames(whole), *undated])


def report_details(model: ModelFile, compared: Compared) -> dict[str, Any]:
    """The overview of the data, and a sample of the validation animals' values."""
    count = len(compared.animals)
    sample = np.random.default_rng(0).choice(count, min(count, _POINTS), replace=False)
    findings = compared.bulls.findings if compared.bulls else []
    return compared.overview | {
        "sire_tests": {
            name: {test: found.drawn for test, found in of.items()}
            for name, of in zip(model.genetic_outputs, findings, strict=False)
        },
        "points": {
            name: {"partial": partial[sample].tolist(), "whole": whole[sample].tolist()}
            for name, partial, whole in zip(
                model.genetic_outputs, compared.partial, compared.whole, strict=True
            )
        },
    }
